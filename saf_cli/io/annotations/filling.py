"""From shapes to pixels. An area has the pixels whose centres lie inside it, and a line or a point those it lies on.

A plane is held as runs of pixels along its rows, so that any box can be filled by itself, and with the same result.
"""

from typing import Any

import numpy as np
import shapely

from saf_cli.io.images.axes import box_shape
from saf_cli.picture import Box


def runs_of(geometries: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Rows of y, the first x, the x after the last, and the geometry's index; within a plane of this `size`.

    They are sorted by y, and then from large geometries to small ones, which so lie on top.
    """
    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, wholes = shapely.get_parts(parts, return_index=True)
        owners = owners[wholes]
    is_area = shapely.get_dimensions(parts) == 2
    inside, along = _inside(parts[is_area], size[0]), _along(parts[~is_area], size)
    inside[:, 3], along[:, 3] = owners[is_area][inside[:, 3]], owners[~is_area][along[:, 3]]
    runs = np.vstack([inside, along])
    runs[:, 1:3] = runs[:, 1:3].clip(0, size[1])
    runs = runs[(runs[:, 1] < runs[:, 2]) & (runs[:, 0] >= 0) & (runs[:, 0] < size[0])].astype(np.int32)
    pixels = np.bincount(runs[:, 3], runs[:, 2] - runs[:, 1])
    return np.asfortranarray(runs[np.lexsort((runs[:, 3], -pixels[runs[:, 3]], runs[:, 0]))])


def _inside(polygons: np.ndarray, height: int) -> np.ndarray:
    """Along the middle of each row, a polygon lies between its first crossing and its second, and so on."""
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    edges = np.flatnonzero(ring_of[:-1] == ring_of[1:])
    below = _next_centre(points[:, 1]).clip(0, height)
    first, counts = np.minimum(below[edges], below[edges + 1]), np.abs(below[edges] - below[edges + 1])
    rows = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    edges = np.repeat(edges, counts)
    (x0, y0), (x1, y1) = points[edges].T, points[edges + 1].T
    columns, owners = _next_centre(x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0)), polygon_of[ring_of[edges]]
    order = np.lexsort((columns, rows, owners))
    enters, leaves = order[::2], order[1::2]
    return np.column_stack([rows[enters], columns[enters], columns[leaves], owners[enters]])


def _next_centre(positions: np.ndarray) -> np.ndarray:
    """The first pixel whose centre lies beyond each position."""
    return np.floor(positions.clip(-1, 2**31) + 0.5).astype(np.int64)


def _along(lines: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Of lines and points."""
    is_line = shapely.length(lines) > 0
    near = shapely.clip_by_rect(lines[is_line], -1, -1, size[1] + 1, size[0] + 1)
    lines[is_line] = shapely.segmentize(near, 0.5)
    points, owners = shapely.get_coordinates(lines, return_index=True)
    x, y = _next_centre(points - 0.5).T
    return np.unique(np.column_stack([y, x, x + 1, owners]), axis=0)


def outline_of(pixels: np.ndarray) -> Any:
    """The way back, from rows of x and y: a rectangle for each run of pixels along X."""
    x, y = pixels[np.lexsort(pixels.T)].T
    breaks = (np.diff(x, prepend=-np.inf, append=np.inf) > 1) | (np.diff(y, prepend=-np.inf, append=np.inf) > 0)
    first, last = breaks[:-1], breaks[1:]
    return shapely.MultiPolygon(list(shapely.box(x[first], y[first], x[last] + 1, y[last] + 1)))


def fill(plane: np.ndarray, box: Box, runs: np.ndarray, values: np.ndarray) -> None:
    """Write each geometry's value into `plane`, which is this `box` of the whole."""
    top, bottom = np.searchsorted(runs[:, 0], np.array([box[0].start, box[0].stop], runs.dtype))
    own = runs[top:bottom] - (box[0].start, box[1].start, box[1].start, 0)
    own[:, 1:3] = own[:, 1:3].clip(0, box_shape(box)[1])
    for y, start, stop, index in own[own[:, 1] < own[:, 2]].tolist():
        plane[y, start:stop] = values[index]
