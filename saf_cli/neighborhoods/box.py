"""Uniform weights over a box, at a cost that does not grow with its width or height."""

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import load, splat, store
from saf_cli.compiled.layout import LANES, zeros
from saf_cli.neighborhoods.grid import Grid


@subroutine
def _add_line(columns: np.ndarray, v: np.ndarray, index: np.ndarray, z: int, y: int, depth: int, sign: int) -> None:
    if 0 <= y < index.shape[1]:
        for plane in range(max(z - depth, 0), min(z + depth + 1, len(index))):
            rows = index[plane, y]
            for j in range(0, v.shape[1], LANES):
                for x in range(len(rows)):
                    if rows[x] >= 0:
                        store(columns, x, j, load(columns, x, j) + load(v, rows[x], j) * sign)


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
        else:
            _add_line(columns, v, index, z, y - height - 1, depth, -1)
        for entering in range(y - height if fresh else y + height, y + height + 1):
            _add_line(columns, v, index, z, entering, depth, 1)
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


def window_sums(array: np.ndarray, radii: tuple[int, ...]) -> np.ndarray:
    """The sum over a box around each entry, cut at the border, along the leading axes. Meant for small radii."""
    for axis, radius in enumerate(radii):
        source = np.moveaxis(array, axis, 0)
        array = array.copy()
        total = np.moveaxis(array, axis, 0)
        for shift in range(1, radius + 1):
            total[shift:] += source[:-shift]
            total[:-shift] += source[shift:]
    return array


class Box:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.blocks = grid, grid.blocks
        valid = grid.index >= 0
        self._weight = 1 / window_sums(valid.astype(np.float32), grid.radii)[valid]

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        grid = self.grid
        columns = zeros(grid.extents[2] + 1, v.shape[1], v.dtype)
        _box_average(out, v, grid.index, grid.radii, grid.lines[block], self._weight[self.blocks[block]], columns)
