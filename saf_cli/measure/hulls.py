"""Convex hulls of the objects' pixel centres, and what is measured on them.

Points are rows of (object, y, x) or (object, z, y, x), with objects from 0.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saf_cli.compiled.jit import kernel

if TYPE_CHECKING:
    from scipy.spatial import ConvexHull

_SEED = 1e-3 * np.eye(3)  # points this near to its centre give a flat object the depth that Qhull needs
_TOLERANCE = 1e-7
_MOST_EDGES = 64
_REMEMBERED_SHAPES = 4096


class Hulls(NamedTuple):
    """For each hull: how many pixel centres it holds, the greatest distance between two of them, and its least width.
    The width includes one pixel's."""

    pixels: np.ndarray
    span: np.ndarray
    width: np.ndarray


def plane_corners(points: np.ndarray) -> np.ndarray:
    """Of points in sorted order, the corners of each object's hull in each plane, in order around it."""
    bounds = _bounds(points[:, :-2])
    kept = np.empty(2 * len(points) + 1, np.intp)
    count = _chain(np.ascontiguousarray(points[:, -2:], np.int64), bounds, kept)
    return points[kept[:count]]


def measure_hulls(points: np.ndarray, metrics: np.ndarray) -> Hulls:
    """`points` are in any order, and include each object's corners. `metrics` has a matrix for each object, or one."""
    if not len(points):
        return Hulls(*np.empty((3, 0)))
    corners = plane_corners(points[np.lexsort(points.T[::-1])])
    bounds = _bounds(corners[:, :1])
    if corners.shape[1] == 3:
        return _polygons(corners[:, 1:].astype(np.int64), bounds, metrics[corners[:, 0] % len(metrics)])

    # Specks are many, but have few shapes.
    @functools.lru_cache(_REMEMBERED_SHAPES)
    def measured(shape: bytes) -> tuple[int, float, float]:
        return _polyhedron(np.frombuffer(shape).reshape(-1, 3), metrics[0])

    offsets = corners[:, 1:] - corners[bounds[corners[:, 0]], 1:]
    shapes = np.split(offsets.astype(float), bounds[1:-1])
    return Hulls(*np.array([measured(shape.tobytes()) for shape in shapes]).T)


def _bounds(keys: np.ndarray) -> np.ndarray:
    """Where each stretch of equal rows begins, and where the last one ends."""
    return np.r_[0, np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1, len(keys)]


def _polygons(corners: np.ndarray, bounds: np.ndarray, metrics: np.ndarray) -> Hulls:
    """`metrics` has a matrix for each corner."""
    following = np.arange(1, len(corners) + 1)
    following[bounds[1:] - 1] = bounds[:-1]
    down, right = (corners[following] - corners).T
    twice_area = np.abs(np.add.reduceat(corners[:, 0] * right - corners[:, 1] * down, bounds[:-1]))
    on_outline = np.add.reduceat(np.gcd(down, right), bounds[:-1])
    pixels = (twice_area + on_outline) // 2 + 1  # Pick's theorem
    # A single pixel has no edge, and any normal serves.
    normals = np.column_stack([right + ((down == 0) & (right == 0)), -down])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return Hulls(pixels, *_calipers(corners.astype(float), bounds, normals, bounds, metrics))


def _polyhedron(points: np.ndarray, metric: np.ndarray) -> tuple[int, float, float]:
    from scipy.spatial import ConvexHull  # slow to import

    hull = ConvexHull(np.concatenate([points, points.mean(axis=0) + _SEED]))
    corners, faces = points[hull.vertices[hull.vertices < len(points)]], hull.equations
    pixels = _count_inside(faces, corners.min(axis=0), corners.max(axis=0))
    normals = np.concatenate([faces[:, :3], _across_edges(hull)])
    span, width = _calipers(corners, np.array([0, len(corners)]), normals, np.array([0, len(normals)]), metric)
    return pixels, span[0], width[0]


def _across_edges(hull: "ConvexHull") -> np.ndarray:
    """The unit normals of planes that touch the hull at two opposite edges. A tetrahedron is thinnest between such.

    Only the longest edges are tried, since between short ones the faces' normals come as near.
    """
    face, side = np.nonzero(hull.neighbors > np.arange(len(hull.neighbors))[:, None])
    edges = hull.points[hull.simplices[face, side - 1]] - hull.points[hull.simplices[face, side - 2]]
    longest = np.argsort(np.square(edges).sum(axis=1), kind="stable")[-_MOST_EDGES:]
    edges, left, right = edges[longest], face[longest], hull.neighbors[face, side][longest]
    # A plane through edge i and along edge j misses the hull if j rises from one of i's faces and dips below the other.
    misses = (hull.equations[left, :3] @ edges.T) * (hull.equations[right, :3] @ edges.T) < -_TOLERANCE
    one, other = np.nonzero(np.triu(misses & misses.T))
    normals = np.cross(edges[one], edges[other])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _calipers(
    corners: np.ndarray, bounds: np.ndarray, normals: np.ndarray, normal_bounds: np.ndarray, metrics: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each hull's span, and its least width across one of its sides, whose unit `normals` are in pixels."""
    placed = (metrics @ corners[..., None])[..., 0]
    stretched = (normals[:, None] @ np.linalg.inv(metrics))[:, 0]
    spans, widths = np.empty(len(bounds) - 1), np.empty(len(normals))
    _spans_and_widths(corners, placed, bounds, np.ascontiguousarray(normals), normal_bounds, spans, widths)
    return spans, np.minimum.reduceat((widths + 1) / np.linalg.norm(stretched, axis=1), normal_bounds[:-1])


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


@kernel
def _spans_and_widths(
    corners: np.ndarray,
    placed: np.ndarray,
    bounds: np.ndarray,
    normals: np.ndarray,
    normal_bounds: np.ndarray,
    spans: np.ndarray,
    widths: np.ndarray,
) -> None:
    # spans[hull] = max |placed[i] − placed[j]|, and widths[side] = max − min of corners · normals[side].
    for hull in range(len(spans)):
        farthest = 0.0
        for i in range(bounds[hull], bounds[hull + 1]):
            for j in range(bounds[hull], i):
                squared = 0.0
                for axis in range(placed.shape[1]):
                    squared += (placed[i, axis] - placed[j, axis]) ** 2
                farthest = max(farthest, squared)
        spans[hull] = np.sqrt(farthest)
        for side in range(normal_bounds[hull], normal_bounds[hull + 1]):
            low, high = np.inf, -np.inf
            for i in range(bounds[hull], bounds[hull + 1]):
                along = 0.0
                for axis in range(corners.shape[1]):
                    along += corners[i, axis] * normals[side, axis]
                low, high = min(low, along), max(high, along)
            widths[side] = high - low


@kernel
def _count_inside(faces: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> int:
    # A point is inside if face · (z, y, x, 1) ≤ 0 for all faces. In each row of the box that leaves one stretch of x.
    count = 0
    for z in range(int(lowest[0]), int(highest[0]) + 1):
        for y in range(int(lowest[1]), int(highest[1]) + 1):
            left, right = lowest[2], highest[2]
            for face in range(len(faces)):
                room, slope = _TOLERANCE - faces[face, 0] * z - faces[face, 1] * y - faces[face, 3], faces[face, 2]
                if slope > 0:
                    right = min(right, np.floor(room / slope))
                elif slope < 0:
                    left = max(left, np.ceil(room / slope))
                elif room < 0:
                    right = -np.inf
                if left > right:
                    break
            else:
                count += int(right - left) + 1
    return count
