"""How good a segmentation is, judged from the image alone. All candidates of the preset auto are compared by this.

    score = log(edge contrast) + 0.55 log(boundary share) + 0.7 information − entropy / 3

The *edge contrast* is by how many standard deviations the gradient on the boundaries exceeds its mean. The *boundary
share* keeps a result from winning with only the strongest few edges. The *information* is what a label says about the
features around its pixel, in nats: ½ log det of their covariance, less the same within the classes (Wilks' Λ). The
*entropy* of the shares is what the label costs. None of them depends on the features' units.
"""

import math
from typing import NamedTuple

import numpy as np

from saf_cli.features.sampling import spread_indices, subsample
from saf_cli.neighborhoods.lattice import Lattice

_LEAST_CONTRAST = 1e-3
_SAMPLE = 16_000  # pixels; with fewer, the scores' noise is as large as the margins
_BOUNDARY_SAMPLE = 3000
_RIDGE = 1e-4  # of the mean variance


class ScoreTerms(NamedTuple):
    log_contrast: float
    log_share: float
    information: float
    entropy: float


class Rule(NamedTuple):
    """The score's weights, and by how much a candidate must beat a simpler one. Leaving the light smoothing takes
    more, since what smoothing removes cannot be had back."""

    weights: ScoreTerms
    margin: float
    smoothing_margin: float


RULE = Rule(ScoreTerms(1.0, 0.55, 0.7, -1 / 3), 0.08, 0.15)
NO_BOUNDARY = ScoreTerms(-1e9, 0.0, 0.0, 0.0)


class Criterion:
    """Measures the terms of any labels on the planes (1, f). Of a volume, the edges within its slices count."""

    def __init__(self, lattice: Lattice, x: np.ndarray) -> None:
        self._lattice, self._x = lattice, x
        self._places = places = np.flatnonzero(lattice.valid)[spread_indices(lattice.count, _SAMPLE)]
        self._axes = lattice.strides[-2:], lattice.strides[:-3:-1]
        cracks = (_gradient(x, places[lattice.valid[places + along]], along, across) for along, across in self._axes)
        self._gradients = np.concatenate(list(cracks))
        # The local mean, so that labels which merely follow each pixel's noise gain little.
        self._around = _means(x, places, lattice.stencil()[0]).astype(np.float64)

    def __call__(self, labels: np.ndarray) -> ScoreTerms:
        """For a plane of labels."""
        gradients, on_boundaries, length = self._gradients, 0.0, 0
        for along, across in self._axes:
            if len(cuts := np.flatnonzero(self._lattice.cracks(labels, along))):
                sampled = subsample(cuts, _BOUNDARY_SAMPLE)
                on_boundaries += len(cuts) * _gradient(self._x, sampled, along, across).mean()
                length += len(cuts)
        if not length or not len(gradients) or not gradients.std():
            return NO_BOUNDARY
        contrast = max((on_boundaries / length - gradients.mean()) / gradients.std(), _LEAST_CONTRAST)
        share = length / self._lattice.count
        return ScoreTerms(math.log(contrast), math.log(share), *_information(self._around, labels[self._places]))


def _means(x: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The mean features of the valid pixels at these steps from each place."""
    sums = x.take(places + steps.reshape(-1, 1), axis=1).sum(axis=1)
    return sums[1:] / sums[0]


def _gradient(x: np.ndarray, places: np.ndarray, along: int, across: int) -> np.ndarray:
    """The distance between the means of 2 × 3 pixels on either side of the crack that follows each place."""
    block = np.add.outer([along, 2 * along], [-across, 0, across])
    return np.sqrt(np.square(_means(x, places, block) - _means(x, places, block - 2 * along)).sum(axis=0))


def _information(points: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The information, and the entropy of the labels."""
    sizes = np.bincount(labels)
    labels, sizes = (np.cumsum(sizes > 0) - 1)[labels], sizes[sizes > 0]
    means = np.array([np.bincount(labels, row) for row in points]) / sizes
    deviations = (points - points.mean(axis=1)[:, None], points - means[:, labels])
    total, within = (part @ part.T / len(labels) for part in deviations)
    ridge, shares = (_RIDGE * total.diagonal().mean() or 1.0) * np.eye(len(total)), sizes / len(labels)
    information = (np.linalg.slogdet(total + ridge)[1] - np.linalg.slogdet(within + ridge)[1]) / 2
    return float(information), float(-shares @ np.log(shares))
