"""Each class under one cue, as a mixture of a few components with one metric for all.

This is mixture discriminant analysis (Hastie and Tibshirani 1996) with the tails of Student's t, so that a cue says
little about a pixel that is unlike every class.
"""

from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.otsu import explained_by_cuts

_MOST_COMPONENTS = 6  # of a class
_BIMODAL = 0.8  # the share of the variance that a split must explain; it is 0.64 for a Gaussian, 0.75 for a ramp
_LEAST_PIXELS = 10
_SHRINKAGE = 0.15  # towards independent planes, where there are many
_IMAGE_SPREAD = 0.02  # strokes understate a class's spread, so it gains this share of the image's
# Fixed by format 2. A small component counts less, since it may be where a stroke has strayed into another class.
_DEGREES, _DEGREES_PER_PLANE, _SHARE_POWER = 6.0, 0.6, 0.15


@dataclass(frozen=True)
class Mixture:
    """Component j belongs to class `owners[j]`, and has `shares[j]` of it.

    Features times `metric` have a variance of about 1 within a component.
    """

    means: np.ndarray
    owners: np.ndarray
    shares: np.ndarray
    metric: np.ndarray

    @classmethod
    def fit(
        cls, points: np.ndarray, members: np.ndarray, owners: np.ndarray, weights: np.ndarray, spread: np.ndarray
    ) -> "Mixture":
        """`members` gives each point's component. `spread` is the image's covariance. Empty components are dropped."""
        counted = (members == np.arange(len(owners))[:, None]) * weights
        sizes = counted.sum(axis=1)
        means = counted @ points / sizes.clip(min=1e-30)[:, None]
        residuals = points - means[members]
        within = (residuals.T * weights) @ residuals / weights.sum()
        diagonal = _SHRINKAGE * (len(within) > 3) * within.diagonal() + 1e-7 * spread.trace() + 1e-12
        metric = np.linalg.inv(np.linalg.cholesky(within + _IMAGE_SPREAD * spread + np.diag(diagonal))).T
        means, owners, sizes = means[sizes > 0], owners[sizes > 0], sizes[sizes > 0]
        shares = sizes / np.bincount(owners, sizes)[owners]
        return cls(means.astype(np.float32), owners, shares.astype(np.float32), metric.astype(np.float32))

    def distances(self, planes: np.ndarray) -> np.ndarray:
        """Squared, with a row for each component, from features with a row for each plane."""
        origin = self.means.mean(axis=0)  # the expansion below cancels least near it
        points, means = self.metric.T @ (planes - origin[:, None]), (self.means - origin) @ self.metric
        distances = (-2 * means) @ points
        distances += np.einsum("ij,ij->j", points, points)
        distances += np.square(means).sum(axis=1)[:, None]
        return distances

    def evidence(self, planes: np.ndarray, c: int) -> np.ndarray:
        """A row for each class: the log-likelihood of its nearest component, up to a factor."""
        distances = 1 + self.distances(planes).clip(min=0) / (_DEGREES + _DEGREES_PER_PLANE * len(planes))
        distances *= self.shares[:, None] ** -_SHARE_POWER
        rows = (self.owners == label for label in range(c))
        nearest = np.array([distances[own].min(axis=0) if own.any() else distances.max(axis=0) for own in rows])
        return -np.log(nearest)


def find_components(
    points: np.ndarray, classes: np.ndarray, weights: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's component, and each component's class. One is split while it has two clear modes."""
    members, owners, component = classes.astype(np.intp), list(range(classes.max() + 1)), 0
    whitened = points @ Mixture.fit(points, members, np.array(owners), weights, spread).metric
    while component < len(owners):
        own = np.flatnonzero(members == component)
        if owners.count(owners[component]) < _MOST_COMPONENTS and (upper := _upper_mode(whitened[own])) is not None:
            members[own[upper]] = len(owners)
            owners.append(owners[component])
        else:
            component += 1
    return members, np.array(owners)


def _upper_mode(points: np.ndarray) -> np.ndarray | None:
    """Which points lie above Otsu's threshold along their principal axis; None if they form one group."""
    if (count := len(points)) < 2 * _LEAST_PIXELS:
        return None
    centred = points - points.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ordered, below = np.sort(along), np.arange(_LEAST_PIXELS, count - _LEAST_PIXELS + 1)
    between = count * explained_by_cuts(ordered)[below - 1]
    upper = along > ordered[below[between.argmax()] - 1]
    return upper if between.max() > _BIMODAL * (along @ along) + 1e-6 and upper.any() else None
