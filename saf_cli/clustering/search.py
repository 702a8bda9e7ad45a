"""The search for a flow's first class centres.

k-means runs from several starts. The winner is the result that is likeliest as a mixture of Gaussians of any sizes.
"""

import itertools
import math
import operator

import numpy as np

from saf_cli.clustering.kmeans import as_planes, k_center, merge_centres, nearest_centres, weighted_lloyd
from saf_cli.compiled.layout import padded
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE, spread_indices

_SAMPLE_PER_LABEL = 1000
_MOST_SAMPLE = 12_000
_SMALL_CLUSTERS = 24  # the search begins with at least this many more clusters than labels
_SIZE_POWERS = (1.0, 0.5, 0.0)
_LLOYD_STEPS = 8
_EXCHANGES = 3  # the rounds of dropping one class and splitting another; also how many of each a round tries
_FEW = 5  # with more labels than this, the shares count less and the error more, as in a palette


def search_centres(x: np.ndarray, c: int) -> tuple[np.ndarray, float]:
    """At most c centres, and the mean squared distance to them. Nothing depends on chance.

    `x` has a column for each point. Row 0 is 1 at the points that count, and the other rows are the features.

    The first starts come from merging many small clusters, with their sizes counting to different degrees. Later starts
    take the best result so far, drop one class and split another. The cost includes the entropy of the class sizes, so
    finding a small distinct class is preferred to cutting a large one in half.
    """
    sample = _weighted_sample(x, c)
    points = sample[1:, sample[0] > 0].T
    small, sizes, _ = weighted_lloyd(sample, k_center(points, c + max(_SMALL_CLUSTERS, c // 4)), _LLOYD_STEPS // 2)

    def settle(start: np.ndarray) -> tuple[float, np.ndarray, float]:
        centres, members, error = weighted_lloyd(sample, start, _LLOYD_STEPS)
        shares = members / members.sum()
        entropy = -shares @ np.log(shares)
        return points.shape[1] / 2 * math.log(error + LEAST_SQUARE) + min(_FEW / c, 1) * entropy, centres, error

    cost = operator.itemgetter(0)
    best = min((settle(merge_centres(small, sizes, c, power)) for power in _SIZE_POWERS), key=cost)
    for _ in range(_EXCHANGES):
        rival = min(map(settle, _exchanges(best[1], small, sizes)), key=cost, default=best)
        if cost(rival) >= cost(best):
            break
        best = rival
    return best[1], best[2]


def _weighted_sample(x: np.ndarray, c: int) -> np.ndarray:
    """An evenly spread sample, plus the points far from all of it. Row 0 says how many points each one stands for."""
    if len(x) == 2:  # in the order of their values, the sample is their quantiles, however the image is turned
        x = as_planes(np.sort(x[1, x[0] > 0])[:, None])
    places = np.flatnonzero(x[0] > 0)
    count = max(min(_SAMPLE_PER_LABEL * c, _MOST_SAMPLE), 20 * c)
    even = places[spread_indices(len(places), count)]
    distances = nearest_centres(x, k_center(x[1:, even].T, _SMALL_CLUSTERS // 2))[1]
    outliers = np.flatnonzero(distances > distances[even].max())
    rare = outliers[spread_indices(len(outliers), count // 8)]
    sample = padded(x[:, np.concatenate([even, rare])])
    sample[0, : len(even)] *= (len(places) - len(outliers)) / len(even)
    sample[0, len(even) :] *= len(outliers) / max(len(rare), 1)
    return sample


def _exchanges(centres: np.ndarray, small: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """New starts, each with one centre replaced by a small cluster. Only the most promising swaps are returned."""
    if len(centres) < 2:
        return []
    distances, between = squared_distances(small, centres), squared_distances(small, small)
    owner, (nearest, second) = distances.argmin(axis=1), np.sort(distances, axis=1)[:, :2].T
    losses = np.bincount(owner, sizes * (second - nearest), len(centres))
    gains = sizes @ np.maximum(nearest[:, None] - between, 0)
    ranked = np.argsort(-gains, kind="stable")
    # The small cluster that gains most, in each class.
    leaders = np.sort(np.unique(owner[ranked], return_index=True)[1])
    pairs = itertools.product(np.argsort(losses, kind="stable")[:_EXCHANGES], ranked[leaders[:_EXCHANGES]])
    return [np.vstack([np.delete(centres, dropped, axis=0), small[added]]) for dropped, added in pairs]
