"""Plain clustering of feature vectors, with no regard to space: k-center, k-means, Ward's merging and Otsu's cut."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled import LANES, padded, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import load, minimum, splat, store, where_less
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE, median_difference, subsample
from saf_cli.picture import Picture

_FAR = 1e18  # a centre that has lost all its points is moved this far away, so that it gets none again

# Of `Variances`.
_RESIDUAL_SAMPLE = 3000
_RESIDUAL_STEPS = 10
# Differences up to this many residuals arise within a class, so a window should not take them for edges.
_WITHIN_CLASS = 2.5

# Of `search_centres`.
_SAMPLE_PER_LABEL = 1000
_MOST_SAMPLE = 12_000
_SMALL_CLUSTERS = 24  # the search begins with at least this many more clusters than labels
_SIZE_POWERS = (1.0, 0.5, 0.0)
_LLOYD_STEPS = 8
_LAST_STEPS = 60  # where classes overlap, k-means creeps, and would otherwise end wherever its start has put it
_SORTED = 8  # times the sample
_EXCHANGES = 3  # the rounds of dropping one class and splitting another; also how many of each a round tries
_FEW = 5  # with more labels than this, the shares count less and the error more, as in a palette


def farthest_first(
    distances_to: Callable[[int], np.ndarray], nearest: np.ndarray, count: int, least: float = 0.0
) -> list[int]:
    """The indices of up to `count` points, each the farthest from those before it (Gonzalez's greedy k-center).

    `nearest` has each point's distance to what is chosen already. The search ends early when no point is farther away
    than `least`.
    """
    chosen: list[int] = []
    while len(chosen) < count and len(nearest) and nearest[farthest := int(nearest.argmax())] > least:
        chosen.append(farthest)
        nearest = np.minimum(nearest, distances_to(farthest))
    return chosen


def distances_among(points: np.ndarray) -> Callable[[int], np.ndarray]:
    """A function that takes a point's index, and returns the squared distances of all points to it in their dtype."""
    columns = np.ascontiguousarray(points.T)
    return np.errstate(over="ignore")(lambda point: np.square(columns - columns[:, point, None]).sum(axis=0))


def k_center(points: np.ndarray, c: int) -> np.ndarray:
    """The greedy k-center points, beginning with the one farthest from the mean."""
    channels = np.ascontiguousarray(points.T)

    def distances(centre: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for channel, value in zip(channels, centre.astype(np.float64), strict=True):
            total += np.square(channel - value)
        return total

    start = int(distances(channels.mean(axis=1, dtype=np.float64)).argmax())
    return points[[start, *farthest_first(lambda point: distances(points[point]), distances(points[start]), c - 1)]]


@subroutine
def _find_nearest(found: np.ndarray, x: np.ndarray, centres: np.ndarray, p: int) -> None:
    # For the LANES points from p: found[0] ← the nearest centre, found[1] ← the weight times the squared distance to it
    least, label = splat(x, np.inf), splat(x, 0)
    for k in range(len(centres)):
        total = splat(x, 0)
        for j in range(centres.shape[1]):
            offset = load(x, j + 1, p) - centres[k, j]
            total = total + offset * offset
        label, least = where_less(total, least, splat(x, k), label), minimum(total, least)
    store(found, 0, 0, label)
    store(found, 1, 0, least * load(x, 0, p))


@kernel
def _nearest(
    labels: np.ndarray,
    distances: np.ndarray,
    x: np.ndarray,
    centres: np.ndarray,
    span: tuple[int, int],
    found: np.ndarray,
) -> None:
    for p in range(span[0] * LANES, span[1] * LANES, LANES):
        _find_nearest(found, x, centres, p)
        for lane in range(LANES):
            labels[p + lane], distances[p + lane] = np.int32(found[0, lane]), found[1, lane]


def nearest_centres(x: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's label, and its weight times its squared distance. `x` is as for `weighted_lloyd`."""
    labels, distances = np.empty(x.shape[1], np.uint16), np.empty(x.shape[1], np.float32)
    centres, spans = np.ascontiguousarray(centres, np.float32), row_blocks(x.shape[1] // LANES)
    parallel_map(lambda span: _nearest(labels, distances, x, centres, (span.start, span.stop), zeros(2, LANES)), spans)
    return labels, distances


@kernel
def _lloyd(sums: np.ndarray, x: np.ndarray, centres: np.ndarray, steps: int, found: np.ndarray) -> float:
    # In each step, sums[k] = Σ weight · (1, point) over the points nearest to centre k, which then moves to their mean.
    error = 0.0
    for _ in range(steps):
        error = 0.0
        for k in range(len(sums)):
            for j in range(len(x)):
                sums[k, j] = 0
        for p in range(0, x.shape[1], LANES):
            _find_nearest(found, x, centres, p)
            for lane in range(LANES):
                label, weight = np.uint32(found[0, lane]), np.float64(x[0, p + lane])
                sums[label, 0] += weight
                for j in range(1, len(x)):
                    sums[label, j] += weight * x[j, p + lane]
                error += found[1, lane]
        for k in range(len(sums)):
            for j in range(1, len(x)):
                centres[k, j - 1] = sums[k, j] / sums[k, 0] if sums[k, 0] else _FAR
    return error


def weighted_lloyd(x: np.ndarray, centres: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Run k-means (Lloyd's algorithm). Returns the non-empty centres, their sizes, and the last mean squared error.

    `x` has a row of weights and then a row for each feature, in float32 and padded to whole vectors.
    """
    sums = np.zeros((len(centres), len(x)))
    error = _lloyd(sums, x, np.array(centres, np.float32, order="C"), steps, zeros(2, LANES))
    sums = sums[sums[:, 0] > 0]
    return sums[:, 1:] / sums[:, :1], sums[:, 0], error / sums[:, 0].sum()


def as_planes(points: np.ndarray) -> np.ndarray:
    """Convert one row for each point to the layout that `weighted_lloyd` takes, with all weights 1."""
    return padded(np.vstack([np.ones(len(points), points.dtype), points.T]))


def lloyd(points: np.ndarray, centres: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    return weighted_lloyd(as_planes(points), centres, steps)


def merge_centres(centres: np.ndarray, sizes: np.ndarray, c: int, size_power: float) -> np.ndarray:
    """Merge the closest pair of centres until c are left.

    `size_power` says how much their sizes count: 1 gives Ward's cost, and 0 the plain distance.
    """
    centres, sizes, alive = centres.copy(), sizes.copy(), np.ones(len(centres), bool)
    weights = sizes**-size_power
    costs = squared_distances(centres, centres) / (weights[:, None] + weights)
    np.fill_diagonal(costs, np.inf)
    for _ in range(len(centres) - c):
        kept, gone = divmod(int(costs.argmin()), len(centres))
        sizes[kept] += sizes[gone]
        centres[kept] += (centres[gone] - centres[kept]) * (sizes[gone] / sizes[kept])
        weights[kept], alive[gone] = sizes[kept] ** -size_power, False
        row = np.where(alive, np.square(centres - centres[kept]).sum(axis=1) / (weights + weights[kept]), np.inf)
        costs[kept] = costs[:, kept] = row
        costs[gone] = costs[:, gone] = costs[kept, kept] = np.inf
    return centres[alive]


def explained_by_cuts(ordered: np.ndarray) -> np.ndarray:
    """For ascending values with a mean of 0: the variance that a cut after each but the last one explains."""
    below = np.arange(1, len(ordered))
    return np.cumsum(ordered)[:-1] ** 2 / (below * (len(ordered) - below))


@dataclass(frozen=True)
class Variances:
    """Three squared distances: the median between adjacent pixels, and the means to c centres and to a single one.

    The paper's flow takes its σ and its bandwidth from these.
    """

    noise: float
    residual: float
    total: float

    @classmethod
    def measure(cls, pictures: Sequence[Picture], features: np.ndarray, c: int) -> "Variances":
        sample, residual = _sample_and_residual(features, c)
        total = sample.var(axis=0, dtype=np.float64).sum() or features.var(axis=0, dtype=np.float64).sum()
        return cls(median_difference(pictures), max(residual, LEAST_SQUARE), max(float(total), LEAST_SQUARE))

    @property
    def bandwidth(self) -> float:
        """The range bandwidth: the squared difference beyond which adaptive weights fall off."""
        return max(self.noise, _WITHIN_CLASS * self.residual)


def _sample_and_residual(features: np.ndarray, c: int) -> tuple[np.ndarray, float]:
    sample = subsample(features, max(_RESIDUAL_SAMPLE, 10 * c))
    return sample, float(lloyd(sample, k_center(sample, c), _RESIDUAL_STEPS)[-1])


def exact_values(features: np.ndarray, c: int) -> np.ndarray:
    """The distinct features, if there are no more than c; else none."""
    values = k_center(features, c + 1) if _sample_and_residual(features, c)[1] <= LEAST_SQUARE else features[:0]
    return values if len(values) <= c else values[:0]


def search_centres(x: np.ndarray, c: int, places: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """At most c centres for a flow to start from, and the mean squared distance to them. Nothing depends on chance.

    k-means runs from several starts. The winner is the result that is likeliest as a mixture of Gaussians of any sizes.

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
    best = min(parallel_map(lambda power: settle(merge_centres(small, sizes, c, power)), _SIZE_POWERS), key=cost)
    for _ in range(_EXCHANGES):
        rival = min(parallel_map(settle, _exchanges(best[1], small, sizes)), key=cost, default=best)
        if cost(rival) >= cost(best):
            break
        best = rival
    centres, _, error = weighted_lloyd(sample, best[1], _LAST_STEPS)
    return centres, error


def _weighted_sample(x: np.ndarray, c: int, places: np.ndarray) -> np.ndarray:
    """An evenly spread sample, plus the points far from all of it. Row 0 says how many points each one stands for."""
    count = max(min(_SAMPLE_PER_LABEL * c, _MOST_SAMPLE), 20 * c)
    # The quantiles of a larger sample vary less by chance. They are those of the feature that varies most.
    even = subsample(places, _SORTED * count)
    even = even[np.argsort(x[1 + x[1:, even[::_SORTED]].var(axis=1).argmax(), even])]
    even = subsample(even, count)
    distances = nearest_centres(x, k_center(x[1:, even].T, _SMALL_CLUSTERS // 2))[1]
    outliers = places[(distances > distances[even].max())[places]]
    rare = subsample(outliers, count // 8)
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
