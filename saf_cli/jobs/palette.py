"""A palette's colours in an image's own channels and units."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.scaling import Scaling
from saf_cli.io.images.source import Frame
from saf_cli.picture import Picture

if TYPE_CHECKING:
    from saf_cli.io.palette import Palette

_WHITES = (1, 255, 65535)
_OVERSHOOT = 2  # filtered and high-range images pass their nominal white


def fit_channels(palette: "Palette", frame: Frame) -> np.ndarray:
    """Greys serve grey and colour images alike."""
    colours = palette.colours
    if colours.shape[1] == frame.channels:
        return colours
    if (colours.shape[1], frame.channels) in ((1, 3), (3, 1)) and (colours == colours[:, :1]).all():
        return colours[:, :1].repeat(frame.channels, axis=1)
    remedy = "give greys only" if frame.channels == 1 else "give one number for each channel"
    raise SafError(f"it has {frame.channels} channel(s), but the palette's colours have {colours.shape[1]}; {remedy}")


def palette_for(palette: "Palette", frame: Frame, pictures: Sequence[Picture]) -> np.ndarray:
    """Hex codes are scaled to the image's white. Where its type does not say what that is, its values do."""
    colours = fit_channels(palette, frame)
    if not palette.display:
        return colours
    if frame.peak and frame.dtype.itemsize <= 2:
        return colours * frame.peak / 255
    scaling = Scaling.fit(pictures)
    top = scaling.offset + scaling.scale
    return colours * next((white for white in _WHITES if top <= _OVERSHOOT * white), top) / 255
