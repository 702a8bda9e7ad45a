"""Euclidean distances between feature vectors, and their sums over windows."""

import numpy as np


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The len(points) × len(centres) matrix of squared distances, in float64."""
    origin = centres.mean(axis=0, dtype=np.float64)  # the expansion below cancels least near the origin
    points, centres = points - origin, centres - origin
    distances = points @ (-2 * centres.T)
    distances += np.einsum("ij,ij->i", points, points)[:, None]
    distances += np.einsum("ij,ij->i", centres, centres)
    return np.maximum(distances, 0, out=distances)


def gaussian_kernel(points: np.ndarray, centres: np.ndarray, sigma: float) -> np.ndarray:
    """exp(−d² / σ²), the paper's affinity."""
    exponent = squared_distances(points, centres)
    exponent *= -1 / sigma**2
    return np.exp(exponent, out=exponent)


def window_sums(array: np.ndarray, radii: tuple[int, ...]) -> np.ndarray:
    """The sum over a box around each entry, cut at the border, along the leading axes. Meant for small radii."""
    for axis, radius in enumerate(radii):
        source = np.moveaxis(array, axis, 0)
        array = array.copy()
        total = np.moveaxis(array, axis, 0)
        for shift in range(1, radius + 1):
            total[shift:] += source[:-shift]
            total[:-shift] += source[shift:]
    return array
