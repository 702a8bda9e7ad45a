"""Convex hulls of the objects' pixel centres, and what is measured on them.

Points are rows of (object, y, x) or (object, z, y, x), with objects from 0.
"""

from typing import NamedTuple

import numpy as np

from saf_cli.compiled.jit import kernel
from saf_cli.measure.polyhedra import measure_polyhedra


class Hulls(NamedTuple):
    """For each hull: how many pixel centres it holds, the greatest distance between two of them, and its least width.
    The width includes one pixel's."""

    pixels: np.ndarray
    span: np.ndarray
    width: np.ndarray


def plane_corners(points: np.ndarray) -> np.ndarray:
    """Of points in sorted order, the corners of each object's hull in each plane. No other point can be a corner."""
    bounds = _bounds(points[:, :-2])
    kept = np.empty(2 * len(points) + 1, np.intp)
    count = _chain(np.ascontiguousarray(points[:, -2:], np.int64), bounds, kept)
    return points[kept[:count]]


def measure_hulls(points: np.ndarray, metrics: np.ndarray) -> Hulls:
    """`points` are in any order, and include each object's corners. `metrics` has a matrix for each object, or one."""
    if not len(points):
        return Hulls(*np.empty((3, 0)))
    ndim = points.shape[1] - 1
    # In sorted order every point would be a corner for a while, and along a straight fibre for good.
    points = np.random.default_rng(0).permutation(points)
    points = points[np.argsort(points[:, 0], kind="stable")]
    bounds, places = _bounds(points[:, :1]), np.pad(points[:, 1:], ((0, 0), (3 - ndim, 0)))
    count, most = len(bounds) - 1, int(np.diff(bounds).max()) + 3
    places -= places[bounds[points[:, 0]]]
    spare = np.tile(np.eye(3), (count, 1))
    places = np.insert(places.astype(float), bounds[1:].repeat(3), spare, axis=0)

    def in_space(matrices: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.pad(matrices, ((0, 0), (3 - ndim, 0), (3 - ndim, 0))), (count, 3, 3))

    # n points have under 2 n faces, each with three edges.
    work = np.empty((2 * most, 3), int), np.empty((2 * most, 4)), np.empty((6 * most, 4), int), np.empty(2 * most, int)
    results, inverses = np.empty((count, 3)), np.linalg.inv(metrics).swapaxes(1, 2)
    measure_polyhedra(places, bounds + 3 * np.arange(count + 1), in_space(metrics), in_space(inverses), work, results)
    return Hulls(*results.T)


def _bounds(keys: np.ndarray) -> np.ndarray:
    """Where each stretch of equal rows begins, and where the last one ends."""
    return np.r_[0, np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1, len(keys)]


@kernel
def _chain(points: np.ndarray, bounds: np.ndarray, kept: np.ndarray) -> int:
    # Andrew's monotone chain: go through a group's sorted points and back, and drop each at which the path fails to
    # turn the same way.
    count = 0
    for group in range(len(bounds) - 1):
        first, last = bounds[group], bounds[group + 1] - 1
        for start, stop, step in ((first, last + 1, 1), (last, first - 1, -1)):
            base = count
            for new in range(start, stop, step):
                while count >= base + 2:
                    old, middle = kept[count - 2], kept[count - 1]
                    down, right = points[middle, 0] - points[old, 0], points[middle, 1] - points[old, 1]
                    if down * (points[new, 1] - points[old, 1]) > right * (points[new, 0] - points[old, 0]):
                        break
                    count -= 1
                kept[count] = new
                count += 1
            count -= 1  # the way back starts with this point
        if first == last:
            count += 1
    return count
