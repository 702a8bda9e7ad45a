"""How noisy and how varied the features are. Whatever the preset `auto` adapts, it derives from these figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import k_center, lloyd
from saf_cli.features.sampling import adjacent_differences, spread_indices
from saf_cli.picture import Picture

_SAMPLE = 3000
_LLOYD_STEPS = 10
_LEAST = 1e-14  # stands for zero in a divisor, just above the rounding error of a squared distance
# Differences up to this many residuals arise within a class, so a window should not take them for edges.
_WITHIN_CLASS = 2.5


def median_difference(pictures: Sequence[Picture], lag: int = 1) -> float:
    """The median squared difference of pixels that lie `lag` apart."""
    differences = adjacent_differences(pictures, lag)
    return max(float(np.median(np.square(differences).sum(axis=1))) if len(differences) else 0.0, _LEAST)


@dataclass(frozen=True)
class Levels:
    """Three squared distances: the median between adjacent pixels, and the means to c centres and to a single one."""

    noise: float
    residual: float
    spread: float

    @classmethod
    def measure(cls, pictures: Sequence[Picture], features: np.ndarray, c: int) -> "Levels":
        sample = features[spread_indices(len(features), max(_SAMPLE, 10 * c))]
        *_, residual = lloyd(sample, k_center(sample, c), _LLOYD_STEPS)
        spread = sample.var(axis=0, dtype=np.float64).sum() or features.var(axis=0, dtype=np.float64).sum()
        return cls(median_difference(pictures), max(float(residual), _LEAST), max(float(spread), _LEAST))

    @property
    def tolerance(self) -> float:
        """The squared difference beyond which adaptive weights fall off."""
        return max(self.noise, _WITHIN_CLASS * self.residual)

    @property
    def exact(self) -> bool:
        """Whether the sample has no more than c different values."""
        return self.residual <= _LEAST
