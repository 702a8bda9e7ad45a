"""The size, shape and brightness of objects, from one pass over their pixels. Each measure is a row of a table.

Perimeters and surfaces follow Crofton's formula: they are π times, and 4 times, the mean over all directions of the
object's width, or of its shadow's area; a line that enters the object twice counts twice. The lines here run along
steps from pixel to pixel. Unlike a count of the pixels' edges, this does not make a slanted outline longer than it is.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from saf_cli.measure.geometry import Geometry
from saf_cli.measure.hulls import measure_hulls, plane_corners
from saf_cli.measure.objects import ObjectMap
from saf_cli.measure.pieces import Labelled, corner, padded, runs
from saf_cli.picture import Box

_LONGEST_SQUARED = 5  # a knight's move: 8 directions in a plane, and 25 in a volume
_MOST_STRETCH = 16  # bounds the margin that a block needs


class PixelSums:
    """The sums over the pixels of some `rows` of the objects. Each array has an entry for each along its last axis.

    - `areas`: in the geometry's unit.
    - `offsets`, `products`: the sums of the offsets from the box's corner along each axis, and of their products.
    - `totals`, `least`, `greatest`, `squares`: for each channel; the last are of the deviations from the mean.
    - `exits`: for each of the `steps`, from how many pixels it leads out of the object.

    `corners` include those of each object's convex hull.
    """

    def __init__(self, image: Labelled, found: ObjectMap, rows: slice, geometry: Geometry, channels: int) -> None:
        self._image, self._found, self._before, self.geometry = image, found, rows.start, geometry
        self.pieces = pieces = found.pieces.take(rows)
        count, ndim = len(pieces.pixels), len(image.shape)
        self.steps = _line_steps(geometry.metric(np.array([image.shape]) / 2)[0])
        self.areas = np.zeros(count) if geometry.on_globe else pieces.pixels * geometry.pixel_areas(pieces.starts)
        self.offsets, self.products = np.zeros((ndim, count)), np.zeros((ndim, ndim, count))
        self._seen, (self.totals, self.squares) = np.zeros(count), np.zeros((2, channels, count))
        self.least, self.greatest = np.full((channels, count), np.inf), np.full((channels, count), -np.inf)
        self.exits = np.zeros((len(self.steps), count), np.int64)
        low, high = int(pieces.starts[:, 0].min(initial=image.shape[0])), int(pieces.stops[:, 0].max(initial=0))
        boxes = ((slice(max(box[0].start, low), min(box[0].stop, high)), *box[1:]) for box in image.boxes)
        corners = [self._add_block(box) for box in boxes if box[0].start < box[0].stop]
        self.corners = np.concatenate([np.empty((0, ndim + 1), np.int32), *corners])
        self.centroids = pieces.starts + (self.offsets / pieces.pixels).T

    def _add_block(self, box: Box) -> np.ndarray:
        """Returns the corners within this block."""
        margins, count = np.abs(self.steps).max(axis=0), len(self.areas)
        around = padded(self._found.at, box, margins, self._image.shape)
        around = np.where((around > self._before) & (around <= self._before + count), around - self._before, 0)
        ids = shifted(around, margins, box)
        inside = ids > 0
        if not inside.any():
            return np.empty((0, len(box) + 1), np.int32)
        for exits, step in zip(self.exits, self.steps, strict=True):
            exits += np.bincount(ids[(ids != shifted(around, margins + step, box)) & inside] - 1, minlength=count)
        firsts, lengths = runs(ids)
        places = np.unravel_index(firsts, ids.shape)
        kept = inside[places]
        rows, firsts, lengths = ids[places][kept] - 1, np.column_stack(places)[kept] + corner(box), lengths[kept]
        self._add_places(rows, firsts, lengths)
        self._add_values(rows, lengths, self._image.values(box), inside)
        if self.geometry.on_globe:
            np.add.at(self.areas, ids[inside] - 1, self.geometry.areas_in(box)[inside])
        order = np.argsort(rows, kind="stable")
        ends = np.column_stack([rows, firsts]).astype(np.int32)[order].repeat(2, axis=0)
        ends[1::2, -1] += lengths[order] - 1
        return plane_corners(ends)

    def _add_places(self, rows: np.ndarray, firsts: np.ndarray, lengths: np.ndarray) -> None:
        middles = (firsts - self.pieces.starts[rows]).T.astype(float)
        middles[-1] += (lengths - 1) / 2
        for axis, along in enumerate(middles):
            np.add.at(self.offsets[axis], rows, lengths * along)
            for products, other in zip(self.products[axis], middles, strict=True):
                np.add.at(products, rows, lengths * along * other)
        np.add.at(self.products[-1, -1], rows, lengths * (lengths**2 - 1.0) / 12)  # the spread within each run

    def _add_values(self, rows: np.ndarray, lengths: np.ndarray, values: np.ndarray, inside: np.ndarray) -> None:
        """The squares of two blocks add up once the gap between their means is allowed for (Chan et al. 1979)."""
        starts, seen = np.cumsum(lengths) - lengths, self._seen
        pixels = np.bincount(rows, lengths, len(seen))
        for channel in range(len(self.totals)):
            own = values[..., channel][inside].astype(float)
            np.minimum.at(self.least[channel], rows, np.minimum.reduceat(own, starts))
            np.maximum.at(self.greatest[channel], rows, np.maximum.reduceat(own, starts))
            sums = np.bincount(rows, np.add.reduceat(own, starts), len(seen))
            means = sums / np.maximum(pixels, 1)
            gaps = means - self.totals[channel] / np.maximum(seen, 1)
            squares = np.square(own - means[rows].repeat(lengths))
            np.add.at(self.squares[channel], rows, np.add.reduceat(squares, starts))
            self.squares[channel] += np.square(gaps) * seen * pixels / np.maximum(seen + pixels, 1)
            self.totals[channel] += sums
        self._seen += pixels


def shifted(block: np.ndarray, start: np.ndarray, box: Box) -> np.ndarray:
    """The part of `block` that begins at `start`, and is as large as `box`."""
    return block[tuple(slice(at, at + part.stop - part.start) for at, part in zip(start, box, strict=True))]


class ShapeDescriptors:
    """What the measures share, with a row for each object. Lengths are in the geometry's unit, and columns that stand
    for the image's axes are (y, x) or (z, y, x).

    `axes` are those of the ellipse with the same second moments, shortest first, and `direction` is the longest's.
    `sides` are a pixel's. `box` has the distances between the bounding box's opposite sides.
    """

    def __init__(self, sums: PixelSums) -> None:
        self.pieces, self.areas, geometry = sums.pieces, sums.areas, sums.geometry
        metrics = geometry.metric(sums.centroids if geometry.on_globe else np.zeros((1, geometry.ndim)))
        self.sides = np.linalg.norm(metrics, axis=1)
        self.box = (self.pieces.stops - self.pieces.starts) / np.linalg.norm(np.linalg.inv(metrics), axis=2)
        self.boundary = _boundary_sizes(sums.exits, sums.steps, metrics)
        self.hulls = measure_hulls(sums.corners, metrics)
        # Rounding keeps the noise of the sums from tilting an object that lies along an axis.
        means = sums.offsets / self.pieces.pixels
        spread = (sums.products / self.pieces.pixels - means[:, None] * means).T.round(9)
        variances, directions = np.linalg.eigh(metrics @ spread @ metrics.swapaxes(1, 2))
        # A line one pixel wide has no spread across it, and gets that of a pixel.
        variances = np.maximum(variances, np.square(metrics.swapaxes(1, 2) @ directions).sum(axis=1) / 12)
        longest = np.take_along_axis(directions, variances.argmax(axis=1)[:, None, None], axis=2)[..., 0]
        self.axes = 2 * np.sqrt((geometry.ndim + 2) * np.sort(variances, axis=1))
        self.direction = _rightwards(longest)


def _rightwards(directions: np.ndarray) -> np.ndarray:
    """Of the two ways along each line, the one to the right; or else up in the picture; or else to later slices."""
    backwards = np.zeros(len(directions), bool)
    for along, sign in zip(directions.T, (1, -1, 1)[-directions.shape[1] :], strict=True):
        backwards = np.where(along != 0, sign * along < 0, backwards)
    return np.where(backwards[:, None], -directions, directions)


def _orientation(shapes: ShapeDescriptors) -> np.ndarray:
    down, right = shapes.direction.T[-2:]
    return np.degrees(np.arctan2(0 - down, np.abs(right)))


def _largest_feret(shapes: ShapeDescriptors) -> np.ndarray:
    """Between the farthest centres, plus a pixel. A coarse voxel counts in full only along its own axis."""
    return np.maximum(shapes.hulls.span + shapes.sides.min(axis=1), shapes.box.max(axis=1))


class Measure(NamedTuple):
    """A column of the table of objects, in images with these numbers of axes."""

    heading: str
    of: Callable[[ShapeDescriptors], np.ndarray]
    ndims: tuple[int, ...] = (2, 3)


PLANE, VOLUME = (2,), (3,)
MEASURES = (
    Measure("perimeter", lambda shapes: shapes.boundary, PLANE),
    Measure("surface_area", lambda shapes: shapes.boundary, VOLUME),
    Measure("major_axis", lambda shapes: shapes.axes[:, -1]),
    Measure("middle_axis", lambda shapes: shapes.axes[:, 1], VOLUME),
    Measure("minor_axis", lambda shapes: shapes.axes[:, 0]),
    Measure("orientation", _orientation),
    Measure("elevation", lambda shapes: np.degrees(np.arcsin(shapes.direction[:, 0].clip(-1, 1))) + 0, VOLUME),
    Measure("aspect_ratio", lambda shapes: shapes.axes[:, -1] / shapes.axes[:, 0]),
    Measure("circularity", lambda shapes: (4 * math.pi * shapes.areas / shapes.boundary**2).clip(max=1), PLANE),
    Measure("sphericity", lambda one: (np.cbrt(36 * math.pi * one.areas**2) / one.boundary).clip(max=1), VOLUME),
    Measure("solidity", lambda shapes: shapes.pieces.pixels / shapes.hulls.pixels),
    Measure("feret_max", _largest_feret),
    Measure("feret_min", lambda shapes: np.minimum(shapes.hulls.width, shapes.box.min(axis=1))),
    Measure("bbox_z", lambda shapes: shapes.pieces.starts[:, 0].astype(int), VOLUME),
    Measure("bbox_y", lambda shapes: shapes.pieces.starts[:, -2].astype(int)),
    Measure("bbox_x", lambda shapes: shapes.pieces.starts[:, -1].astype(int)),
    Measure("bbox_depth", lambda shapes: shapes.box[:, 0], VOLUME),
    Measure("bbox_height", lambda shapes: shapes.box[:, -2]),
    Measure("bbox_width", lambda shapes: shapes.box[:, -1]),
)

# Those of each channel. They have a row for each channel, and a column for each object.
INTENSITIES: dict[str, Callable[[PixelSums], np.ndarray]] = {
    "mean": lambda sums: sums.totals / sums.pieces.pixels,
    "min": lambda sums: sums.least,
    "max": lambda sums: sums.greatest,
    "std": lambda sums: np.sqrt(sums.squares / sums.pieces.pixels) * (sums.greatest > sums.least),
    "sum": lambda sums: sums.totals,
}


def _line_steps(metric: np.ndarray) -> np.ndarray:
    """A step in pixels for each direction. Along finer axes steps are longer, so that directions are evenly spread."""
    sides = np.linalg.norm(metric, axis=0)
    stretch = np.rint(sides.max() / sides).clip(max=_MOST_STRETCH).astype(int)
    moves = np.array([move for move in itertools.product(range(-2, 3), repeat=len(sides)) if move > (0,) * len(sides)])
    steps = moves[np.square(moves).sum(axis=1) <= _LONGEST_SQUARED] * stretch
    return np.unique(steps // np.gcd.reduce(steps, axis=1, keepdims=True), axis=0)


def _boundary_sizes(exits: np.ndarray, steps: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """Each object's perimeter or surface. `exits` has a row for each step, with how many of an object's pixels that
    step leads out of it. `metrics` has one matrix for each object, or one for all."""
    vectors = steps @ metrics.swapaxes(1, 2)
    lengths = np.linalg.norm(vectors, axis=2)
    line_spacing = np.abs(np.linalg.det(metrics))[:, None] / lengths
    if steps.shape[1] == 2:
        weights = math.pi * _shares_of_circle(vectors)
    else:
        weights = 4 * _shares_of_sphere(vectors[0] / lengths[0, :, None])
    return (exits.T * (weights * line_spacing)).sum(axis=1)


def _shares_of_circle(vectors: np.ndarray) -> np.ndarray:
    """The share of all directions that lie nearest to each vector."""
    angles = np.arctan2(vectors[..., 0], vectors[..., 1]) % math.pi
    order = angles.argsort(axis=1)
    ordered = np.take_along_axis(angles, order, axis=1)
    between = (np.roll(ordered, -1, axis=1) - np.roll(ordered, 1, axis=1)) % math.pi
    return np.take_along_axis(between, order.argsort(axis=1), axis=1) / (2 * math.pi)


def _shares_of_sphere(directions: np.ndarray) -> np.ndarray:
    from scipy.spatial import SphericalVoronoi  # slow to import

    cells = SphericalVoronoi(np.concatenate([directions, -directions]))
    return cells.calculate_areas()[: len(directions)] / (2 * math.pi)
