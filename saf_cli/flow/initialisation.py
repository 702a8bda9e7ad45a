"""Where the flow starts."""

import itertools
import math
import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from saf_cli.clustering.kmeans import k_center, lloyd, merge_centres
from saf_cli.compiled.layout import round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices

PAPER_PERTURBATION = 0.01  # fixed by format 1

_SAMPLE = 10_000
_SAMPLE_SHARE = 32  # large images give at least one pixel in this many, so that small classes show
_MOST_SPARE = 96
_SIZE_POWERS = (1.0, 0.6, 0.3, 0.0)
_LLOYD_STEPS = 10
_EXCHANGES = 3  # classes that may be dropped, and that may be split, in one round
_EXCHANGE_ROUNDS = 3
_TOLERANCE = 0.002  # nats a pixel that justify another round
_FEW = 5  # more labels than this act less like classes and more like a palette, where only the error counts
_ROUNDING = 1e-14  # the squared error that float32 leaves where the fit is exact


def search_centres(points: np.ndarray, c: int, *, few: int = _FEW, rounds: int = _EXCHANGE_ROUNDS) -> np.ndarray:
    """At most c centres: the best of several cheap starts, none of which depends on chance.

    The first starts merge many small clusters, weighing their sizes to different degrees. The later ones take the best
    so far, drop one class and split another. All end with k-means steps, and are judged as equal Gaussians with free
    shares, so that halving a dominant class has to pay for the extra label.
    """
    sample = points[spread_indices(len(points), max(_SAMPLE, len(points) // _SAMPLE_SHARE, 20 * c))]
    seeds = k_center(sample, min(4 * max(c, 8), c + _MOST_SPARE))
    small, sizes, _ = lloyd(sample, seeds, _LLOYD_STEPS // 2)
    share_weight = min(few / c, 1)

    def settle(start: np.ndarray) -> tuple[float, np.ndarray]:
        centres, members, error = lloyd(sample, start, _LLOYD_STEPS)
        shares = members / members.sum()
        return points.shape[1] / 2 * math.log(error + _ROUNDING) - share_weight * shares @ np.log(shares), centres

    score = operator.itemgetter(0)
    best = min(parallel_map(lambda power: settle(merge_centres(small, sizes, c, power)), _SIZE_POWERS), key=score)
    for _ in range(rounds):
        rival = min(parallel_map(settle, _exchanges(best[1], small, sizes)), key=score, default=best)
        if score(rival) > score(best) - _TOLERANCE:
            break
        best = rival
    return best[1]


def _exchanges(centres: np.ndarray, small: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The centres with one of them replaced by a small cluster: the exchanges that promise the least error."""
    if len(centres) < 2:
        return []
    distances, between = squared_distances(small, centres), squared_distances(small, small)
    owner, (nearest, second) = distances.argmin(axis=1), np.sort(distances, axis=1)[:, :2].T
    losses = np.bincount(owner, sizes * (second - nearest), len(centres))
    gains = sizes @ np.maximum(nearest[:, None] - between, 0)
    ranked = np.argsort(-gains, kind="stable")
    leaders = np.sort(np.unique(owner[ranked], return_index=True)[1])  # the best newcomer within each class
    pairs = itertools.product(np.argsort(losses, kind="stable")[:_EXCHANGES], ranked[leaders[:_EXCHANGES]])
    return [np.vstack([np.delete(centres, dropped, axis=0), small[added]]) for dropped, added in pairs]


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
