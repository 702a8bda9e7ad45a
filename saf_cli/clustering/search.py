"""The search for a flow's first class centres.

k-means runs from several starts. The winner is the result that is likeliest as a mixture of Gaussians of any sizes.
"""

import itertools
import math
import operator

import numpy as np

from saf_cli.clustering.kmeans import k_center, merge_centres, nearest_centres, weighted_lloyd
from saf_cli.compiled import padded
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE, spread_indices

_SAMPLE_PER_LABEL = 1000
_MOST_SAMPLE = 12_000
_SMALL_CLUSTERS = 24  # the search begins with at least this many more clusters than labels
_SIZE_POWERS = (1.0, 0.5, 0.0)
_LLOYD_STEPS = 8
_LAST_STEPS = 60  # where classes overlap, k-means creeps, and would otherwise end wherever its start has put it
_SORTED = 8  # times the sample
_EXCHANGES = 3  # the rounds of dropping one class and splitting another; also how many of each a round tries
_FEW = 5  # with more labels than this, the shares count less and the error more, as in a palette


def search_centres(x: np.ndarray, c: int, places: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """At most c centres, and the mean squared distance to them. Nothing depends on chance.

    `x` has a column for each point. Row 0 is 1 at the points that count, and the other rows are the features.
    `places` are the indices of those points, in the order along which a sample is spread.

    The first starts come from merging many small clusters, with their sizes counting to different degrees. Later starts
    take the best result so far, drop one class and split another. The cost includes the entropy of the class sizes, so
    finding a small distinct class is preferred to cutting a large one in half.
    """
    sample = _weighted_sample(x, c, np.flatnonzero(x[0] > 0) if places is None else places)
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
    centres, _, error = weighted_lloyd(sample, best[1], _LAST_STEPS)
    return centres, error


def _weighted_sample(x: np.ndarray, c: int, places: np.ndarray) -> np.ndarray:
    """An evenly spread sample, plus the points far from all of it. Row 0 says how many points each one stands for."""
    count = max(min(_SAMPLE_PER_LABEL * c, _MOST_SAMPLE), 20 * c)
    # The quantiles of a larger sample vary less by chance. They are those of the feature that varies most.
    even = places[spread_indices(len(places), _SORTED * count)]
    even = even[np.argsort(x[1 + x[1:, even[::_SORTED]].var(axis=1).argmax(), even], kind="stable")]
    even = even[spread_indices(len(even), count)]
    distances = nearest_centres(x, k_center(x[1:, even].T, _SMALL_CLUSTERS // 2))[1]
    outliers = places[(distances > distances[even].max())[places]]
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
