"""How well a model suits an image."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

_POOR = 3.0  # times the error that was to be expected
_ODD = 2.0  # times the share of both the variance and the noise that the error was expected to have
_LEAST_ERROR = 0.002  # of the variance; images without noise must not make all others look bad


class Baseline(NamedTuple):
    """The mean squared error, variance and noise of a typical image among those that a model was fitted to."""

    error: float
    variance: float
    noise: float

    @classmethod
    def of(cls, images: Iterable["Residuals"]) -> "Baseline":
        """Medians, so that an odd one among the images stands out too."""
        error, variance, noise = np.median([image.means for image in images if image.count], axis=0).tolist()
        return cls(error + _LEAST_ERROR * variance, variance, noise)

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Baseline":
        if array.shape != (3,) or not all(0 < value < np.inf for value in array.tolist()):
            raise ValueError("'baseline' has the wrong shape or values")
        return cls(*array.tolist())


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sums over pixels, so that those of tiles add up: their number, their squared distances to their prototypes, their
    features, the squares of these, and their picture's noise: the median squared difference of adjacent pixels.
    Under strokes, `unsure` counts the pixels whose class won narrowly."""

    count: float = 0.0
    error: float = 0.0
    total: np.ndarray | float = 0.0
    squares: float = 0.0
    noise: float = 0.0
    unsure: float = 0.0

    @classmethod
    def of(cls, features: np.ndarray, errors: np.ndarray, noise: float, weight: float = 1.0) -> "Residuals":
        """For a sample in which each row stands for `weight` pixels."""
        features = features.astype(np.float64)
        error, squares = float(errors.sum(dtype=np.float64)), float(np.vdot(features, features))
        count = weight * len(errors)
        return cls(count, weight * error, weight * features.sum(axis=0), weight * squares, count * noise)

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def means(self) -> tuple[float, float, float]:
        """The mean squared error, the variance and the noise."""
        count = self.count or 1
        variance = max(self.squares / count - float(np.square(self.total / count).sum()), 0)
        return self.error / count, variance + 1e-9, self.noise / count + 1e-9

    @property
    def fit(self) -> float | None:
        """The share of the variance that the prototypes explain, from 0 to 1; 0 also if the error is NaN."""
        error, variance, _ = self.means
        return round(max(0.0, 1 - error / variance), 4) if self.count else None

    def is_poor(self, baseline: Baseline | None) -> bool:
        """Whether the error is far above the baseline's, or above that of the image's mean as its only prototype."""
        error, variance, noise = self.means
        if not np.isfinite(error):  # a damaged model's values overflow
            return True
        if baseline is None:
            return error > _POOR * variance
        # A darker image has less variance and less noise, so that a wrong result may have hardly more error.
        fading = max(variance / baseline.variance, noise / baseline.noise, 1 / _ODD)
        return error > min(_POOR * min(baseline.error, variance + baseline.error / 10), _ODD * fading * baseline.error)
