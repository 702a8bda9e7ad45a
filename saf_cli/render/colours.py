"""Colours for labels, and for values of any depth and number of channels."""

from dataclasses import dataclass

import numpy as np

from saf_cli.features.scaling import Scaling
from saf_cli.legend import label_colour


def label_colours(count: int) -> np.ndarray:
    """Row i colours label i, whatever the count, and stands out from the rows near it. Row 0 is black."""
    return np.array([(0, 0, 0), *map(label_colour, range(1, count + 1))], np.uint8)


def _three(values: np.ndarray) -> np.ndarray:
    if (channels := values.shape[-1]) == 3:
        return values
    return values[..., [0, 1, 0] if channels == 2 else [channels * sixth // 6 for sixth in (5, 3, 1)]]


@dataclass(frozen=True)
class Display:
    """Shows values from `black` to `white`. Of other than one or three channels, it shows three, spread evenly."""

    black: float | np.ndarray
    white: float | np.ndarray

    @classmethod
    def of(cls, scaling: Scaling, dtype: np.dtype, colour: bool, prototypes: np.ndarray | None = None) -> "Display":
        """8-bit values are shown as they are. Others are stretched, but colours keep their zero and so their hue."""
        if dtype == np.uint8:
            return cls(0, 255)
        if prototypes is not None and prototypes.shape[-1] > 3:
            # Bands differ widely in brightness, so each is stretched over the range of the prototypes.
            shown = _three(prototypes).reshape(-1, 3)
            if (margin := np.ptp(shown, axis=0) / 8).all():
                return cls(shown.min(axis=0) - margin, shown.max(axis=0) + margin)
        unit = scaling.unit(dtype)
        black, white = scaling.offset * unit, (scaling.offset + scaling.scale) * unit
        return cls(min(black, 0) if colour else black, white)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = _three(values)
        if values.dtype == np.uint8:
            return values
        with np.errstate(all="ignore"):  # excluded pixels may hold anything
            shares = (values.astype(np.float64) - self.black) / (self.white - self.black)
            return np.rint(255 * np.nan_to_num(shares).clip(0, 1)).astype(np.uint8)
