"""Averages over the window around each pixel: with uniform weights, adaptive ones, or the paper's non-local ones.

Do not change the weights' offsets and constants. Saved models do not store them, and would label differently. Other
values belong in new functions, under a new format version. tests/test_formats.py pins them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Self

import numpy as np

from saf_cli.compiled import LANES, padded, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import load, prefetch, splat, store
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.distances import window_sums
from saf_cli.neighborhoods import EXCLUDED, Grid, Neighborhood
from saf_cli.options import Options

TAP_GROUP = 4  # independent sums that hide the latency of the additions
_AHEAD = 64  # rows by which a fetch precedes its use
NONLOCAL_PATCH_RADIUS = 2  # the paper compares 5 × 5 patches
_FAR = np.float32(1e30)
_NEGLIGIBLE = np.float32(-30)  # the exponent at which a weight becomes exactly zero, and not a slow subnormal
_SELF = 0.5  # a pixel's own weight; without it, updating all pixels at once flips between two chequerboards
_DIAGONAL = 0.2  # the diagonal neighbours' weight; it rounds off the staircases that the nearest four leave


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


@kernel
def _pixel_distances(
    out: np.ndarray, features: np.ndarray, rows: np.ndarray, present: np.ndarray, places: np.ndarray, taps: np.ndarray
) -> None:
    # out[i, k] = |features[i] − features at tap k|², where `taps` begins with the centre
    for i in range(len(places)):
        centre = features[rows[places[i] + taps[0]]]
        for k in range(len(taps)):
            other = features[rows[places[i] + taps[k]]]
            total = np.float32(0)
            if len(centre) == 3:  # a loop this short costs more than its arithmetic
                total = (centre[0] - other[0]) ** 2 + (centre[1] - other[1]) ** 2 + (centre[2] - other[2]) ** 2
            else:
                for channel in range(len(centre)):
                    total += (centre[channel] - other[channel]) ** 2
            out[i, k] = total if present[places[i] + taps[k]] else _FAR


class WeightedWindow:
    """Weights that vary from pixel to pixel: a row for each, and a column for each tap, which is one of the `offsets`.

    Neighbour k of pixel i is in row rows[places[i] + taps[k]], with no test for the border. `rows` is the grid's index
    with a margin, and `present` says which of its entries are pixels. The others point at row 0, and weigh nothing.
    """

    def __init__(self, grid: Grid, offsets: np.ndarray, margin: int = 0) -> None:
        reach = np.abs(offsets).max(axis=0) + margin * (np.array(grid.extents) > 1)
        index = np.pad(grid.index, np.column_stack([reach, reach]), constant_values=EXCLUDED)
        self.blocks, self.present = grid.blocks, index.ravel() >= 0
        self.rows = index.ravel().clip(min=0).astype(np.uint32)
        self.strides = np.array(index.strides) // index.itemsize
        steps = offsets @ self.strides
        # Shifted to be unsigned, which spares the kernels Numba's test for negative indices.
        self.places = (np.flatnonzero(self.present) + steps.min()).astype(np.uint64)
        self.taps = np.pad(steps - steps.min(), (0, -len(steps) % TAP_GROUP)).astype(np.uint64)
        self.count = len(steps)  # the taps beyond it are padding
        self.weights = np.empty((grid.size, len(self.taps)), np.float32)

    def distances(self, out: np.ndarray, features: np.ndarray, places: np.ndarray) -> None:
        _pixel_distances(out, features, self.rows, self.present, places, self.taps)
        out[:, self.count :] = _FAR

    def weighed(self, write_exponents: Callable[[np.ndarray, np.ndarray], None]) -> Self:
        """The function gets a block of the weights and its places, and writes their logarithms into it."""

        def fill(rows: slice) -> None:
            block = self.weights[rows]
            write_exponents(block, self.places[rows])
            np.exp(block.clip(_NEGLIGIBLE, 0, out=block), out=block)
            block -= np.exp(_NEGLIGIBLE)
            block *= 1 / (block @ np.ones((block.shape[1], 1), np.float32))

        parallel_map(fill, self.blocks)
        return self

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        rows = self.blocks[block]
        _weighted_average(out, v, self.weights[rows], self.rows, self.places[rows], self.taps)


def _offsets(radii: tuple[int, ...]) -> np.ndarray:
    """Every offset of a box, nearest first."""
    offsets = np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def star_offsets(radii: tuple[int, ...]) -> np.ndarray:
    """Offsets along the box's axes and diagonals, so that adaptive weights cost the same at any window size.

    They lie at up to three distances: 1, half the radius, and the radius. That makes 25 in 2-D. In 3-D the diagonals
    stop short of the corners, which makes 51.
    """
    ranks = _offsets(tuple(min(radius, 3) for radius in radii))
    size, farthest = np.abs(ranks), np.abs(ranks).max(axis=1)
    straight = ((size == 0) | (size == farthest[:, None])).all(axis=1)
    ranks = ranks[straight & (farthest + (size > 0).sum(axis=1) <= (4 if all(radii) else 5))]
    distances = [np.array([0, 1, max((radius + 1) // 2, 2), radius]) for radius in radii]
    return np.sign(ranks) * np.column_stack([table[abs(rank)] for table, rank in zip(distances, ranks.T, strict=True)])


def adaptive(grid: Grid, features: np.ndarray, bandwidth: float) -> WeightedWindow:
    """Weights that keep edges: a neighbour counts less the more its features differ.

    w ∝ exp(−max(d − d̃, 0) / d̃), for the squared difference d of two pixels and the bandwidth d̃.
    """
    window = WeightedWindow(grid, star_offsets(grid.radii))

    def exponents(block: np.ndarray, places: np.ndarray) -> None:
        window.distances(block, features, places)
        with np.errstate(over="ignore"):
            block *= np.float32(-1 / bandwidth)
        block += 1

    return window.weighed(exponents)


def nonlocal_means(grid: Grid, features: np.ndarray, rho: float) -> WeightedWindow:
    """The paper's non-local weights: w ∝ exp(−|P_i − P_k|² / ρ), for the patches P around two pixels.

    Where a border or a mask cuts a patch, the missing pixel pairs count as the mean of the others.
    """
    # Stacked volumes lie only one window radius apart, so a patch reaches no farther than that along z.
    reach = (grid.radii[0], grid.extents[1] - 1, grid.extents[2] - 1)
    patch = _offsets(tuple(min(NONLOCAL_PATCH_RADIUS, most) for most in reach))
    window = WeightedWindow(grid, _offsets(grid.radii), NONLOCAL_PATCH_RADIUS)

    def exponents(block: np.ndarray, places: np.ndarray) -> None:
        total, pairs = np.zeros_like(block), np.zeros_like(block)
        for shift in patch[::-1] @ window.strides:  # the centre comes last, and leaves `exists` for the pixels
            shifted = (places.view(np.int64) + shift).view(np.uint64)
            window.distances(block, features, shifted)
            exists = (block < _FAR) & window.present[shifted + window.taps[0], None]
            total += block * exists
            pairs += exists
        block[...] = np.where(exists, total / pairs.clip(min=1) * (-len(patch) / rho), -np.inf)

    return window.weighed(exponents)


@functools.cache
def adjacent_stencil(radii: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The offsets along z, y and x of a pixel and of those that touch it, and weights that sum to 1.

    An axis counts in proportion to the window's radius along it, which reflects the voxel spacing.
    """
    offsets = _offsets(tuple(min(radius, 1) for radius in radii))
    axes = np.count_nonzero(offsets, axis=1)
    strength = np.where(offsets != 0, np.array(radii) / max(*radii, 1), 1).prod(axis=1)
    strength *= (axes == 0) * _SELF + (axes == 1) + (axes == 2) * (_DIAGONAL if not all(radii) else 0)
    offsets, strength = offsets[strength > 0], strength[strength > 0]
    return offsets, (strength / strength.sum()).astype(np.float32)


def weighted(grid: Grid, features: np.ndarray, options: Options, bandwidth: float) -> Neighborhood:
    """The neighbourhood that the options ask for."""
    if options.weights == "adaptive":
        return adaptive(grid, features, bandwidth)
    if options.weights == "nonlocal":
        return nonlocal_means(grid, features, options.rho)
    return BoxWindow(grid)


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
