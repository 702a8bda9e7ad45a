"""How sure a pixel's label is, and how well a model suits an image."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import median_difference, neighbours, spread_indices
from saf_cli.picture import Box, Picture

_DISTANCE = 2  # of the neighbours that are looked at
# Logistic regressions of whether a label is right; `python -m benchmarks.calibration` refits them.
# The first weight is the constant, and the others are those of the signs of `by_strokes` and of `by_distance`.
BY_STROKES = np.array([0.17, 0.29, 3.27, -0.3, 0.39])
BY_DISTANCE = np.array([-1.0, 2.1, 0.2, 0.33])
_GRID = 7  # pixels
_MOST_LEAD = 7.6  # a logarithm of the ratio of two squared distances

_RESIDUAL_SAMPLE = 8000
_POOR = 3.0  # times the error that was to be expected
_ODD = 2.0  # times the share of both the variance and the noise that the error was expected to have
_LEAST_ERROR = 0.002  # of the variance; images without noise must not make all others look bad


def by_strokes(
    logits: np.ndarray, classes: np.ndarray, labels: np.ndarray, trust: float, error: float, *, drawn: bool
) -> np.ndarray:
    """The probability that each row's label is right, from its lead and from how like its class the pixel is for the
    cues' total `trust`. A lead says more at a low `error` on held-out strokes, and if the image is `drawn` on."""
    own, other = _own_and_best_other(logits, labels, classes)
    lead, likeness = np.arcsinh((own - other).clip(-1e3, 1e3)), -np.log1p(-own.clip(max=0) / trust)
    return chance([lead, likeness, lead * np.log(error + 0.01), lead * drawn], BY_STROKES)


def by_distance(
    features: np.ndarray, centres: np.ndarray, classes: np.ndarray, labels: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The same without strokes, at these flat indices of `labels`. The signs are the share of the neighbours that
    agree, and how much nearer to its own centre than to any other the pixel is, and the mean of those neighbours."""
    own, around = labels.take(places), _neighbours(labels, places)
    same = labels.take(around) == own
    mean = np.einsum("kn,knf->nf", same / same.sum(axis=0, dtype=np.float32), features.take(around, axis=0))

    def lead(rows: np.ndarray) -> np.ndarray:
        nearest, other = _own_and_best_other(-squared_distances(rows, centres), own, classes)
        return (np.log(np.abs(other) + 1e-30) - np.log(np.abs(nearest) + 1e-30)).clip(-_MOST_LEAD, _MOST_LEAD)

    return chance([same.mean(axis=0), lead(features.take(places, axis=0)), lead(mean)], BY_DISTANCE)


def _own_and_best_other(scores: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the score of its label and the best other. `classes` has the label that each column counts for."""
    own, other = np.full((2, len(scores)), -np.inf, scores.dtype)
    for column, label in zip(scores.T, classes, strict=True):  # NumPy is slow to reduce short rows
        np.maximum(own, np.where(labels == label, column, -np.inf), out=own)
        np.maximum(other, np.where(labels == label, -np.inf, column), out=other)
    return own, other


def _neighbours(labels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A pixel stands in for its excluded neighbours."""
    around = neighbours(labels.shape, places, _DISTANCE)
    return np.where(labels.take(around), around, places)


def chance(signs: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """A logistic regression on the signs."""
    return (0.5 + 0.5 * np.tanh((weights[0] + weights[1:] @ signs) / 2)).astype(np.float32)


def checked_places(labels: np.ndarray, core: Box = (), origin: Sequence[int] = (0, 0)) -> np.ndarray:
    """The flat indices of the labelled pixels within `core` that lie on a grid over the whole image, so that tiles
    give the expected accuracy of the whole. The `labels` begin at `origin` along Y and X."""
    grid = np.zeros(labels.shape, bool)
    grid[..., -origin[0] % _GRID :: _GRID, -origin[1] % _GRID :: _GRID] = True
    checked = np.zeros_like(grid)
    checked[core] = grid[core] & (labels[core] > 0)
    return np.flatnonzero(checked)


def confidence_map(labels: np.ndarray, at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """What `at` gives for the flat indices of the labelled pixels, and 0 at the others."""
    places, sure = np.flatnonzero(labels), np.zeros(labels.shape, np.float32)
    parallel_map(lambda rows: sure.put(places[rows], at(places[rows])), row_blocks(len(places)))
    return sure


def boundary_confidence(labels: np.ndarray) -> np.ndarray:
    """For a model that has no evidence to go by. It is no probability."""
    labels = np.ascontiguousarray(labels)
    return confidence_map(
        labels, lambda places: (labels.take(_neighbours(labels, places)) == labels.take(places)).mean(axis=0)
    )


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
        return cls(*map(float, array.tolist()))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Sums over pixels, so that those of tiles add up: their number, their squared distances to their prototypes, their
    features, the squares of these, and their picture's noise: the median squared difference of adjacent pixels.
    `right` is the sum of the confidence at the `checked` pixels."""

    count: float = 0.0
    error: float = 0.0
    total: np.ndarray | float = 0.0
    squares: float = 0.0
    noise: float = 0.0
    right: float = 0.0
    checked: int = 0

    @classmethod
    def of(cls, features: np.ndarray, errors: np.ndarray, noise: float, weight: float = 1.0) -> "Residuals":
        """For a sample in which each row stands for `weight` pixels."""
        features = features.astype(np.float64)
        error, squares = float(errors.sum(dtype=np.float64)), float(np.vdot(features, features))
        count = weight * len(errors)
        return cls(count, weight * error, weight * features.sum(axis=0), weight * squares, count * noise)

    @classmethod
    def around(cls, centres: np.ndarray, features: np.ndarray, labels: np.ndarray) -> "Residuals":
        """From a sample of the features and the labels of a picture, which are in its shape."""
        features, sampled = np.ascontiguousarray(features), spread_indices(labels.size, _RESIDUAL_SAMPLE)
        ids = labels.take(sampled)
        points = features.reshape(labels.size, -1).take(sampled[ids > 0], axis=0)
        offsets = points - centres.take(ids[ids > 0] - 1, axis=0)
        noise = median_difference([Picture(features, None if labels.all() else labels > 0)], count=len(sampled) // 2)
        return cls.of(points, np.einsum("ij,ij->i", offsets, offsets), noise, labels.size / len(ids))

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(**{name: mine + getattr(other, name) for name, mine in vars(self).items()})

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

    @property
    def accuracy(self) -> float | None:
        """The share of the pixels that are expected to be right."""
        return round(self.right / self.checked, 3) if self.right > 0 else None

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
