"""Prototypes in the source's units: their values, their order, the image that they rebuild, and its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.threads import row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture

_LUMA = np.array([0.299, 0.587, 0.114])


def label_type(count: int) -> np.dtype:
    """The narrowest type for ids from 0 to `count`."""
    return np.min_scalar_type(count)


def keep_labels(centres: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map from all labels to the kept ones, and their centres. A dropped label maps to the nearest that is kept."""
    mapping = squared_distances(centres, centres[kept]).argmin(axis=1).astype(np.uint16)
    mapping[kept] = np.arange(np.count_nonzero(kept))
    return mapping, centres[kept]


def darkest_first(prototypes: np.ndarray) -> np.ndarray:
    """The order of the rows by luma for three channels, and by their mean otherwise."""
    brightness = prototypes @ _LUMA if prototypes.shape[1] == 3 else prototypes.mean(axis=1)
    return np.argsort(brightness, kind="stable")


def in_label_order(names: Sequence[str], palette: np.ndarray) -> tuple[str, ...]:
    """The names of a palette's colours, in the order of the labels that these get."""
    return tuple(names[row] for row in darkest_first(palette)) if len(names) == len(palette) else tuple(names)


def as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Clipped to the type's range, and rounded if it holds integers."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    limits = np.iinfo(dtype)
    return np.rint(values).clip(limits.min, np.nextafter(limits.max + 1.0, 0)).astype(dtype)


def colour_table(prototypes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Row k is what replaces label k in a reconstruction. Row 0 is zero, for excluded pixels."""
    return as_type(np.pad(prototypes, ((1, 0), (0, 0))), dtype)


@dataclass(frozen=True)
class SquaredError:
    """The sum of `count` squared errors, each as a share of the peak. Those of tiles add up to their image's."""

    total: float = 0.0
    count: int = 0
    of_means: "SquaredError | None" = None  # with centred patches, that of their local means alone

    def __add__(self, other: "SquaredError") -> "SquaredError":
        both = self.of_means + other.of_means if self.of_means and other.of_means else self.of_means or other.of_means
        return SquaredError(self.total + other.total, self.count + other.count, both)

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
