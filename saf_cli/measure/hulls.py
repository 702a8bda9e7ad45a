"""Convex hulls of the objects' pixel centres, and what is measured on them.

Points are rows of (object, y, x) or (object, z, y, x), with objects from 0. The kernel takes whole numbers (z, y, x)
held as floats, so every test is exact. A face is three points' numbers, and its plane is (normal, offset) with the
normal outwards. Qhull takes ten times as long on the small sets that objects are, and refuses flat ones.
"""

from typing import NamedTuple

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine

Vector = tuple[float, float, float]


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
    _measure_polyhedra(places, bounds + 3 * np.arange(count + 1), in_space(metrics), in_space(inverses), work, results)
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


@subroutine
def _between(points: np.ndarray, start: int, end: int) -> Vector:
    return points[end, 0] - points[start, 0], points[end, 1] - points[start, 1], points[end, 2] - points[start, 2]


@subroutine
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _dot(rows: np.ndarray, row: int, vector: Vector) -> float:
    return rows[row, 0] * vector[0] + rows[row, 1] * vector[1] + rows[row, 2] * vector[2]


@subroutine
def _row(rows: np.ndarray, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@subroutine
def _set_face(points: np.ndarray, faces: np.ndarray, planes: np.ndarray, face: int, a: int, b: int, c: int) -> None:
    normal = _cross(_between(points, a, b), _between(points, a, c))
    faces[face, 0], faces[face, 1], faces[face, 2] = a, b, c
    planes[face, 0], planes[face, 1], planes[face, 2] = normal
    planes[face, 3] = _dot(points, a, normal)


@subroutine
def _add_point(points: np.ndarray, new: int, faces: np.ndarray, planes: np.ndarray, count: int, rim: np.ndarray) -> int:
    """Remove the faces that the point sees, and join it to the rim of the hole. Returns the new number of faces."""
    edges = 0
    for face in range(count - 1, -1, -1):
        if _dot(planes, face, _row(points, new)) <= planes[face, 3]:
            continue
        for corner in range(3):
            start, end = faces[face, corner - 1], faces[face, corner]
            for edge in range(edges):
                if rim[edge, 0] == end and rim[edge, 1] == start:  # it lies between two removed faces
                    edges -= 1
                    rim[edge, 0], rim[edge, 1] = rim[edges, 0], rim[edges, 1]
                    break
            else:
                rim[edges, 0], rim[edges, 1] = start, end
                edges += 1
        count -= 1
        _set_face(points, faces, planes, face, faces[count, 0], faces[count, 1], faces[count, 2])
    for edge in range(edges):
        _set_face(points, faces, planes, count + edge, rim[edge, 0], rim[edge, 1], new)
    return count + edges


@subroutine
def _wrap(points: np.ndarray, faces: np.ndarray, planes: np.ndarray, rim: np.ndarray) -> tuple[int, int]:
    """Build the hull point by point. Returns the number of faces, and of the spare points that a flat set needed."""
    own, second, third, fourth = len(points) - 3, 1, 1, 1
    while _between(points, 0, second) == (0, 0, 0):
        second += 1
    while _cross(_between(points, 0, second), _between(points, 0, third)) == (0, 0, 0):
        third += 1
    _set_face(points, faces, planes, 0, 0, second, third)
    _set_face(points, faces, planes, 1, 0, third, second)
    while _dot(planes, 0, _between(points, 0, fourth)) == 0:
        fourth += 1
    for spare in range(fourth, own + 3 if fourth >= own else 0):  # the lowest adds no grid point but itself
        if 0 < abs(planes[0, spare - own]) < abs(planes[0, fourth - own]):
            fourth = spare
    count = 2
    for new in range(own):  # the first is a corner already, and its turn goes to the fourth
        count = _add_point(points, new if new else fourth, faces, planes, count, rim)
    return count, (second >= own) + (third >= own) + (fourth >= own)


@subroutine
def _count_inside(points: np.ndarray, faces: np.ndarray, planes: np.ndarray, listed: np.ndarray) -> int:
    """Each face that meets a slice bounds the stretch of x that the hull holds of its rows."""
    count = 0
    for z in range(int(min(points[:, 0])), int(max(points[:, 0])) + 1):
        meeting = 0
        for face in range(len(faces)):
            a, b, c = points[faces[face, 0], 0], points[faces[face, 1], 0], points[faces[face, 2], 0]
            if min(a, b, c) <= z <= max(a, b, c):
                listed[meeting] = face
                meeting += 1
        if not meeting:  # the slice of a spare point that was not needed
            continue
        for y in range(int(min(points[:, 1])), int(max(points[:, 1])) + 1):
            left, right = -np.inf, np.inf
            for face in listed[:meeting]:
                room, slope = planes[face, 3] - planes[face, 0] * z - planes[face, 1] * y, planes[face, 2]
                if slope > 0:
                    right = min(right, np.floor(room / slope))
                elif slope < 0:
                    left = max(left, np.ceil(room / slope))
                if left > right or (slope == 0 and room < 0):
                    break
            else:
                count += int(right - left) + 1
    return count


@subroutine
def _length(matrix: np.ndarray, vector: Vector) -> float:
    return np.sqrt(_dot(matrix, 0, vector) ** 2 + _dot(matrix, 1, vector) ** 2 + _dot(matrix, 2, vector) ** 2)


@subroutine
def _width(points: np.ndarray, corners: np.ndarray, normal: Vector, inverse: np.ndarray) -> float:
    """Between the two planes with this normal that touch the hull, plus one pixel. In an image, z is ignored."""
    low, high = np.inf, -np.inf
    for corner in corners:
        along = _dot(points, corner, normal)
        low, high = min(low, along), max(high, along)
    pixel = np.sqrt((normal[0] ** 2 if inverse[0, 0] else 0.0) + normal[1] ** 2 + normal[2] ** 2)
    return (high - low + pixel) / _length(inverse, normal) if pixel else np.inf


@subroutine
def _list_corners(faces: np.ndarray, listed: np.ndarray) -> int:
    """The points that the faces use, but for the spare ones. `listed` has room for all. Returns their number."""
    listed[:] = 0
    for point in faces.flat:
        listed[point] = 1
    count = 0
    for point in range(len(listed) - 3):
        if listed[point]:
            listed[count] = point
            count += 1
    return count


@subroutine
def _list_edges(faces: np.ndarray, edges: np.ndarray) -> int:
    """Each edge as its two ends and its two faces. Returns their number."""
    count = 0
    for face in range(len(faces)):
        for corner in range(3):
            start, end = faces[face, corner - 1], faces[face, corner]
            for other in range(face):
                for at in range(3):
                    if faces[other, at - 1] == end and faces[other, at] == start:
                        edges[count, 0], edges[count, 1], edges[count, 2], edges[count, 3] = start, end, face, other
                        count += 1
    return count


@subroutine
def _clears(planes: np.ndarray, edges: np.ndarray, edge: int, direction: Vector) -> bool:
    """Whether a plane through the edge and along the direction touches the hull only at that edge."""
    return _dot(planes, edges[edge, 2], direction) * _dot(planes, edges[edge, 3], direction) < 0


@kernel
def _measure_polyhedra(
    points: np.ndarray,
    bounds: np.ndarray,
    metrics: np.ndarray,
    inverses: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    results: np.ndarray,
) -> None:
    """Fill a row of `results` for each set: the grid points in its hull, its greatest length, and its least width.

    A set ends with three spare points, one step from its first along each axis. `inverses` are the transposed inverses
    of the `metrics`. `work` has room for the faces, planes and edges of the largest set, and for a list.
    """
    faces, planes, edges, listed = work
    for row in range(len(results)):
        own, metric, inverse = points[bounds[row] : bounds[row + 1]], metrics[row], inverses[row]
        count, spare = _wrap(own, faces, planes, edges)
        corners = listed[: _list_corners(faces[:count], listed[: len(own)])]
        span, width = 0.0, np.inf
        for at, corner in enumerate(corners):
            for other in corners[:at]:
                span = max(span, _length(metric, _between(own, corner, other)))
        # A hull is thinnest across a face, or, like a tetrahedron, between two edges.
        for face in range(count):
            width = min(width, _width(own, corners, _row(planes, face), inverse))
        for edge in range(0 if spare else _list_edges(faces[:count], edges)):
            along = _between(own, edges[edge, 0], edges[edge, 1])
            for other in range(edge):
                across = _between(own, edges[other, 0], edges[other, 1])
                if _clears(planes, edges, edge, across) and _clears(planes, edges, other, along):
                    width = min(width, _width(own, corners, _cross(along, across), inverse))
        inside = _count_inside(own, faces[:count], planes, listed) - spare
        results[row, 0], results[row, 1], results[row, 2] = inside, span, width
