"""Weights that vary from pixel to pixel, over a window of fixed offsets."""

import numpy as np

from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, splat, store
from saf_cli.compiled.layout import LANES
from saf_cli.neighborhoods.grid import EXCLUDED, Grid

TAP_GROUP = 4  # independent sums that hide the latency of the additions


@kernel
def _weighted_average(
    out: np.ndarray, v: np.ndarray, weights: np.ndarray, rows: np.ndarray, places: np.ndarray, taps: np.ndarray
) -> None:
    # out[i] = Σ_k weights[i, k] · v[rows[places[i] + taps[k]]]
    for i in range(len(places)):
        place, weight = places[i], weights[i]
        for j in range(0, v.shape[1], LANES):
            s0 = s1 = s2 = s3 = splat(v, 0)
            for group in range(len(taps) // TAP_GROUP):
                k = group * TAP_GROUP
                s0 = s0 + load(v, rows[place + taps[k]], j) * weight[k]
                s1 = s1 + load(v, rows[place + taps[k + 1]], j) * weight[k + 1]
                s2 = s2 + load(v, rows[place + taps[k + 2]], j) * weight[k + 2]
                s3 = s3 + load(v, rows[place + taps[k + 3]], j) * weight[k + 3]
            store(out, i, j, (s0 + s1) + (s2 + s3))


class Taps:
    """A lookup of each pixel's neighbours that needs no test for the border. A tap is one offset of the window.

    Neighbour k of pixel i is in row rows[places[i] + steps[k]].

    `rows` is the grid's index with a margin; `present` says which of its entries are pixels. The others point at row 0.
    """

    def __init__(self, grid: Grid, offsets: np.ndarray, margin: int = 0) -> None:
        reach = np.abs(offsets).max(axis=0) + margin * (np.array(grid.extents) > 1)
        index = np.pad(grid.index, np.column_stack([reach, reach]), constant_values=EXCLUDED)
        self.present = index.ravel() >= 0
        self.rows = index.ravel().clip(min=0).astype(np.uint32)
        self.strides = np.array(index.strides) // index.itemsize
        steps = offsets @ self.strides
        # Shifted to be unsigned, which spares the kernels Numba's test for negative indices.
        self.places = (np.flatnonzero(self.present) + steps.min()).astype(np.uint64)
        self.steps = np.pad(steps - steps.min(), (0, -len(steps) % TAP_GROUP)).astype(np.uint64)
        self.count = len(steps)  # the steps beyond it are padding


class Window:
    """`weights` has a row for each pixel and a column for each step of `taps`; it is zero where there is no pixel."""

    def __init__(self, grid: Grid, taps: Taps, weights: np.ndarray) -> None:
        self.blocks, self.taps, self.weights = grid.blocks, taps, weights

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        rows, taps = self.blocks[block], self.taps
        _weighted_average(out, v, self.weights[rows], taps.rows, taps.places[rows], taps.steps)
