"""The outlines of objects or regions as polygons along the pixels' edges, so that neighbours share them exactly."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely

from saf_cli.picture import Box

_LONGEST = 128  # pixels; a longer edge would stray from its neighbours' corners when the map is projected
_EDGES_AT_ONCE = 100_000

Projection = Callable[[np.ndarray], np.ndarray]
"""From rows of (x, y), which are whole at the pixels' corners, to other coordinates."""


def polygons(
    read: Callable[[Box], np.ndarray], shape: Sequence[int], boxes: Sequence[Box], project: Projection | None = None
) -> Iterator[tuple[int, str]]:
    """Each id above 0 in turn, with its polygon as GeoJSON. The pixels of an id must be connected by their sides."""
    edges = np.concatenate([part for box in boxes for part in _edges(read, shape, box, project is not None)])
    edges = edges[np.argsort(edges[:, 0], kind="stable")]
    cuts = np.unique(np.searchsorted(edges[:, 0], edges[::_EDGES_AT_ONCE, 0]))
    for part in np.split(edges, cuts[1:]) if len(edges) else ():
        ids, members = np.unique(part[:, 0], return_inverse=True)
        lines = shapely.multilinestrings(shapely.linestrings(part[:, 1:].reshape(-1, 2, 2)), indices=members)
        areas = shapely.build_area(lines)
        areas = shapely.orient_polygons(shapely.transform(areas, project) if project else areas)
        yield from zip(ids.tolist(), shapely.to_geojson(areas).tolist(), strict=True)


def _edges(read: Callable[[Box], np.ndarray], shape: Sequence[int], box: Box, short: bool) -> Iterator[np.ndarray]:
    """The straight pieces of outline between two ids. Each row holds an id, and the x and y of both ends.

    A box has the edges above and to the left of its pixels, and those at the image's far ends.
    """
    ids = read(tuple(slice(max(part.start - 1, 0), part.stop) for part in box))
    ids = np.pad(ids, [(int(part.start == 0), int(part.stop == end)) for part, end in zip(box, shape, strict=True)])
    for axis, lines in enumerate((ids, ids.T)):
        across, along = box[axis], box[1 - axis]
        lines = lines[:, 1 : 1 + along.stop - along.start]
        before, after = lines[:-1], lines[1:]
        breaks = np.ones((len(before), lines.shape[1] + 1), bool)
        breaks[:, 1:-1] = (before[:, 1:] != before[:, :-1]) | (after[:, 1:] != after[:, :-1])
        breaks |= short & (np.arange(along.start, along.stop + 1) % _LONGEST == 0)
        line, start = np.nonzero((before != after) & breaks[:, :-1])
        stop = np.nonzero((before != after) & breaks[:, 1:])[1] + 1
        ends = np.column_stack([start, line, stop, line]) + np.tile((along.start, across.start), 2)
        ends = ends[:, [1, 0, 3, 2]] if axis else ends
        for side in (before[line, start], after[line, start]):
            yield np.column_stack([side, ends])[side > 0].astype(np.uint32)
