"""Averages over the window around each pixel: with uniform weights, or with weights that vary from pixel to pixel."""

import numpy as np

from saf_cli.compiled import LANES, padded, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import load, prefetch, splat, store
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.distances import window_sums
from saf_cli.neighborhoods import EXCLUDED, Grid, Neighborhood

TAP_GROUP = 4  # independent sums that hide the latency of the additions
_AHEAD = 64  # rows by which a fetch precedes its use


@subroutine
def _slide(
    columns: np.ndarray, v: np.ndarray, index: np.ndarray, z: int, depth: int, leaving: int, entering: int
) -> None:
    # columns += the line `entering` less the line `leaving`, in each plane. A line beyond the border counts as zeros.
    leaves, enters = leaving >= 0, 0 <= entering < index.shape[1]
    for plane in range(max(z - depth, 0), min(z + depth + 1, len(index))):
        old, new = index[plane, leaving * leaves], index[plane, entering * enters]
        for j in range(0, v.shape[1], LANES):
            for x in range(len(new)):
                total = load(columns, x, j)
                if leaves and old[x] >= 0:
                    total = total - load(v, old[x], j)
                if enters and new[x] >= 0:
                    prefetch(v, new[x] + _AHEAD, j)
                    total = total + load(v, new[x], j)
                store(columns, x, j, total)


@kernel
def _box_average(
    out: np.ndarray,
    v: np.ndarray,
    index: np.ndarray,
    radii: tuple[int, int, int],
    lines: tuple[int, int],
    weight: np.ndarray,
    columns: np.ndarray,
) -> None:
    # columns[x] = Σ v over the window's z and y, updated from line to line; a running sum over x completes the box.
    depth, height, width = radii
    length = index.shape[2]
    done = 0
    for line in range(lines[0], lines[1]):
        z, y = divmod(line, index.shape[1])
        fresh = line == lines[0] or y == 0
        if fresh:
            for x in range(length):
                for j in range(0, v.shape[1], LANES):
                    store(columns, x, j, 0)
        for entering in range(y - height if fresh else y + height, y + height + 1):
            _slide(columns, v, index, z, depth, -1 if fresh else y - height - 1, entering)
        rows = index[z, y]
        row = done
        for j in range(0, v.shape[1], LANES):
            total = splat(v, 0)
            for x in range(width):
                total = total + load(columns, x, j)
            row = done
            for x in range(length):
                # columns[length] stays zero and stands for everything beyond the border.
                leaving = x - width - 1 if x > width else length
                total = total + (load(columns, min(x + width, length), j) - load(columns, leaving, j))
                if rows[x] >= 0:
                    store(out, row, j, total * weight[row])
                    row += 1
        done = row


class BoxWindow:
    """Uniform weights over a box, at a cost that does not grow with its width or height."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.blocks = grid, grid.blocks
        valid = grid.index >= 0
        self._weight = 1 / window_sums(valid.astype(np.float32), grid.radii)[valid]

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        grid = self.grid
        columns = zeros(grid.extents[2] + 1, v.shape[1], v.dtype)
        _box_average(out, v, grid.index, grid.radii, grid.lines[block], self._weight[self.blocks[block]], columns)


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


class WeightedWindow:
    """`weights` has a row for each pixel and a column for each step of `taps`; it is zero where there is no pixel."""

    def __init__(self, grid: Grid, taps: Taps, weights: np.ndarray) -> None:
        self.blocks, self.taps, self.weights = grid.blocks, taps, weights

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        rows, taps = self.blocks[block], self.taps
        _weighted_average(out, v, self.weights[rows], taps.rows, taps.places[rows], taps.steps)


def smooth(features: np.ndarray, neighborhood: Neighborhood, passes: int) -> np.ndarray:
    """Average the features over the neighbourhood, `passes` times. LANES channels are done at a time."""
    smoothed = np.empty_like(features)
    for start in range(0, features.shape[1], LANES):
        channels = slice(start, start + LANES)
        v = padded(features[:, channels])
        for _ in range(passes):
            v = _average(v, neighborhood)
        smoothed[:, channels] = v[:, : features.shape[1] - start]
    return smoothed


def _average(v: np.ndarray, neighborhood: Neighborhood) -> np.ndarray:
    out, blocks = zeros(*v.shape), neighborhood.blocks
    parallel_map(lambda block: neighborhood.average(v, block, out[blocks[block]]), range(len(blocks)))
    return out
