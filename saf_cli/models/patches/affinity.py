"""The Nyström sketch of the patches' affinities."""

from collections.abc import Sequence

import numpy as np

from saf_cli.affinity import nystrom
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.folding import GROUP, folded_distances
from saf_cli.features.patches.invariant_distances import ROUNDING, symmetric_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress
from saf_cli.options import Options

_SAMPLE = 2000  # pixels whose distances to the landmarks give the median, under the preset `paper`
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


def _columns(canvas: Canvas, landmarks: np.ndarray, paper: bool, progress: Progress) -> np.ndarray:
    """The squared distances of all pixels, a row for each landmark.

    The paper lets either patch shift. To shift only the pixel's is far quicker, and gives as good a dictionary.
    """
    columns = np.empty((len(landmarks), len(canvas)), np.float32)
    for start in range(0, len(landmarks), GROUP):
        rows, out = landmarks[start : start + GROUP], columns[start : start + GROUP]
        if paper:
            for row, column in zip(rows, out, strict=True):
                column[:] = symmetric_distances(canvas, row)
        else:
            folded_distances(canvas, canvas.patches(rows), out)
        progress((start + len(rows)) / len(landmarks))
    return columns


def sketch(canvas: Canvas, seeds: Sequence[int], options: Options, progress: Progress) -> tuple[np.ndarray, float]:
    """Z with Z Zᵀ ≈ exp(−d² / σ²) for the invariant distance d, and σ."""
    n, paper = len(canvas), options.preset == "paper"
    landmarks = _landmarks(n, seeds, options)
    columns = _columns(canvas, landmarks, paper, progress)
    among = columns[:, landmarks]
    if not paper:  # among the landmarks both directions are known, and so is the symmetric distance
        among = np.minimum(among, among.T)
    typical = columns[:, spread_indices(n, _SAMPLE)] if paper else among
    sigma = _median_distance(typical) if options.sigma == "auto" else options.sigma

    def affinities(squared: np.ndarray) -> np.ndarray:
        exponents = squared * (-1 / sigma**2)
        return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)

    transform = nystrom.whitening(affinities(among).astype(np.float64))
    if not paper:
        transform = transform.astype(np.float32)
    return nystrom.factor(lambda rows: affinities(columns[:, rows]).T, n, transform), sigma
