"""A few informative directions in images of many bands."""

from collections.abc import Sequence

import numpy as np

from saf_cli.features.sampling import adjacent_differences, spread_indices
from saf_cli.picture import Picture, gather_all

_DIRECTIONS = 12
_SAMPLE = 12_000
# The noise covariance is raised by this multiple of its mean variance, so that near-silent bands are not blown up.
_SHRINKAGE = 3.0


def fit_projection(pictures: Sequence[Picture]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and matrix of the minimum noise fraction transform, scaled to a total variance of 1.

    It weighs each direction by how much it varies over the image, compared with between adjacent pixels.
    """
    rows = gather_all(pictures)
    sample = rows[spread_indices(len(rows), _SAMPLE)].astype(np.float64)
    mean = sample.mean(axis=0)
    signal = (sample - mean).T @ (sample - mean) / len(sample)
    differences = adjacent_differences(pictures).astype(np.float64)
    noise = differences.T @ differences / max(len(differences), 1)
    noise += (_SHRINKAGE * noise.diagonal().mean() or 1.0) * np.eye(len(noise))
    whiten = np.linalg.inv(np.linalg.cholesky(noise)).T
    variances, directions = np.linalg.eigh(whiten.T @ signal @ whiten)
    total = variances[-_DIRECTIONS:].sum()
    matrix = whiten @ directions[:, ::-1][:, :_DIRECTIONS] / (np.sqrt(total) if total > 0 else 1.0)
    return mean.astype(np.float32), matrix.astype(np.float32)
