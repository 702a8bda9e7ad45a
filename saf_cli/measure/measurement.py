"""Measure the objects of an image: a table with a row for each, and each label's count and sizes.

The command and Python both call `find_objects` and then `measure`, on labels from any source.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.objects import Objects
from saf_cli.measure.pieces import Labelled, padded
from saf_cli.measure.populations import FieldOfView, Population, population, statistics
from saf_cli.measure.shapes import INTENSITIES, MEASURES, Shapes, Survey, shifted
from saf_cli.measure.tables import Channels, Table, label_columns, repeated

_BYTES_AT_ONCE, _OBJECT_BYTES, _CHANNEL_BYTES = 12_000_000, 1000, 100
_LEAST_GAP = 3  # excluded pixels in a line; fewer, as of a dead pixel, cannot hide a part of an object


@dataclass(frozen=True)
class Measurement:
    """With many objects, the `table`'s measures are scratch arrays of the image. `statistics` are a summary's."""

    table: Table
    populations: dict[int, Population]
    statistics: dict[str, Any]


def measure(
    image: Labelled, found: Objects, geometry: Geometry, legend: Legend, count: int, channels: Channels
) -> Measurement:
    """`legend` names the first `count` labels. Objects are measured some thousands at a time, to bound the memory."""
    pieces, total = found.pieces, len(found.pieces.pixels)
    field, area, beside_excluded, cut_by_mask = _exclusions(image, found, geometry)
    table = {"object": np.arange(1, total + 1), **label_columns(pieces.labels, legend, count)}
    at_once = max(_BYTES_AT_ONCE // (_OBJECT_BYTES + _CHANNEL_BYTES * channels.count), 1)
    for start in range(0, total or 1, at_once):
        rows = slice(start, min(start + at_once, total))
        survey = Survey(image, found, rows, geometry, channels.count)
        touching = ((survey.pieces.starts == 0) | (survey.pieces.stops == image.shape)).any(axis=1)
        for heading, column in _columns(survey, channels, touching | beside_excluded[rows]).items():
            if isinstance(column, str):
                table[heading] = repeated(column, total)
            elif total <= at_once:
                table[heading] = column
            else:
                if not start:
                    table[heading] = image.scratch((total,), column.dtype)
                table[heading][(rows,)] = column
    diameters, counted = table["equivalent_diameter"][(slice(0, total),)], {}
    for label in found.of:
        own = pieces.labels == label
        chosen = slice(None) if own.all() else own  # a slice copies nothing
        counted[label] = population(pieces.take(chosen), diameters[chosen], cut_by_mask[chosen], field)
    return Measurement(table, counted, statistics(counted, count, area, geometry))


def _columns(survey: Survey, channels: Channels, touches_border: np.ndarray) -> Table:
    """Scripts rely on the order, so add at the end. A text stands for all rows."""
    geometry, ndim, shapes = survey.geometry, survey.geometry.ndim, Shapes(survey)
    coordinates = zip(geometry.world_axes, geometry.to_world(survey.centroids).T, strict=False)
    world = [(f"world_{axis}", column) for axis, column in coordinates]
    table = {
        "pixels": survey.pieces.pixels,
        "area": survey.areas,
        "unit": geometry.area_unit,
        "equivalent_diameter": (2 * ndim * survey.areas / math.pi) ** (1 / ndim),
        "length_unit": geometry.length_unit,
        **{f"centroid_{axis}": column for axis, column in zip("zyx"[-ndim:], survey.centroids.T, strict=True)},
        **dict(world[:ndim]),
        "world_unit": "px" if geometry.affine is None else geometry.world_unit or "",
        **channels.columns("mean", channels.by_place, INTENSITIES["mean"](survey)),
        "touches_border": touches_border,
        **dict(world[ndim:]),
        **{one.heading: one.of(shapes) for one in MEASURES if ndim in one.ndims},
    }
    for heading, intensity in INTENSITIES.items():
        table |= channels.columns(heading, channels.by_name, intensity(survey))
    return table


def _exclusions(
    image: Labelled, found: Objects, geometry: Geometry
) -> tuple[FieldOfView, float, np.ndarray, np.ndarray]:
    """The field of view and its area; which objects share a side with an excluded pixel, and which with a real gap."""
    field, area, ndim = FieldOfView(image.shape), 0.0, len(image.shape)
    beside, cut = np.zeros((2, len(found.pieces.pixels) + 1), bool)
    margins, sides = np.full(ndim, _LEAST_GAP), np.eye(ndim, dtype=int)
    for box in image.boxes:
        excluded = padded(lambda box: image.labels(box) == 0, box, margins, image.shape)
        area += float(geometry.areas_in(box).sum(where=~shifted(excluded, margins, box)))
        if not excluded.any():
            continue
        gaps, ids = np.zeros_like(excluded), found.numbers[found.ids[box]]
        for axis in range(ndim):
            gaps |= ndimage.maximum_filter1d(ndimage.minimum_filter1d(excluded, _LEAST_GAP, axis), _LEAST_GAP, axis)
        field.hide(box, shifted(gaps, margins, box))
        for marks, hidden in ((beside, excluded), (cut, gaps)):
            marks[ids[np.any([shifted(hidden, margins + side, box) for side in (*sides, *-sides)], axis=0)]] = True
    return field, float(f"{area:.12g}"), beside[1:], cut[1:]
