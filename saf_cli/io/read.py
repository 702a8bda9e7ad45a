"""The one reader: `open_image` and `open_mask`."""

import pkgutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.axes import AmbiguousAxesError, parse_axes
from saf_cli.io.frames import slice_of, stack, unify
from saf_cli.io.limits import check_limits
from saf_cli.io.registry import detect_format
from saf_cli.io.source import Frame, Source, box_shape, complete_box, describe_shape
from saf_cli.picture import Box


def open_image(path: Path, axes: str | None = None, frame: int | None = None) -> Source:
    """Open an image by its content, reading only its headers. Use the result as a context manager.

    `axes` names the stored axes with the letters T, Z, Y, X and C. `frame` picks one frame, counting from 1.
    """
    letters = None if axes is None else parse_axes(axes)
    with decoding(), ExitStack() as resources:
        reader = pkgutil.resolve_name(f"saf_cli.io.formats.{detect_format(Path(path)).reader}")
        source: Source = reader(Path(path), letters, resources)
        if frame is not None:
            count = len(source.frames)
            if not 1 <= frame <= count:
                raise SafError(f"it has no frame {frame}; give --frame a number from 1 to {count}")
            source.frames, source.picked_frame = [source.frames[frame - 1]], frame
        source.frames = unify(source.frames)
        check_limits(source.frames)
        source.resources = resources.pop_all()
    return source


@dataclass(frozen=True)
class Mask:
    """Which pixels of one frame to keep. `shape` is that frame's; a 2-D mask serves every slice of a volume."""

    shape: tuple[int, ...]
    source: Source
    frame: Frame

    def read(self, box: Box | None = None) -> np.ndarray:
        """True where the mask is neither zero nor transparent."""
        complete, steps = complete_box(box, self.shape)
        with naming(f"mask {self.source.path}"):
            picture = self.frame.read(complete[-len(self.frame.shape) :])
        keep = (picture.values.any(axis=-1) != self.source.true_is_black) & picture.mask
        return np.broadcast_to(keep, box_shape(complete))[steps].copy()


def open_mask(path: Path, source: Source) -> list[Mask]:
    """One mask for each frame of `source`. They are closed with it, and their errors name the mask file."""
    with naming(f"mask {path}"):
        try:
            mask = open_image(path)
        except AmbiguousAxesError:
            # A mask has no channels, so that three axes can only be a stack.
            mask = open_image(path, "ZYX")
        source.resources.enter_context(mask)
        pairs = list(zip(source.frames, _matching_frames(mask.frames, source), strict=True))
        for frame, layer in pairs:
            if layer.shape not in (frame.shape, frame.shape[-2:]):
                raise SafError(
                    f"the mask is {describe_shape(layer.shape)} but the image is {describe_shape(frame.shape)} "
                    f"({' × '.join(frame.axes)}); give a mask of the same size"
                )
    return [Mask(frame.shape, mask, layer) for frame, layer in pairs]


def _matching_frames(layers: list[Frame], source: Source) -> list[Frame]:
    """The mask's frames, one per frame of `source`. Mask files rarely say whether their pages are depth or time."""
    count, is_volume = len(source.frames), len(source.frames[0].shape) == 3
    shapes = {layer.shape for layer in layers}
    if len(layers) == 1 and len(layers[0].shape) == 3 and not is_volume and (count > 1 or source.picked_frame):
        layers = [slice_of(layers[0], z) for z in range(layers[0].shape[0])]
    elif is_volume and shapes == {source.frames[0].shape[1:]} and len(layers) == source.frames[0].shape[0]:
        layers = [stack(layers)]
    if len(layers) == 1:
        return layers * count
    if source.picked_frame and source.picked_frame <= len(layers):
        return [layers[source.picked_frame - 1]]
    if len(layers) != count:
        raise SafError(f"the mask has {len(layers)} frames but the image has {count}; give one, or one for each")
    return layers
