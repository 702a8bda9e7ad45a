"""Multidimensional scaling: a map of a dictionary, on which similar patches lie together."""

import numpy as np

from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.invariant_distances import asymmetric_distances
from saf_cli.models.patches.dictionary import Dictionary
from saf_cli.picture import Picture

_MAJORISATIONS = 100


def invariant_distances(patches: np.ndarray) -> np.ndarray:
    """The symmetric distances between patches of features. One that shifts is continued by reflection."""
    c, size = patches.shape[:2]
    canvas = Canvas([Picture(patch) for patch in patches], size)
    middles = np.arange(c) * size**2 + size**2 // 2
    one_way = np.array([asymmetric_distances(canvas, patch)[middles] for patch in patches], np.float64)
    return np.sqrt(np.minimum(one_way, one_way.T))


def _classical_scaling(distances: np.ndarray) -> np.ndarray:
    centring = np.eye(len(distances)) - 1 / len(distances)
    eigenvalues, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = (vectors * np.sqrt(eigenvalues.clip(min=0)))[:, :-3:-1]
    return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))


def multidimensional_scaling(dictionary: Dictionary) -> np.ndarray:
    """ĉ × 2 coordinates whose distances approach the invariant ones, with the darkest patch to the lower left."""
    distances = invariant_distances(dictionary.scaling.to_features(dictionary.patches))
    points = _classical_scaling(distances)
    # The distance is no metric, so the spectral solution is only a start for minimising the stress (SMACOF).
    for _ in range(_MAJORISATIONS):
        apart = np.hypot(*(axis[:, None] - axis for axis in points.T))
        ratios = np.divide(distances, apart, out=np.zeros_like(apart), where=apart > 0)
        points = (ratios.sum(axis=1, keepdims=True) * points - ratios @ points) / len(points)
    return points * np.where(points[0] > 0, -1, 1)
