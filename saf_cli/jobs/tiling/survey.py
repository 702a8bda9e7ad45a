"""One pass over an input, to find where it should be sampled: evenly, and where its values stand out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import distances_among, farthest_first
from saf_cli.io.images.axes import cut
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import block_size, map_boxes
from saf_cli.picture import Box, Picture

# Roberts' low-discrepancy steps: the cells with the lowest (index @ steps) mod 1 lie evenly, however many are taken.
_STEPS = {2: np.array([0.7548776662, 0.5698402910]), 3: np.array([0.8191725134, 0.6710436067, 0.5497004779])}
_FRAME_STEP = 0.6180339887
_PROBE_STRIDE = 3
_EXTREMES_PER_BLOCK = 16
_EXTREMES_KEPT = 256


@dataclass(frozen=True)
class Survey:
    """Places are rows of a frame's index and a position. `cells` are corners, best first. `extremes` are pixels whose
    `values` span all that occur."""

    cells: np.ndarray
    extremes: np.ndarray
    values: np.ndarray


def _spanning(places: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    chosen = farthest_first(distances_among(values), np.full(len(values), np.inf), count)
    return places[chosen], values[chosen]


def _extremes(picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of probes that span all others.

    Probes lie on a grid. Each is the median of three adjacent pixels, which no lone outlier can move.
    """
    even, odd = slice(0, -1, _PROBE_STRIDE), slice(1, None, _PROBE_STRIDE)
    depth = (slice(None),) * (len(picture.shape) - 2)
    parts = [picture.crop((*depth, *corner)) for corner in ((even, even), (even, odd), (odd, even))]
    valid = parts[0].mask & parts[1].mask & parts[2].mask
    a, b, c = (np.ascontiguousarray(np.moveaxis(part.values, -1, 0)).reshape(picture.channels, -1) for part in parts)
    places, exact = np.flatnonzero(valid), np.float32 if a.itemsize == 1 else np.float64
    medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)).take(places, axis=1)
    places, values = _spanning(places, medians.astype(exact).T, _EXTREMES_PER_BLOCK)
    strides = (*[1] * len(depth), _PROBE_STRIDE, _PROBE_STRIDE)
    return np.column_stack(np.unravel_index(places, valid.shape)) * (strides), values


def _occupied_cells(picture: Picture, cell: Sequence[int]) -> np.ndarray:
    occupied = picture.mask
    for axis, side in reversed(list(enumerate(cell))):
        occupied = np.logical_or.reduceat(occupied, np.arange(0, occupied.shape[axis], side), axis)
    return np.argwhere(occupied) * cell


def _placed(index: int, box: Box, positions: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(positions), index), positions + np.array([part.start for part in box])])


def _lowest(ranks: np.ndarray, cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((*cells.T[::-1], ranks))[:count]
    return ranks[order], cells[order]


def survey(scene: Scene, cell: Sequence[int], count: int, phase: int) -> Survey:
    """Up to `count` cells that hold valid pixels. Each `phase` gives other ones. Memory does not grow with the size."""
    ranks, cells = np.empty(0), np.empty((0, 1 + scene.ndim), int)
    places, values = np.empty((0, 1 + scene.ndim), int), np.empty((0, scene.source.channels))

    def inspect(block: tuple[int, Box]) -> tuple[np.ndarray, ...]:
        picture = scene.read(*block)
        positions, found = _extremes(picture)
        corners = _placed(*block, _occupied_cells(picture, cell))
        own = (corners[:, 1:] // cell @ _STEPS[scene.ndim] + (phase + corners[:, 0] + 0.5) * _FRAME_STEP) % 1
        return own, corners, _placed(*block, positions), found

    blocks = (
        (index, box) for index, frame in enumerate(scene.frames) for box in cut(frame.shape, block_size(frame, cell))
    )
    for own, corners, positions, found in map_boxes(scene, inspect, blocks):
        if (better := own <= (ranks[-1] if len(ranks) == count else 1)).any():
            ranks, cells = _lowest(np.append(ranks, own[better]), np.vstack([cells, corners[better]]), count)
        places, values = np.vstack([places, positions]), np.vstack([values, found])
        if len(places) > 4 * _EXTREMES_KEPT:
            places, values = _spanning(places, values, _EXTREMES_KEPT)
    return Survey(cells, places, values)
