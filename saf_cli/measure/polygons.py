"""The outlines of objects or regions as polygons along the pixels' edges, so that neighbours share them exactly.

An edge is a row of `_ID, _X, _Y, _HEADING, _LENGTH`. It runs with its id on the right, as seen on the screen. Edges are
linked into rings by sorting, so the time follows their number however many holes a polygon has.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from saf_cli.measure.pieces import Read
from saf_cli.picture import Box

_EDGES_AT_ONCE = 100_000
_ID, _X, _Y, _HEADING, _LENGTH = range(5)
_RIGHT, _DOWN, _LEFT, _UP = range(4)  # each is a right turn from the last
_STEPS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])


def outlines(
    read: Read, shape: Sequence[int], boxes: Iterable[Box], longest: int | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of the ids above 0, in order, and their valid Shapely geometries. No edge is longer than `longest`.

    Coordinates are (x, y), and whole at the pixels' corners. An id whose pixels are not all connected by their sides
    has a MultiPolygon.
    """
    edges = np.concatenate([part for box in boxes for part in _edges(read, shape, box, longest)])
    edges = edges[np.argsort(edges[:, _ID], kind="stable")]
    cuts = np.unique(np.searchsorted(edges[:, _ID], edges[::_EDGES_AT_ONCE, _ID]))
    for batch in np.split(edges, cuts[1:]) if len(edges) else ():
        batch = batch.astype(np.int64)
        ids, batch[:, _ID] = np.unique(batch[:, _ID], return_inverse=True)
        yield ids, _geometries(batch, max(shape) + 1)


def polygons(
    read: Read,
    shape: Sequence[int],
    boxes: Iterable[Box],
    longest: int | None = None,
    project: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Iterator[tuple[int, str]]:
    """Each id in turn, with its outline as GeoJSON. `project` takes the geometries to other coordinates."""
    for ids, shapes in outlines(read, shape, boxes, longest):
        shapes = shapely.orient_polygons(project(shapes)) if project else shapes
        yield from zip(ids.tolist(), shapely.to_geojson(shapes).tolist(), strict=True)


def _edges(read: Read, shape: Sequence[int], box: Box, longest: int | None) -> Iterator[np.ndarray]:
    """The straight pieces of outline between two ids.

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
        if longest:
            breaks |= np.arange(along.start, along.stop + 1) % longest == 0
        line, start = np.nonzero((before != after) & breaks[:, :-1])
        stop = np.nonzero((before != after) & breaks[:, 1:])[1] + 1
        for side, heading in ((before, _DOWN), (after, _UP)) if axis else ((after, _RIGHT), (before, _LEFT)):
            owners = side[line, start]
            position, level = along.start + (start if heading in (_RIGHT, _DOWN) else stop), across.start + line
            x, y = (level, position) if axis else (position, level)
            yield np.column_stack([owners, x, y, np.full(len(x), heading), stop - start])[owners > 0].astype(np.uint32)


def _geometries(edges: np.ndarray, side: int) -> np.ndarray:
    """One for each id of the edges, which count from 0. All coordinates are below `side`."""
    edges = edges[np.lexsort(edges[:, [_HEADING, _X, _Y, _ID]].T)]
    following = _following(edges)
    rings = _groups(following)
    firsts = np.unique(rings, return_index=True)[1]  # each ring's edge from its top left corner
    order = _in_ring_order(following, firsts)
    lines = shapely.linearrings(edges[order][:, [_X, _Y]], indices=rings[order])
    pieces = _groups(_enclosing(edges, rings, firsts, side))
    by_piece = np.argsort(pieces, kind="stable")  # a shell begins above its holes, and so comes first
    shapes = shapely.polygons(lines[by_piece], indices=pieces[by_piece])
    owners = edges[firsts[np.unique(pieces, return_index=True)[1]], _ID]
    geometries = shapes[np.unique(owners, return_index=True)[1]]
    several = np.bincount(owners)[owners] > 1
    if several.any():
        shapely.multipolygons(shapes[several], indices=owners[several], out=geometries)
    return geometries


def _following(edges: np.ndarray) -> np.ndarray:
    """For each edge, the next one in its ring. The edges are sorted by their id, their start and their heading."""
    x, y = (edges[:, [_X, _Y]] + _STEPS[edges[:, _HEADING]] * edges[:, [_LENGTH]]).T
    # Where two pixels of an id touch at a corner, two edges arrive and two leave. A right turn keeps the pixels apart.
    arriving = np.lexsort(((edges[:, _HEADING] + 1) % 4, x, y, edges[:, _ID]))
    following = np.argsort(arriving)
    # A ring that then passes the corner twice would not be valid. Left turns split it in two.
    rings, starts = _groups(following), edges[:, [_X, _Y]]
    twice = np.flatnonzero((starts[1:] == starts[:-1]).all(axis=1) & (rings[1:] == rings[:-1]))
    following[arriving[twice]], following[arriving[twice + 1]] = twice + 1, twice
    return following


def _enclosing(edges: np.ndarray, rings: np.ndarray, firsts: np.ndarray, side: int) -> np.ndarray:
    """For each hole, the next ring straight above it, which bounds the same piece. For a shell, itself."""
    is_hole = edges[firsts, _HEADING] == _DOWN
    holes = edges[firsts[is_hole]]
    tops = np.flatnonzero((edges[:, _HEADING] == _RIGHT) & np.isin(edges[:, _ID], holes[:, _ID]))
    lengths = edges[tops, _LENGTH]
    tops = tops.repeat(lengths)  # once for each pixel below them
    offsets = np.arange(len(tops)) - (np.cumsum(lengths) - lengths).repeat(lengths)
    places = (edges[tops, _ID] * side + edges[tops, _X] + offsets) * side + edges[tops, _Y]
    order = np.argsort(places)
    above = np.searchsorted(places[order], (holes[:, _ID] * side + holes[:, _X]) * side + holes[:, _Y]) - 1
    enclosing = np.arange(len(firsts))
    enclosing[is_hole] = rings[tops[order[above]]]
    return enclosing


def _in_ring_order(following: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """All edges, ring after ring. The end of each ring is led to the start of the next, so that one walk does it."""
    leads_to = np.arange(len(following))
    leads_to[firsts] = np.roll(firsts, -1)
    return breadth_first_order(_graph(leads_to[following]), 0, return_predecessors=False)


def _groups(links: np.ndarray) -> np.ndarray:
    """Item i is in one group with item links[i]. The groups are numbered in the order of their first items."""
    return connected_components(_graph(links), directed=False)[1]


def _graph(links: np.ndarray) -> sparse.csr_array:
    count = len(links)
    return sparse.csr_array((np.ones(count), links, np.arange(count + 1)), shape=(count, count))
