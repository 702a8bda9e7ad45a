"""The Nyström sketch of the patches' affinities."""

from collections.abc import Sequence

import numpy as np

from saf_cli.affinity import nystrom
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.invariant_distances import ROUNDING, symmetric_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress
from saf_cli.options import Options

_SAMPLE = 2000  # pixels whose distances to the landmarks give the median
_LEAST_EXPONENT = -60  # keeps the affinities clear of the slow subnormal numbers


def _landmarks(n: int, seeds: Sequence[int], options: Options) -> np.ndarray:
    if options.preset == "paper":
        return nystrom.uniform_landmarks(n, options.landmarks, options.seed)
    # An even sample misses rare structure, which the seeds of the start have found.
    rare = np.array(seeds[: options.landmarks // 2], np.intp)
    return np.union1d(rare, spread_indices(n, options.landmarks - len(rare)))


def _median_distance(squared: np.ndarray) -> float:
    """Among patches that differ, since an image may be mostly flat."""
    apart = squared[squared > ROUNDING]
    return float(np.sqrt(np.median(apart))) if apart.size else 1.0


def sketch(canvas: Canvas, seeds: Sequence[int], options: Options, progress: Progress) -> tuple[np.ndarray, float]:
    """Z with Z Zᵀ ≈ exp(−d² / σ²) for the symmetric distance d, and σ."""
    n = len(canvas)
    landmarks = _landmarks(n, seeds, options)
    columns = np.empty((len(landmarks), n), np.float32)
    for done, landmark in enumerate(landmarks):
        columns[done] = symmetric_distances(canvas, landmark)
        progress((done + 1) / len(landmarks))
    sigma = _median_distance(columns[:, spread_indices(n, _SAMPLE)]) if options.sigma == "auto" else options.sigma
    columns *= -1 / sigma**2
    np.exp(np.maximum(columns, _LEAST_EXPONENT, out=columns), out=columns)
    transform = nystrom.whitening(columns[:, landmarks].astype(np.float64))
    return nystrom.factor(lambda rows: columns[:, rows].T, n, transform), sigma
