"""How well a model suits an image."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_POOR = 3.0  # times the error that was to be expected
_LEAST_ERROR = 0.002  # of the variance; images without noise must not make all others look bad


class Baseline(NamedTuple):
    """The mean squared error and the variance of a typical image among those that a model was fitted to."""

    error: float
    variance: float

    @classmethod
    def of(cls, images: Iterable["Residuals"]) -> "Baseline":
        """Medians, so that an odd one among the images stands out too."""
        error, variance = np.median([image.means for image in images if image.count], axis=0).tolist()
        return cls(error + _LEAST_ERROR * variance, variance)

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Baseline":
        if array.shape != (2,) or not all(0 < value < np.inf for value in array.tolist()):
            raise ValueError("'baseline' has the wrong shape or values")
        return cls(*array.tolist())


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sums over pixels, so that those of tiles add up: their number, their squared distances to their prototypes, their
    features and the squares of these."""

    count: float = 0.0
    error: float = 0.0
    total: np.ndarray | float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, features: np.ndarray, errors: np.ndarray, weight: float = 1.0) -> "Residuals":
        """For a sample in which each row stands for `weight` pixels."""
        features = features.astype(np.float64)
        error, squares = float(errors.sum(dtype=np.float64)), float(np.vdot(features, features))
        return cls(weight * len(errors), weight * error, weight * features.sum(axis=0), weight * squares)

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(
            self.count + other.count, self.error + other.error, self.total + other.total, self.squares + other.squares
        )

    @property
    def means(self) -> tuple[float, float]:
        """The mean squared error, and the variance."""
        count = self.count or 1
        return self.error / count, max(self.squares / count - float(np.square(self.total / count).sum()), 0) + 1e-9

    @property
    def fit(self) -> float | None:
        """The share of the variance that the prototypes explain, from 0 to 1."""
        error, variance = self.means
        return round(max(1 - error / variance, 0.0), 4) if self.count else None

    def is_poor(self, baseline: Baseline | None) -> bool:
        """Whether the error is far above the baseline's, or above that of the image's mean as its only prototype."""
        error, variance = self.means
        if baseline is None:
            return error > _POOR * variance
        # An image with less variance should have less error, but a blank one still has its noise.
        expected = baseline.error * min(max(variance / baseline.variance, 0.5), 1)
        return error > _POOR * min(expected, variance + baseline.error / 10)
