"""Plain clustering of feature vectors, with no regard to space: k-center, k-means and Ward's merging."""

from collections.abc import Callable

import numpy as np

from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import first, lane_min, load, minimum, splat, store
from saf_cli.compiled.layout import LANES, padded, zeros
from saf_cli.features.distances import squared_distances

_FAR = 1e18  # where the centres of the padding lanes lie


def farthest_first(
    distances_to: Callable[[int], np.ndarray], nearest: np.ndarray, count: int, least: float = 0.0
) -> list[int]:
    """Gonzalez's greedy k-center: up to `count` points, each the farthest from those before, while beyond `least`.

    `nearest` has each point's distance to what is chosen already.
    """
    chosen: list[int] = []
    while len(chosen) < count and len(nearest) and nearest[farthest := int(nearest.argmax())] > least:
        chosen.append(farthest)
        nearest = np.minimum(nearest, distances_to(farthest))
    return chosen


def distances_among(points: np.ndarray) -> Callable[[int], np.ndarray]:
    """The squared distances from all points to one of them, in their own precision."""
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


@kernel
def _sum_by_nearest(sums: np.ndarray, points: np.ndarray, centres: np.ndarray, distances: np.ndarray) -> float:
    # sums[j] += (point, 1) for the nearest column j of `centres`. Returns the sum of the least squared distances.
    error = 0.0
    for i in range(len(points)):
        point = points[i]
        nearest = splat(points, np.inf)
        for j in range(0, centres.shape[1], LANES):
            total = splat(points, 0)
            for channel in range(len(point)):
                offset = load(centres, channel, j) - point[channel]
                total = total + offset * offset
            store(distances, 0, j, total)
            nearest = minimum(nearest, total)
        least = first(lane_min(nearest))
        label = 0
        while label < len(sums) - 1 and distances[0, label] != least:
            label += 1
        for channel in range(len(point)):
            sums[label, channel] += point[channel]
        sums[label, len(point)] += 1
        error += least
    return error


def lloyd(points: np.ndarray, centres: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """k-means steps: the centres that keep a point, their sizes, and the mean squared error in the last step."""
    points = np.ascontiguousarray(points, np.float32)
    sizes, error = np.zeros(0), 0.0
    for _ in range(steps):
        columns = padded(centres.T)
        columns[:, len(centres) :] = _FAR
        sums = np.zeros((len(centres), points.shape[1] + 1))
        error = _sum_by_nearest(sums, points, columns, zeros(1, columns.shape[1]))
        sums = sums[sums[:, -1] > 0]
        centres, sizes = sums[:, :-1] / sums[:, -1:], sums[:, -1]
    return centres, sizes, error / len(points)


def merge_centres(centres: np.ndarray, sizes: np.ndarray, c: int, size_power: float) -> np.ndarray:
    """Merge the cheapest pair until c are left. Power 1 is Ward's cost; power 0 looks at distance alone."""
    centres, sizes = centres.copy(), sizes.copy()
    while len(centres) > c:
        weights = sizes**-size_power
        costs = squared_distances(centres, centres) / (weights[:, None] + weights)
        np.fill_diagonal(costs, np.inf)
        kept, gone = divmod(int(costs.argmin()), len(centres))
        centres[kept] = (sizes[kept] * centres[kept] + sizes[gone] * centres[gone]) / (sizes[kept] + sizes[gone])
        sizes[kept] += sizes[gone]
        centres, sizes = np.delete(centres, gone, axis=0), np.delete(sizes, gone)
    return centres
