"""How near a reconstruction is to its picture."""

import math
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.threads import row_blocks
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture


@dataclass(frozen=True)
class SquaredError:
    """The sum of `count` squared errors, each as a share of the peak. Those of tiles add up to their image's."""

    total: float = 0.0
    count: int = 0

    def __add__(self, other: "SquaredError") -> "SquaredError":
        return SquaredError(self.total + other.total, self.count + other.count)

    @property
    def psnr(self) -> float:
        """In decibels; infinite if there is no error."""
        return 10 * math.log10(self.count / self.total) if self.total else math.inf


def squared_error(picture: Picture, reconstruction: np.ndarray, scaling: Scaling) -> SquaredError:
    """Over the valid pixels. The peak is 255 for 8-bit values, and otherwise the range of the scaling."""
    values, restored = picture.gather(picture.values), picture.gather(reconstruction)
    peak = 255 if values.dtype == np.uint8 else scaling.scale * scaling.unit(values.dtype)
    errors = ((values[rows].astype(np.float64) - restored[rows]) / peak for rows in row_blocks(len(values)))
    return SquaredError(sum(float(np.vdot(error, error)) for error in errors), values.size)
