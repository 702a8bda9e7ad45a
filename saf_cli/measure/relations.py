"""Objects and what lies around them: the parent that holds each, and the cell that is grown from each."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.segmentation import expand_labels, watershed

from saf_cli.errors import SafError
from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.objects import ObjectMap, objects_by_id
from saf_cli.measure.pieces import Labelled, as_box, connect, corner, shared_pixels, tiles_of, widened, within
from saf_cli.measure.tables import Channels, Table, repeated
from saf_cli.messages import flag

_TILE_SIDE = {2: 1024, 3: 128}
_WATERSHED_BYTES = 50  # per pixel
_GLOW, _SURROUNDINGS = 2, 12  # the background is taken between so many pixels from a cell


@dataclass(frozen=True)
class Parents:
    """`names` are by the regions' ids. Any other region is called by its id."""

    regions: ObjectMap
    names: dict[int, str]

    def columns(self, numbers: np.ndarray) -> Table:
        """For these parents, which count from 1. 0 stands for none."""
        ids = self.regions.given_ids
        assert ids is not None
        names = np.array(["", *(self.names.get(id_) or str(id_) for id_ in ids.tolist())], object)
        return {"within": names[numbers], "parent": np.append(0, ids)[numbers]}


def find_parents(image: Labelled, found: ObjectMap, parents: Parents) -> np.ndarray:
    """The number of the parent that holds most of each object, or 0 if more of it lies in none."""
    shape = len(found.pieces.pixels) + 1, len(parents.regions.pieces.pixels) + 1
    shared = shared_pixels(image.boxes, found.at, parents.regions.at, shape).astype(float)
    shared.data[shared.indices == 0] -= 0.5  # a parent wins a tie
    return shared.argmax(axis=1)[1:]


def parent_table(
    image: Labelled, parents: Parents, children: np.ndarray, geometry: Geometry, legend: Legend, count: int
) -> Table:
    """`children` has the number of objects of each label in each parent."""
    pieces, total = parents.regions.pieces, len(children)
    areas = pieces.pixels * geometry.pixel_areas((pieces.starts + pieces.stops - 1) / 2)
    pixels = shared_pixels(image.boxes, parents.regions.at, image.labels, (total + 1, count + 2)).toarray()[1:, 1:]
    names, uses = legend.all_names(count), Counter(legend.all_names(count))
    titles = [name if name and uses[name] == 1 else id_ for id_, name in zip(legend.all_ids(count), names, strict=True)]
    return {
        **parents.columns(np.arange(1, total + 1)),
        "count": children.sum(axis=1),
        "area": areas,
        "unit": repeated(geometry.area_unit, total),
        "density": children.sum(axis=1) / areas,
        "density_unit": repeated(f"1/{geometry.area_unit}", total),
        "touches_border": pieces.at_border(image.shape),
        **{f"share_{title}": pixels[:, at] / pixels.sum(axis=1) for at, title in enumerate(titles)},
        **{f"count_{title}": children[:, at] for at, title in enumerate(titles)},
    }


@dataclass(frozen=True)
class Growth:
    """Cells grow `over` these labels, or else by the `distance`, which is in the geometry's unit."""

    distance: float = 0
    over: tuple[int, ...] = ()


def grow_cells(image: Labelled, found: ObjectMap, growth: Growth, geometry: Geometry) -> ObjectMap:
    """Cell k holds object k. Two cells meet halfway between their objects."""
    sides = np.linalg.norm(geometry.metric(np.array([image.shape]) / 2)[0], axis=0)
    cells = image.scratch(image.shape, np.dtype(np.uint32))
    if growth.over:
        _flood(image, found, growth.over, sides, cells)
    else:
        reach = growth.distance * (1 + 1e-9)  # in spite of rounding, 0.3 µm are three pixels of 0.1 µm
        for tile in tiles_of(as_box([0] * len(sides), image.shape), _TILE_SIDE[len(sides)]):
            outer = widened(tile, np.ceil(reach / sides), image.shape)
            cells[tile] = expand_labels(found.at(outer), reach, sides)[within(tile, outer)]
    return objects_by_id(image, cells.__getitem__)


def _flood(image: Labelled, found: ObjectMap, over: tuple[int, ...], sides: np.ndarray, cells: Any) -> None:
    """Share out each clump of objects and of the labels to grow `over` among its objects."""
    allowed = replace(image, labels=lambda box: np.isin(image.labels(box), over) | (found.at(box) > 0))
    clumps = image.scratch(image.shape, np.dtype(np.uint32))
    pieces, numbers = connect(allowed, clumps, diagonal=False)
    for number, box in enumerate(map(as_box, pieces.starts, pieces.stops), 1):
        if image.memory and math.prod(part.stop - part.start for part in box) * _WATERSHED_BYTES > image.memory:
            raise SafError(f"a clump of cells is too large; raise {flag('max_memory')}, or grow by a distance")
        inside = numbers[clumps[box]] == number
        if (seeds := found.at(box) * inside).any():
            grown = watershed(ndimage.distance_transform_edt(seeds == 0, sides), seeds, mask=inside)
            cells[box] = np.where(inside, grown, cells[box])


def cell_columns(image: Labelled, found: ObjectMap, cells: ObjectMap, geometry: Geometry, channels: Channels) -> Table:
    """A ring is a cell less its object. The local background is the median of the free pixels around a cell, or in
    its tile if it has none. `net` values are less that."""
    pieces, ndim = cells.pieces, len(image.shape)
    inner, ring, background = np.full((3, channels.count, len(pieces.pixels)), np.nan)
    starts, stops = np.maximum(pieces.starts - _SURROUNDINGS, 0), np.minimum(pieces.stops + _SURROUNDINGS, image.shape)
    tiles = np.ravel_multi_index(tuple((starts // _TILE_SIDE[ndim]).T), image.shape)
    for tile in np.unique(tiles) if channels.count else ():
        rows = np.flatnonzero(tiles == tile)
        outer = as_box(starts[rows].min(axis=0), stops[rows].max(axis=0))
        values, labels, objects, grown = image.values(outer), image.labels(outer), found.at(outer), cells.at(outer)
        free = (labels > 0) & ~ndimage.maximum_filter(grown > 0, 2 * _GLOW + 1)
        if (unlike := free & ~np.isin(labels, found.of)).any():  # less the objects that were too small
            free = unlike
        usual = np.median(values[free], axis=0) if free.any() else np.nan
        for row in rows:
            box = as_box(starts[row] - corner(outer), stops[row] - corner(outer))
            own, core = values[box], objects[box] == row + 1
            inner[:, row] = own[core].sum(axis=0, dtype=float)
            ring[:, row] = own[(grown[box] == row + 1) & ~core].sum(axis=0, dtype=float)
            background[:, row] = np.median(own[free[box]], axis=0) if free[box].any() else usual
    ring_pixels, pixel = pieces.pixels - found.pieces.pixels, geometry.pixel_areas(pieces.starts)
    means = {
        "cell_mean": (inner + ring) / pieces.pixels,
        "ring_mean": ring / np.where(ring_pixels, ring_pixels, np.nan),
    }
    net = {f"net_{key}": mean - background for key, mean in {"mean": inner / found.pieces.pixels, **means}.items()}
    table = {"cell_area": pieces.pixels * pixel, "ring_area": ring_pixels * pixel}
    table["cell_touches_border"] = pieces.at_border(image.shape)
    for heading, column in {**means, "cell_sum": inner + ring, "background": background, **net}.items():
        table |= channels.columns(heading, channels.by_name, column)
    return table
