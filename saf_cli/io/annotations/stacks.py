"""Label images that were saved as bare arrays, whose axes can only be told from those of their image."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.annotations.layers import in_bands
from saf_cli.io.images.source import Frame, Source
from saf_cli.picture import Box, Picture

_HIGHEST_ID = 64  # in three or four planes; higher values are the channels of a paint


def with_axes_of(image: Source, stored: Source | None, reopen: Callable[[str], Source]) -> Source | None:
    """The file with the image's axes, or None if it is best left as it was `stored`; that is None if it did not open.

    tifffile stores three or four planes as RGB, and napari gives labels the image's axis of channels.
    """
    if stored and (_is_like(stored, image, 1) or _is_like(stored, image, image.channels) or _is_one_plane(stored)):
        return None
    if stored and (stored.slice_files or stored.frames[0].calibration.affine):  # these say what their axes are
        return None
    letters = "T" * (len(image.frames) > 1 or bool(image.picked_frame)) + image.frames[0].axes[:-2]
    # Every program puts T before Z, whereas C may stand anywhere.
    with_channels = [f"{letters[:at]}C{letters[at:]}" for at in range(len(letters) + 1) if image.channels > 1]
    for orders, channels in (([letters] if letters else [], 1), (with_channels, image.channels)):
        fitting = {}
        for order in orders:
            with suppress(SafError):
                if _is_like(trial := reopen(order + "YX"), image, channels):
                    fitting[order + "YX"] = trial
        if len(fitting) > 1:
            raise SafError(f"its axes could be {' or '.join(fitting)}; save it without the axis of channels")
        if fitting:
            return _one_channel(*fitting.values())
    return None


def merged_if_ids(stored: Source, image: Source) -> Source:
    """With one channel, if it has ids in each of the image's. This reads its pixels."""
    has_ids = stored.channels > 1 and _is_like(stored, image, image.channels) and not _is_paint(stored)
    return _one_channel(stored) if has_ids else stored


def _is_one_plane(source: Source) -> bool:
    return len(source.frames) == source.channels == math.prod(source.frames[0].shape[:-2]) == 1


def _is_like(source: Source, image: Source, channels: int) -> bool:
    count = len(source.frames)
    enough = count == len(image.frames) or count >= (image.picked_frame or math.inf)
    return enough and source.channels == channels and source.frames[0].shape == image.frames[0].shape


def _is_paint(source: Source) -> bool:
    if source.channels > 4 or source.dtype.kind == "i":
        return False
    if source.has_alpha or source.lossy or source.dtype.kind == "f":
        return True
    bands = ((frame, box) for frame in source.frames for box in in_bands(frame.shape))
    return any(frame.read(box).values.max() > _HIGHEST_ID for frame, box in bands)


def _one_channel(source: Source) -> Source:
    """What is drawn on any channel counts."""

    def merged(frame: Frame) -> Frame:
        def decode(box: Box) -> Picture:
            picture = frame.decode(box)
            return Picture(np.max(picture.values, axis=-1, keepdims=True), picture.valid)

        return replace(frame, channels=1, colour=False, decode=decode, dead_bands=tuple)

    return replace(source, frames=list(map(merged, source.frames))) if source.channels > 1 else source
