"""How sure a pixel's label is, and how well a model suits an image."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.flow.planar.averaging import blur
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture

_WINDOW = (1, 2)  # dilations
_NARROW_LEAD = 2.0  # nats
_CLEAR_LEAD = 3.0  # nats, at which a lead counts about two thirds
_POOR = 3.0  # times the error that was to be expected
_ODD = 2.0  # times the share of both the variance and the noise that the error was expected to have
_LEAST_ERROR = 0.002  # of the variance; images without noise must not make all others look bad


def lead_by_evidence(logits: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """From −1 to 1 for each row: how far its label, which counts from 1, is ahead of the best other.

    `classes` has the label that each column counts for. Merged labels are no rivals.
    """
    own, other = _own_and_best_other(logits, labels, classes)
    return -np.sign(own - other) * np.expm1(-np.abs(own - other) / _CLEAR_LEAD)


def narrow_wins(logits: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> float:
    """The share of the rows whose label is hardly ahead of the best other, or behind it."""
    own, other = _own_and_best_other(logits, labels, classes)
    return float((1 - (own - other) / _NARROW_LEAD).clip(0, 1).sum() / max(len(labels), 1))


def lead_by_distance(features: np.ndarray, centres: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The same from the squared distances to the labels' centres, as in the silhouette (Rousseeuw 1987)."""

    def lead(rows: slice) -> np.ndarray:
        own, other = _own_and_best_other(-squared_distances(features[rows], centres), labels[rows], classes)
        return (other - own) / (other + own - 1e-30)

    return np.concatenate(parallel_map(lead, row_blocks(len(labels)))) if classes.max() > 1 else np.ones(len(labels))


def _own_and_best_other(scores: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own, other = np.full((2, len(scores)), -np.inf, scores.dtype)
    for column, label in zip(scores.T, classes, strict=True):  # NumPy is slow to reduce short rows
        np.maximum(own, np.where(labels == label, column, -np.inf), out=own)
        np.maximum(other, np.where(labels == label, -np.inf, column), out=other)
    return own, other


def confidence_map(picture: Picture, labels: np.ndarray, leads: np.ndarray | None) -> np.ndarray:
    """A float32 map, from the label and the lead of each valid pixel. Without leads, only boundaries lower it."""
    lattice = Lattice([picture], CALIBRATION_NEIGH, max(_WINDOW))
    columns = np.column_stack([np.ones(len(labels)) if leads is None else leads, labels]).astype(np.float32)
    x = lattice.planes(columns, np.zeros(2, np.float32))
    others = (np.roll(x[2], step) for step in lattice.stencil()[0])
    x[2] = x[0] * ~np.logical_or.reduce([(other != x[2]) & (other > 0) for other in others])
    lead, inside = map(lattice.gather, blur(lattice, x, _WINDOW)[1:])
    sure = ((columns[:, 0] + lead) / 2).clip(0, 1) * (1 + inside) / 2
    return picture.scatter(sure.clip(0, 1))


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
