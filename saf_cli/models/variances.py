"""How noisy and how varied the features are. The paper's flow takes its σ and its bandwidth from these figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import k_center, lloyd
from saf_cli.features.sampling import LEAST_SQUARE, median_difference, spread_indices
from saf_cli.picture import Picture

_SAMPLE = 3000
_LLOYD_STEPS = 10
# Differences up to this many residuals arise within a class, so a window should not take them for edges.
_WITHIN_CLASS = 2.5


@dataclass(frozen=True)
class Variances:
    """Three squared distances: the median between adjacent pixels, and the means to c centres and to a single one."""

    noise: float
    residual: float
    total: float

    @classmethod
    def measure(cls, pictures: Sequence[Picture], features: np.ndarray, c: int) -> "Variances":
        sample, residual = _sample_and_residual(features, c)
        total = sample.var(axis=0, dtype=np.float64).sum() or features.var(axis=0, dtype=np.float64).sum()
        return cls(median_difference(pictures), max(residual, LEAST_SQUARE), max(float(total), LEAST_SQUARE))

    @property
    def bandwidth(self) -> float:
        """The range bandwidth: the squared difference beyond which adaptive weights fall off."""
        return max(self.noise, _WITHIN_CLASS * self.residual)


def _sample_and_residual(features: np.ndarray, c: int) -> tuple[np.ndarray, float]:
    sample = features[spread_indices(len(features), max(_SAMPLE, 10 * c))]
    return sample, float(lloyd(sample, k_center(sample, c), _LLOYD_STEPS)[-1])


def exact_values(features: np.ndarray, c: int) -> np.ndarray:
    """The distinct features, if there are no more than c; else none."""
    values = k_center(features, c + 1) if _sample_and_residual(features, c)[1] <= LEAST_SQUARE else features[:0]
    return values if len(values) <= c else values[:0]
