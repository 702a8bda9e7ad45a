"""Euclidean distances between feature vectors."""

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
