"""One pass over an input, to find where it should be sampled: evenly, and where its values stand out."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import distances_among, farthest_first
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import block_size, cut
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


def _probes(picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """A grid of positions, and at each the median of three adjacent pixels, which no lone outlier can move."""
    even, odd = slice(0, -1, _PROBE_STRIDE), slice(1, None, _PROBE_STRIDE)
    depth = (slice(None),) * (len(picture.shape) - 2)
    parts = [picture.crop((*depth, *corner)) for corner in ((even, even), (even, odd), (odd, even))]
    valid = parts[0].mask & parts[1].mask & parts[2].mask
    a, b, c = (part.values for part in parts)
    medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))[valid]
    return np.argwhere(valid) * (*[1] * len(depth), _PROBE_STRIDE, _PROBE_STRIDE), medians.astype(np.float64)


def _occupied_cells(picture: Picture, cell: Sequence[int]) -> np.ndarray:
    occupied = picture.mask
    for axis, side in reversed(list(enumerate(cell))):
        occupied = np.logical_or.reduceat(occupied, np.arange(0, occupied.shape[axis], side), axis)
    return np.argwhere(occupied) * cell


def _placed(index: int, box: Box, positions: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(positions), index), positions + np.array([part.start for part in box])])


def survey(scene: Scene, cell: Sequence[int], count: int, phase: int) -> Survey:
    """Up to `count` cells that hold valid pixels. Each `phase` gives other ones. Memory does not grow with the size."""
    best: list[tuple[float, list[int]]] = []
    places, values = np.empty((0, 1 + scene.ndim), int), np.empty((0, scene.source.channels))
    for index, frame in enumerate(scene.frames):
        for box in cut(frame.shape, block_size(frame, cell)):
            picture = scene.read(index, box)
            cells = _placed(index, box, _occupied_cells(picture, cell))
            ranks = (cells[:, 1:] // cell @ _STEPS[scene.ndim] + (phase + index + 0.5) * _FRAME_STEP) % 1
            best = heapq.nsmallest(count, [*best, *zip(ranks.tolist(), cells.tolist(), strict=True)])
            positions, found = _spanning(*_probes(picture), _EXTREMES_PER_BLOCK)
            places, values = np.vstack([places, _placed(index, box, positions)]), np.vstack([values, found])
            if len(places) > 4 * _EXTREMES_KEPT:
                places, values = _spanning(places, values, _EXTREMES_KEPT)
    return Survey(np.array([place for _, place in best], int), places, values)
