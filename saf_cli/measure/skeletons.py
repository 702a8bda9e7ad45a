"""Lengths: the centre lines of fibres, cracks, vessels and roots, and the mean linear intercept of grains.

Thinning gives a chain of pixels, which is up to 8% longer than the line that it follows, and has a spur at each bump
of the outline. So spurs are cut off, each branch is smoothed, and its free ends are drawn out to the outline.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

from saf_cli.measure.geometry import Geometry
from saf_cli.measure.objects import ObjectMap
from saf_cli.measure.pieces import Labelled, Read, as_box, corner, tiles_of, widened, within
from saf_cli.measure.tables import Table
from saf_cli.picture import Box

DIRECTIONS = np.arange(-80, 91, 10)  # the middles of the histogram's bins, in degrees as the column `orientation`
_TILE_SIDE = {2: 256, 3: 96}
_SPUR = 2.5  # a branch that ends within so many radii of its fork is a bump of the outline
_SMOOTHING = {2: 1.0, 3: 1.5}  # pixels along a branch; more would cut the corners of real bends
_CHORD = 4  # pixels to either side, over which a direction is taken


def measure_skeletons(found: ObjectMap, geometry: Geometry, table: Table) -> tuple[Table, np.ndarray]:
    """The new columns, and each object's length in each of the `DIRECTIONS`. `table` has the objects' shapes."""
    count, pieces = len(found.pieces.pixels), found.pieces
    areas, lengths, angles = (np.array(table[key][(slice(0, count),)]) for key in ("area", "feret_max", "orientation"))
    branches, tortuosity, directions = np.ones(count, int), np.ones(count), np.zeros((count, len(DIRECTIONS)))
    for row, metric in enumerate(geometry.metric(pieces.starts)):
        inside = partial(_is_object, found, row + 1)
        lines, links = _centre_lines(inside, as_box(pieces.starts[row], pieces.stops[row]), metric)
        if not lines:  # a blob is as long as it is across
            directions[row] = _histogram(angles[row : row + 1], lengths[row : row + 1])
            continue
        chords = sum(math.dist(line[0], line[-1]) for line in lines)
        lengths[row], branches[row] = sum(_steps(line).sum() for line in lines), max(len(lines) - links, 1)
        tortuosity[row] = lengths[row] / chords if chords else np.nan
        directions[row] = sum(_histogram(_angles(line), _steps(line)) for line in lines)
    widths = areas / lengths if geometry.ndim == 2 else 2 * np.sqrt(areas / lengths / math.pi)
    return {"length": lengths, "width": widths, "branches": branches, "tortuosity": tortuosity}, directions


def _is_object(found: ObjectMap, number: int, box: Box) -> np.ndarray:
    return found.at(box) == number


def _steps(line: np.ndarray) -> np.ndarray:
    return np.linalg.norm(line[1:] - line[:-1], axis=1)


def _angles(line: np.ndarray) -> np.ndarray:
    """Of each step, as seen along Z."""
    at = np.arange(len(line) - 1)
    down, right = (line.take(at + 1 + _CHORD, 0, mode="clip") - line.take(at - _CHORD, 0, mode="clip")).T[-2:]
    return np.degrees(np.arctan2(-down, right))


def _histogram(angles: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.bincount(np.rint((angles - DIRECTIONS[0]) / 10).astype(int) % len(DIRECTIONS), lengths, len(DIRECTIONS))


def _centre_lines(inside: Read, box: Box, metric: np.ndarray) -> tuple[list[np.ndarray], int]:
    """The branches of the object in this box, in real units; and how many only link two forks of one crossing."""
    sides = np.linalg.norm(metric, axis=0)
    points, radii = _thinned(inside, box, sides)
    near, places = _neighbours(points), points @ metric.T
    for _ in range(2):  # a spur may itself be forked
        side_branches = [path for path in _paths(near) if len(near[path[0]]) == 1 and len(near[path[-1]]) > 2]
        for path in side_branches:
            if _steps(places[path]).sum() + radii[path[0]] < _SPUR * radii[path[-1]]:
                for one, other in itertools.pairwise(path):
                    near[one].remove(other)
                    near[other].remove(one)
    paths, lines, links = list(_paths(near)), [], 0
    if sum(_steps(places[path]).sum() for path in paths) <= radii.max(initial=0):
        return [], 0
    for path in paths:
        radius, free = float(np.median(radii[path]) / sides.min()), [len(near[path[end]]) == 1 for end in (0, -1)]
        # Thinning bends a free end towards a corner, so that stretch is drawn anew.
        trim = min(math.ceil(radius), (len(path) - 2) // 3)
        kept = points[path[trim if free[0] else 0 : len(path) - trim if free[1] else None]]
        line = _smoothed(kept, max(_SMOOTHING[len(box)] * sides.max() / sides.min(), radius / 2))
        for is_free, last in zip(free, points[[path[0], path[-1]]], strict=True):
            line = line[::-1]
            if is_free:
                line = np.vstack([line, _tip(inside, box, line, last, radius)])
        lines.append(line @ metric.T)
        links += not any(free) and _steps(lines[-1]).sum() < radii[path[0]] + radii[path[-1]]
    return lines, links


def _thinned(inside: Read, box: Box, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the skeleton, and their distances from the outline. A large object is thinned in tiles, whose
    margins are wider than thinning reaches."""
    points, radii, shape = [], [], [part.stop for part in box]
    for tile in tiles_of(box, _TILE_SIDE[len(box)]):
        if not inside(tile).any():
            continue
        for margin in (2**power for power in itertools.count(4)):
            wide = widened(tile, [margin] * len(box), shape)
            outer = as_box(np.maximum(corner(wide), corner(box)), [part.stop for part in wide])
            mask = np.pad(inside(outer), 1)
            depths = ndimage.distance_transform_edt(mask, sides)
            if outer == box or 3 * depths.max() / sides.min() <= margin:
                break
        unpadded, own = (slice(1, -1),) * len(box), within(tile, outer)
        skeleton = skeletonize(mask)[unpadded][own]
        points.append(np.argwhere(skeleton) + corner(tile))
        radii.append(depths[unpadded][own][skeleton])
    return np.concatenate(points), np.concatenate(radii)


def _neighbours(points: np.ndarray) -> list[set[int]]:
    """Those of each pixel. Short steps go first, and no step closes a triangle."""
    pairs = KDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    near = [set[int]() for _ in points]
    for one, other in pairs[np.lexsort((*pairs.T, np.abs(np.diff(points[pairs], axis=1)).sum(axis=(1, 2))))].tolist():
        if near[one].isdisjoint(near[other]):
            near[one].add(other)
            near[other].add(one)
    return near


def _paths(near: list[set[int]]) -> Iterator[list[int]]:
    """The chains between ends and forks, and then the rings. One that has a free end begins there."""
    seen = set[tuple[int, int]]()
    for start in sorted(range(len(near)), key=lambda point: (len(near[point]) == 2, len(near[point]))):
        for second in sorted(near[start]):
            if (start, second) not in seen:
                path = [start, second]
                while len(near[path[-1]]) == 2 and path[-1] != start:
                    path += near[path[-1]] - {path[-2]}
                seen.update(itertools.pairwise(path), itertools.pairwise(reversed(path)))
                yield path


def _smoothed(points: np.ndarray, sigma: float) -> np.ndarray:
    """The ends stay in place."""
    reach = math.ceil(4 * sigma)
    longer = np.pad(points.astype(float), ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(longer, sigma, axis=0)[reach:-reach]


def _tip(inside: Read, box: Box, line: np.ndarray, last: np.ndarray, radius: float) -> np.ndarray:
    """Where the line, drawn on straight, leaves the object. It gets at least as far as the skeleton's `last` pixel."""
    heading = line[-1] - line[max(len(line) - 1 - round(2 * radius + _CHORD), 0)]
    heading /= np.linalg.norm(heading) or 1
    distances = np.arange(0.125, 6 * radius + 6, 0.25)
    ray = np.rint(line[-1] + distances[:, None] * heading).astype(int)
    ray = ray[((ray >= corner(box)) & (ray < [part.stop for part in box])).all(axis=1)]
    hits = inside(as_box(ray.min(axis=0), ray.max(axis=0) + 1))[*(ray - ray.min(axis=0)).T] if len(ray) else []
    return line[-1] + heading * max(0.25 * np.append(hits, False).argmin(), (last - line[-1]) @ heading + 0.5)


def intercepts(image: Labelled, found: ObjectMap, geometry: Geometry, count: int) -> dict[str, np.ndarray]:
    """The mean length of the chords that lines along each axis cut from a label's objects, and that of all these
    lines together (Heyn's method, ASTM E112). A chord that the border or a mask cuts counts half. Label 0 is first."""
    ndim, label_of = len(image.shape), np.append(0, found.pieces.labels).astype(np.intp)
    ends = np.zeros((ndim, count + 1))
    for box in image.boxes:
        outer = tuple(slice(max(part.start - 1, 0), part.stop) for part in box)
        ids, valid, own = found.at(outer), image.labels(outer) > 0, within(box, outer)
        for axis in range(ndim):
            before, after = ((*own[:axis], part, *own[axis + 1 :]) for part in (slice(-1), slice(1, None)))
            crossed = (ids[before] != ids[after]) & valid[before] & valid[after]
            for side in (before, after):
                ends[axis] += np.bincount(label_of[ids[side][crossed]], minlength=count + 1)
    sides = np.linalg.norm(geometry.metric(np.array([image.shape]) / 2)[0], axis=0)
    with np.errstate(all="ignore"):
        chords = ends / 2 / (np.bincount(label_of[1:], found.pieces.pixels, count + 1) * sides[:, None])  # per length
        along = {f"intercept_{axis}": 1 / row for axis, row in zip("zyx"[-ndim:], chords, strict=True)}
        return {"intercept": 1 / chords.mean(axis=0), **along}
