"""The squared invariant distances of all pixels to many patches at once, with the work for their symmetries shared.

Folding a patch along both axes splits it into four parts, each of them even or odd in y and in x. A mirror only changes
the signs of parts, so four sums over a quarter of the patch give the errors of four symmetries, and the transpose gives
the other four. That takes a fifth of the arithmetic of comparing each symmetry by itself.
"""

from itertools import product
from typing import Any

import numpy as np

from saf_cli.compiled import LANES, round_up, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import load, maximum, minimum, splat, store, where_less
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.patches import Band, Canvas

ROUNDING = 2e-12  # a smaller squared distance between float32 features is no difference
_PARTS = 4
_COLUMNS = 4  # compared at once: two patches and their transposes
GROUP = 20  # patches whose maps of errors are held at once; an even number
# The odd parts are compared as |a|² + |b|² − 2 a·b, of which less than this share of the norms is mere rounding. The
# even parts are subtracted instead, since their brightness would swamp a faint pattern.
_CANCELLATION = 1e-5


@subroutine
def _fold(
    folded: np.ndarray, planes: np.ndarray, y: int, x: int, offsets: np.ndarray, weights: np.ndarray, channels: int
) -> Any:
    # The parts of the 16 patches centred at (y, x), (y, x + 1), ... Returns the squared norm of the odd ones.
    norm = splat(planes, 0)
    for k in range(len(offsets)):
        v, u, weight = offsets[k, 0], offsets[k, 1], weights[k]
        for channel in range(channels):
            below, above = (y + v) * channels + channel, (y - v) * channels + channel
            a, b = load(planes, below, x + u), load(planes, below, x - u)
            c, d = load(planes, above, x + u), load(planes, above, x - u)
            even, odd_y = ((a + b) + (c + d)) * weight, ((a + b) - (c + d)) * weight
            odd_x, odd_both = ((a - b) + (c - d)) * weight, ((a - b) - (c - d)) * weight
            for part, values in enumerate((even, odd_x, odd_y, odd_both)):
                store(folded, k * channels + channel, part * LANES, values)
            norm = norm + (odd_x * odd_x + odd_y * odd_y + odd_both * odd_both)
    return norm


@subroutine
def _compare_even(sums: np.ndarray, folded: np.ndarray, pair: np.ndarray) -> None:
    s0 = s1 = s2 = s3 = splat(folded, 0)
    for row in range(len(folded)):
        v, t = load(folded, row, 0), pair[0, row]
        s0 = s0 + (v - t[0]) * (v - t[0])
        s1 = s1 + (v - t[1]) * (v - t[1])
        s2 = s2 + (v - t[2]) * (v - t[2])
        s3 = s3 + (v - t[3]) * (v - t[3])
    for column, total in enumerate((s0, s1, s2, s3)):
        store(sums, column, 0, total)


@subroutine
def _multiply_odd(sums: np.ndarray, folded: np.ndarray, pair: np.ndarray, part: int, start: int, stop: int) -> None:
    s0 = s1 = s2 = s3 = splat(folded, 0)
    for row in range(start, stop):
        v, t = load(folded, row, part * LANES), pair[part, np.uint64(row)]
        s0, s1, s2, s3 = s0 + v * t[0], s1 + v * t[1], s2 + v * t[2], s3 + v * t[3]
    for column, total in enumerate((s0, s1, s2, s3)):
        store(sums, column, part * LANES, total)


@subroutine
def _least_error(sums: np.ndarray, column: int, norms: Any) -> Any:
    # Over the four mirrors: one in x negates odd_x and odd_both, and one in y negates odd_y and odd_both.
    odd_x, odd_y, odd_both = load(sums, column, LANES), load(sums, column, 2 * LANES), load(sums, column, 3 * LANES)
    alike, opposed = odd_x + odd_y, odd_x - odd_y
    best = maximum(maximum(alike, 0 - alike) + odd_both, maximum(opposed, 0 - opposed) - odd_both)
    odd = norms - best * 2
    return load(sums, column, 0) + where_less(odd, norms * _CANCELLATION, splat(sums, 0), odd)


@kernel
def _centred_errors(
    out: np.ndarray,
    planes: np.ndarray,
    barred: np.ndarray,
    box: Band,
    pairs: np.ndarray,
    norms: np.ndarray,
    quarter: tuple[int, np.ndarray, np.ndarray],
    folded: np.ndarray,
    sums: np.ndarray,
) -> None:
    """out[k] ← the least error over the symmetries of patch k, at each centre up to one radius around the box."""
    (top, left, height, width), (radius, offsets, weights) = box, quarter
    channels = len(planes) // len(barred)
    axis, inner = radius * channels, radius**2 * channels
    for y in range(height + 2 * radius):
        for x in range(0, width + 2 * radius, LANES):
            norm = _fold(folded, planes, top - radius + y, left - radius + x, offsets, weights, channels)
            for pair in range(len(pairs)):
                # The sums go through memory, since AVX2 has too few registers to hold them all.
                _compare_even(sums, folded, pairs[pair])
                _multiply_odd(sums, folded, pairs[pair], 1, 0, axis + inner)
                _multiply_odd(sums, folded, pairs[pair], 2, axis, 2 * axis + inner)
                _multiply_odd(sums, folded, pairs[pair], 3, axis, axis + inner)
                for k in range(2):
                    both = norm + norms[2 * pair + k]
                    least = minimum(_least_error(sums, k, both), _least_error(sums, k + 2, both))
                    store(out[2 * pair + k], y, x, least + load(barred, top - radius + y, left - radius + x))


@kernel
def _minimum_filter(out: np.ndarray, height: int, width: int, size: int) -> None:
    """out[y, x] ← the least of out[y : y + size, x : x + size]. It works in place because it only looks ahead."""
    for y in range(height):
        for x in range(0, width + size - 1, LANES):
            least = load(out, y, x)
            for k in range(1, size):
                least = minimum(least, load(out, y + k, x))
            store(out, y, x, least)
        for x in range(0, width, LANES):
            least = load(out, y, x)
            for k in range(1, size):
                least = minimum(least, load(out, y, x + k))
            store(out, y, x, least)


@kernel
def _gather(out: np.ndarray, start: int, errors: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> None:
    """out[k, start + i] ← errors[k, ys[i], xs[i]]"""
    for k in range(len(out)):
        line, error = out[k, start:], errors[k]
        for i in range(len(ys)):
            line[i] = max(error[np.uint32(ys[i]), np.uint32(xs[i])], 0)


def _quarter(radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (y, x) of a quarter patch, and weights with which the parts' squares add up to the mean square.

    An odd part is zero on its axis. The order keeps the rest together: x axis, inner offsets, y axis, middle.
    """
    steps = range(1, radius + 1)
    offsets = np.array([*product([0], steps), *product(steps, steps), *product(steps, [0]), (0, 0)])
    weights = np.where(offsets == 0, 1 / 2, 1 / np.sqrt(2)).prod(axis=1) / (2 * radius + 1)
    return offsets, weights.astype(np.float32)


def _folded_pairs(patches: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair × part × (offset, channel) × (two patches, then their transposes); and the odd parts' squared norms."""
    middle, (v, u) = patches.shape[1] // 2, offsets.T
    patches = np.concatenate([patches, patches[: len(patches) % 2]], dtype=np.float32)
    sides = np.stack([patches, patches.swapaxes(1, 2)])
    a, b, c, d = (sides[:, :, middle + y, middle + x] for y in (v, -v) for x in (u, -u))
    parts = np.stack([(a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)]) * weights[:, None]
    pairs = parts.reshape(_PARTS, 2, len(patches) // 2, 2, -1).transpose(2, 0, 4, 1, 3)
    norms = np.square(parts[1:, 0]).sum(axis=(0, 2, 3))
    return np.ascontiguousarray(pairs.reshape(*pairs.shape[:3], _COLUMNS)), norms


def asymmetric_distances(canvas: Canvas, patches: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """For each patch, a row of d²(P_i, patch): the least over the symmetries, and over the valid centres within P_i."""
    offsets, weights = _quarter(canvas.radius)
    pairs, norms = _folded_pairs(patches, offsets, weights)
    quarter = (canvas.radius, offsets, weights)
    bias = canvas.bias / np.float32(canvas.size**2)  # these errors are means
    distances = np.empty((len(patches), len(canvas)), np.float32) if out is None else out

    def fill(band: tuple[slice, Band]) -> None:
        rows, box = band
        top, left, height, width = box
        lines, columns = height + 2 * canvas.radius, round_up(width + 2 * canvas.radius) + LANES
        stacked = zeros(min(len(norms), GROUP) * lines, columns)
        errors = stacked.reshape(-1, lines, columns)
        folded, sums = zeros(pairs.shape[2], _PARTS * LANES), zeros(_COLUMNS, _PARTS * LANES)
        ys, xs = canvas.ys[rows] - top, canvas.xs[rows] - left
        for start in range(0, len(patches), GROUP):
            group, results = pairs[start // 2 : (start + GROUP) // 2], distances[start : start + GROUP]
            _centred_errors(errors, canvas.planes, bias, box, group, norms[start:], quarter, folded, sums)
            # Where the filter reaches from one map into the next, it writes only lines that are not gathered.
            _minimum_filter(stacked, (len(results) - 1) * lines + height, width, canvas.size)
            _gather(results, rows.start, errors, ys, xs)

    parallel_map(fill, canvas.bands)
    return distances
