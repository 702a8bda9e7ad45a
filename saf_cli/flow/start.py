"""Where the flow starts."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..compiled.layout import round_up, zeros
from ..compiled.threads import parallel_map, row_blocks
from ..features.clustering import k_center, lloyd, merge_centres
from ..features.sampling import spread_indices

PAPER_PERTURBATION = 0.01

_SAMPLE = 10_000
_SAMPLE_SHARE = 32  # large images give at least one pixel in this many, so that small classes show
_MOST_SPARE = 96
_SIZE_POWERS = (1.0, 0.6, 0.3, 0.0)
_LLOYD_STEPS = 10
_FEW = 5  # more labels than this act less like classes and more like a palette, where only the error counts
_ROUNDING = 1e-14  # the squared error that float32 leaves where the fit is exact


def search_centres(points: np.ndarray, c: int) -> np.ndarray:
    """At most c centres: the best of several cheap starts, none of which depends on chance.

    Each start merges many small clusters, weighing their sizes to a different degree, and ends with k-means steps. They
    are judged as equal Gaussians with free shares, so halving a dominant class has to pay for the extra label.
    """
    sample = points[spread_indices(len(points), max(_SAMPLE, len(points) // _SAMPLE_SHARE, 20 * c))]
    seeds = k_center(sample, min(4 * max(c, 8), c + _MOST_SPARE))

    def starts(count: int) -> list[np.ndarray]:
        centres, sizes, _ = lloyd(sample, seeds[:count], _LLOYD_STEPS // 2)
        return [merge_centres(centres, sizes, c, power) for power in _SIZE_POWERS]

    def settle(start: np.ndarray) -> tuple[float, np.ndarray]:
        centres, sizes, error = lloyd(sample, start, _LLOYD_STEPS)
        shares = sizes / sizes.sum()
        return points.shape[1] / 2 * math.log(error + _ROUNDING) - min(_FEW / c, 1) * shares @ np.log(shares), centres

    candidates = itertools.chain(*parallel_map(starts, [len(seeds), (len(seeds) + c + 1) // 2]))
    return min(parallel_map(settle, list(candidates)), key=lambda result: result[0])[1]


def softmin_start(costs: Callable[[slice], np.ndarray], n: int, c: int, dtype: DTypeLike) -> np.ndarray:
    """W = softmax(−costs), padded for the driver; `costs` gives a range of the n × c matrix's rows."""
    w = zeros(n, round_up(c), dtype)

    def fill(rows: slice) -> None:
        block = costs(rows)
        weights = np.exp(block.min(axis=1, keepdims=True) - block)
        w[rows, :c] = weights / weights.sum(axis=1, keepdims=True)

    parallel_map(fill, row_blocks(n))
    return w


def barycentre(n: int, c: int) -> np.ndarray:
    w = zeros(n, round_up(c))
    w[:, :c] = 1 / c
    return w
