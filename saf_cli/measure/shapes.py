"""The measures of an object's size and shape. Each is a row of `MEASURES`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from saf_cli.measure.crofton import boundary_sizes
from saf_cli.measure.hulls import measure_hulls
from saf_cli.measure.survey import Survey


class Shapes:
    """What the measures share, with a row for each object. Lengths are in the geometry's unit, and columns that stand
    for the image's axes are (y, x) or (z, y, x).

    `axes` are those of the ellipse with the same second moments, shortest first, and `direction` is the longest's.
    `sides` are a pixel's. `box` has the distances between the bounding box's opposite sides.
    """

    def __init__(self, survey: Survey) -> None:
        self.parts, self.areas, geometry = survey.parts, survey.areas, survey.geometry
        metrics = geometry.metric(survey.centroids if geometry.on_globe else np.zeros((1, geometry.ndim)))
        self.sides = np.linalg.norm(metrics, axis=1)
        self.box = (self.parts.stops - self.parts.starts) / np.linalg.norm(np.linalg.inv(metrics), axis=2)
        self.boundary = boundary_sizes(survey.exits, survey.steps, metrics)
        self.hulls = measure_hulls(survey.corners, metrics)
        # Rounding keeps the noise of the sums from tilting an object that lies along an axis.
        spread = (survey.moments / self.parts.pixels).T.round(9)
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


def _orientation(shapes: Shapes) -> np.ndarray:
    down, right = shapes.direction.T[-2:]
    return np.degrees(np.arctan2(0 - down, np.abs(right)))


def _circularity(shapes: Shapes) -> np.ndarray:
    return (4 * math.pi * shapes.areas / shapes.boundary**2).clip(max=1)


def _sphericity(shapes: Shapes) -> np.ndarray:
    return (np.cbrt(36 * math.pi * shapes.areas**2) / shapes.boundary).clip(max=1)


def _largest_feret(shapes: Shapes) -> np.ndarray:
    """Between the farthest centres, plus a pixel. A coarse voxel counts in full only along its own axis."""
    return np.maximum(shapes.hulls.span + shapes.sides.min(axis=1), shapes.box.max(axis=1))


class Measure(NamedTuple):
    """A column of the table of objects, in images with these numbers of axes."""

    heading: str
    of: Callable[[Shapes], np.ndarray]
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
    Measure("circularity", _circularity, PLANE),
    Measure("sphericity", _sphericity, VOLUME),
    Measure("solidity", lambda shapes: shapes.parts.pixels / shapes.hulls.pixels),
    Measure("feret_max", _largest_feret),
    Measure("feret_min", lambda shapes: np.minimum(shapes.hulls.width, shapes.box.min(axis=1))),
    Measure("bbox_z", lambda shapes: shapes.parts.starts[:, 0], VOLUME),
    Measure("bbox_y", lambda shapes: shapes.parts.starts[:, -2]),
    Measure("bbox_x", lambda shapes: shapes.parts.starts[:, -1]),
    Measure("bbox_depth", lambda shapes: shapes.box[:, 0], VOLUME),
    Measure("bbox_height", lambda shapes: shapes.box[:, -2]),
    Measure("bbox_width", lambda shapes: shapes.box[:, -1]),
)

# Those of each channel. They have a row for each channel, and a column for each object.
INTENSITIES: dict[str, Callable[[Survey], np.ndarray]] = {
    "mean": lambda survey: survey.means,
    "min": lambda survey: survey.least,
    "max": lambda survey: survey.greatest,
    "std": lambda survey: np.sqrt(survey.squares / survey.parts.pixels) * (survey.greatest > survey.least),
    "sum": lambda survey: survey.parts.values.T,
}
