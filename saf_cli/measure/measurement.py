"""Measure the objects of an image: a table with a row for each, and each label's count and sizes.

The command and Python both call `find_objects` and then `measure`, on labels from any source.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.objects import ObjectMap
from saf_cli.measure.pieces import Labelled, padded
from saf_cli.measure.populations import FieldOfView, Population, population, statistics
from saf_cli.measure.shapes import INTENSITIES, MEASURES, PixelSums, ShapeDescriptors, shifted
from saf_cli.measure.tables import Channels, Condition, Table, label_columns, repeated

if TYPE_CHECKING:
    from saf_cli.measure.relations import Growth, Parents

_BYTES_AT_ONCE, _OBJECT_BYTES, _CHANNEL_BYTES = 12_000_000, 1000, 100
_LEAST_GAP = 3  # excluded pixels in a line; fewer, as of a dead pixel, cannot hide a part of an object


@dataclass(frozen=True)
class Extras:
    """What `saf measure` adds: --within, --grow, --skeleton, the mean linear intercept, and --keep."""

    parents: "Parents | None" = None
    growth: "Growth | None" = None
    skeleton: bool = False
    intercept: bool = False
    keep: tuple[Condition, ...] = ()


@dataclass(frozen=True)
class Measurement:
    """The objects that are kept, and their `cells`. With many, the `table`'s measures are scratch arrays of the image.
    `statistics` are a summary's. `further` has the tables "within" and "directions", if they were asked for."""

    found: ObjectMap
    table: Table
    populations: dict[int, Population]
    statistics: dict[str, Any]
    cells: ObjectMap | None = None
    further: dict[str, Table] = field(default_factory=dict)


def measure(
    image: Labelled,
    found: ObjectMap,
    geometry: Geometry,
    legend: Legend,
    count: int,
    channels: Channels,
    extras: Extras,
) -> Measurement:
    """`legend` names the first `count` labels."""
    if extras != Extras():
        from saf_cli.measure import relations, skeletons  # their libraries are slow to import

    # A row for each object.
    view, area, beside_excluded, cut_by_mask = _exclusions(image, found, geometry)
    table = {"object": np.arange(1, len(cut_by_mask) + 1), **label_columns(found.pieces.labels, legend, count)}
    table |= _measures(image, found, geometry, channels, beside_excluded)
    cells = None
    parents, directions = np.zeros((2, len(cut_by_mask)), int)
    if extras.parents:
        parents = relations.find_parents(image, found, extras.parents)
        table |= extras.parents.columns(parents)
    if extras.growth:
        cells = relations.grow_cells(image, found, extras.growth, geometry)
        table |= relations.cell_columns(image, found, cells, geometry, channels)
    if extras.skeleton:
        columns, directions = skeletons.measure_skeletons(found, geometry, table)
        table |= columns
    if extras.keep:
        kept = np.all([condition.holds(table, len(parents)) for condition in extras.keep], axis=0)
        table = {heading: column[(slice(0, len(kept)),)][kept] for heading, column in table.items()}
        found, cells, table["object"] = found.only(kept), cells and cells.only(kept), np.arange(1, kept.sum() + 1)
        cut_by_mask, parents, directions = cut_by_mask[kept], parents[kept], directions[kept]

    # The totals of each label.
    pieces, counted, totals, further = found.pieces, {}, dict[str, np.ndarray](), {}
    diameters = table["equivalent_diameter"][(slice(0, len(parents)),)]
    for label in found.of:
        own = pieces.labels == label
        chosen = slice(None) if own.all() else own  # a slice copies nothing
        counted[label] = population(pieces.take(chosen), diameters[chosen], cut_by_mask[chosen], view)
    if extras.intercept:
        totals |= skeletons.intercepts(image, found, geometry, count)
    if extras.parents:
        children = np.zeros((len(extras.parents.regions.pieces.pixels) + 1, count + 1), int)
        np.add.at(children, (parents, pieces.labels), 1)
        further["within"] = relations.parent_table(image, extras.parents, children[1:, 1:], geometry, legend, count)
        totals["parents"] = np.full(count + 1, len(children) - 1)
        totals["per_parent"] = children[1:].sum(axis=0) / (len(children) - 1 or np.nan)
    if extras.skeleton:
        lengths = np.zeros((count + 1, len(skeletons.DIRECTIONS)))
        np.add.at(lengths, pieces.labels, directions)
        totals |= {"length": lengths.sum(axis=1), "length_density": lengths.sum(axis=1) / (area or np.nan)}
        labels = np.array(found.of, int).repeat(len(skeletons.DIRECTIONS))
        angles = {"direction": np.tile(skeletons.DIRECTIONS, len(found.of)), "length": lengths[list(found.of)].ravel()}
        unit = {"length_unit": repeated(geometry.length_unit, len(labels))}
        further["directions"] = label_columns(labels, legend, count) | angles | unit
    return Measurement(found, table, counted, statistics(counted, count, area, geometry, **totals), cells, further)


def _measures(image: Labelled, found: ObjectMap, geometry: Geometry, channels: Channels, at_mask: np.ndarray) -> Table:
    """Objects are measured some thousands at a time, to bound the memory. Those `at_mask` touch an excluded pixel."""
    table, total = Table(), len(found.pieces.pixels)
    at_once = max(_BYTES_AT_ONCE // (_OBJECT_BYTES + _CHANNEL_BYTES * channels.count), 1)
    for start in range(0, total or 1, at_once):
        rows = slice(start, min(start + at_once, total))
        sums = PixelSums(image, found, rows, geometry, channels.count)
        for heading, column in _columns(sums, channels, sums.pieces.at_border(image.shape) | at_mask[rows]).items():
            if isinstance(column, str):
                table[heading] = repeated(column, total)
            elif total <= at_once:
                table[heading] = column
            else:
                if not start:
                    table[heading] = image.scratch((total,), column.dtype)
                table[heading][(rows,)] = column
    return table if found.given_ids is None else table | {"instance": found.given_ids}


def _columns(sums: PixelSums, channels: Channels, touches_border: np.ndarray) -> Table:
    """Scripts rely on the order, so add at the end. A text stands for all rows."""
    geometry, ndim, shapes = sums.geometry, sums.geometry.ndim, ShapeDescriptors(sums)
    coordinates = zip(geometry.world_axes, geometry.to_world(sums.centroids).T, strict=False)
    world = [(f"world_{axis}", column) for axis, column in coordinates]
    table = {
        "pixels": sums.pieces.pixels,
        "area": sums.areas,
        "unit": geometry.area_unit,
        "equivalent_diameter": (2 * ndim * sums.areas / math.pi) ** (1 / ndim),
        "length_unit": geometry.length_unit,
        **{f"centroid_{axis}": column for axis, column in zip("zyx"[-ndim:], sums.centroids.T, strict=True)},
        **dict(world[:ndim]),
        "world_unit": "px" if geometry.affine is None else geometry.world_unit or "",
        **channels.columns("mean", channels.by_place, INTENSITIES["mean"](sums)),
        "touches_border": touches_border,
        **dict(world[ndim:]),
        **{one.heading: one.of(shapes) for one in MEASURES if ndim in one.ndims},
    }
    for heading, intensity in INTENSITIES.items():
        table |= channels.columns(heading, channels.by_name, intensity(sums))
    return table


def _exclusions(
    image: Labelled, found: ObjectMap, geometry: Geometry
) -> tuple[FieldOfView, float, np.ndarray, np.ndarray]:
    """The field of view and its area; which objects share a side with an excluded pixel, and which with a real gap."""
    view, area, ndim = FieldOfView(image.shape), 0.0, len(image.shape)
    beside, cut = np.zeros((2, len(found.pieces.pixels) + 1), bool)
    margins, sides = np.full(ndim, _LEAST_GAP), np.eye(ndim, dtype=int)
    for box in image.boxes:
        excluded = padded(lambda box: image.labels(box) == 0, box, margins, image.shape)
        area += float(geometry.areas_in(box).sum(where=~shifted(excluded, margins, box)))
        if not excluded.any():
            continue
        gaps, ids = np.zeros_like(excluded), found.at(box)
        for axis in range(ndim):
            gaps |= ndimage.maximum_filter1d(ndimage.minimum_filter1d(excluded, _LEAST_GAP, axis), _LEAST_GAP, axis)
        view.hide(box, shifted(gaps, margins, box))
        for marks, hidden in ((beside, excluded), (cut, gaps)):
            marks[ids[np.any([shifted(hidden, margins + side, box) for side in (*sides, *-sides)], axis=0)]] = True
    return view, float(f"{area:.12g}"), beside[1:], cut[1:]
