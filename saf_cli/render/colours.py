"""Colours for labels, and for values of any depth and number of channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.features.scaling import Scaling
from saf_cli.legend import label_colour
from saf_cli.picture import Picture

_OVERVIEW_SIDE = {2: 400, 3: 48}


def label_colours(count: int) -> np.ndarray:
    """A table with label i's colour in row i, and black in row 0. Close ids differ clearly, whatever the count."""
    return np.array([(0, 0, 0), *map(label_colour, range(1, count + 1))], np.uint8)


def _three(values: np.ndarray, picked: Sequence[int] = ()) -> np.ndarray:
    values = values[..., list(picked)] if picked else values
    if (channels := values.shape[-1]) == 3:
        return values
    return values[..., [0, 1, 0] if channels == 2 else [channels * sixth // 6 for sixth in (5, 3, 1)]]


def display_steps(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-length // _OVERVIEW_SIDE[len(shape)]) for length in shape)


@dataclass(frozen=True)
class Display:
    """How to show an image's values in 8-bit RGB, with the range from `black` to `white`.

    `picked` are the channels to show, from 0. Without them, three of many are shown, evenly spaced.
    """

    black: float | np.ndarray
    white: float | np.ndarray
    picked: tuple[int, ...] = ()

    @classmethod
    def of(cls, overview: Picture, colour: bool, picked: tuple[int, ...] = ()) -> "Display":
        """Choose the range from a fixed sample of the image's pixels, so that all pictures of the image look alike.

        8-bit values are shown as they are. Others are stretched, but colours keep their zero and so their hue.
        """
        if (overview.values.dtype == np.uint8 and overview.channels <= 3) or not overview.mask.any():
            return cls(0, 255, picked)
        if overview.channels in (1, 3) and (colour or overview.channels == 1):
            scaling = Scaling.fit([overview], robust=True)
            black = min(scaling.offset, 0) if colour else scaling.offset
            return cls(black, scaling.offset + scaling.scale, picked)
        # Bands differ widely in brightness, so each is stretched by itself.
        bands = _three(overview.gather(overview.values), picked).astype(np.float64)
        scalings = [Scaling.fit([Picture(band[None, :, None])], robust=True) for band in bands.T]
        offsets, scales = np.array([(one.offset, one.scale) for one in scalings]).T
        return cls(offsets, offsets + scales, picked)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = _three(values, self.picked)
        if values.dtype == np.uint8 and np.all(self.black == 0) and np.all(self.white == 255):
            return values
        with np.errstate(all="ignore"):  # excluded pixels may hold anything
            shares = (values.astype(np.float64) - self.black) / (self.white - self.black)
            return np.rint(255 * np.nan_to_num(shares).clip(0, 1)).astype(np.uint8)
