"""The paper's locally invariant distances between patches, squared, and the tuned loops behind them.

The lanes of a vector are 16 pixels along x, and the eight symmetries of a template are eight sums held in registers.
Squared differences are only ever added, so equal patches are at distance zero exactly. `planes` and `barred` are those
of a Canvas, whose `bias` may stand in for the latter. Templates come from `template`. A box is (top, left, height,
width); its maps have one radius more on each side.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from saf_cli.compiled import LANES, round_up, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import first, lane_min, load, minimum, splat, store
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.patches import Canvas

SYMMETRIES = 8

Box = tuple[int, int, int, int]
STRIP_LINES = SYMMETRIES + 1

ROUNDING = 2e-12  # a smaller squared distance between float32 features is no difference


def transforms(array: np.ndarray) -> list[np.ndarray]:
    """The dihedral group D4 on the two leading axes: the four rotations, then those of the transpose."""
    return [np.rot90(side, turns) for side in (array, array.swapaxes(0, 1)) for turns in range(4)]


def untransformed(patch: np.ndarray, symmetry: int) -> np.ndarray:
    """The patch whose transforms have `patch` at the index `symmetry`."""
    transposed, turns = divmod(symmetry, 4)
    patch = np.rot90(patch, -turns)
    return patch.swapaxes(0, 1) if transposed else patch


def template(patch: np.ndarray) -> np.ndarray:
    """A Y × X × C patch as the kernels read it: a row for each (x, y, channel), and a column for each symmetry."""
    return np.ascontiguousarray(np.transpose(transforms(patch), (2, 1, 3, 0)), np.float32).reshape(-1, SYMMETRIES)


@subroutine
def _no_errors(planes: np.ndarray) -> Any:
    zero = splat(planes, 0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@subroutine
def _add_errors(sums: Any, planes: np.ndarray, line: int, x: int, template: np.ndarray, at: int, count: int) -> Any:
    # sums[σ] += Σ_k (planes[line + k, x] − template[at + k, σ])²
    s0, s1, s2, s3, s4, s5, s6, s7 = sums
    for k in range(count):
        v, t = load(planes, line + k, x), template[np.uint64(at + k)]
        d0, d1, d2, d3, d4, d5, d6, d7 = v - t[0], v - t[1], v - t[2], v - t[3], v - t[4], v - t[5], v - t[6], v - t[7]
        s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
        s4, s5, s6, s7 = s4 + d4 * d4, s5 + d5 * d5, s6 + d6 * d6, s7 + d7 * d7
    return s0, s1, s2, s3, s4, s5, s6, s7


@subroutine
def _patch_errors(planes: np.ndarray, y: int, x: int, template: np.ndarray, size: int, channels: int) -> Any:
    # of the 16 patches centred at (y, x), (y, x + 1), ...
    sums, lines = _no_errors(planes), size * channels
    for u in range(size):
        sums = _add_errors(sums, planes, (y - size // 2) * channels, x - size // 2 + u, template, u * lines, lines)
    return sums


@subroutine
def _least(sums: Any) -> Any:
    s0, s1, s2, s3, s4, s5, s6, s7 = sums
    return minimum(minimum(minimum(s0, s1), minimum(s2, s3)), minimum(minimum(s4, s5), minimum(s6, s7)))


@subroutine
def _store_sums(partial: np.ndarray, target: int, source: int, sums: Any) -> None:
    for symmetry, total in enumerate(sums):
        store(partial, target, symmetry * LANES, load(partial, source, symmetry * LANES) + total)


@kernel
def centred_errors(
    out: np.ndarray, planes: np.ndarray, barred: np.ndarray, box: Box, template: np.ndarray, size: int
) -> None:
    """out[y, x] ← the least error over the template's symmetries, at each centre up to one radius around the box."""
    top, left, height, width = box
    radius, channels = size // 2, len(planes) // len(barred)
    for y in range(height + 2 * radius):
        for x in range(0, width + 2 * radius, LANES):
            sums = _patch_errors(planes, top - radius + y, left - radius + x, template, size, channels)
            store(out, y, x, _least(sums) + load(barred, top - radius + y, left - radius + x))


@kernel
def minimum_filter(out: np.ndarray, height: int, width: int, size: int) -> None:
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
def shift_template(
    out: np.ndarray,
    planes: np.ndarray,
    box: Box,
    surround: np.ndarray,
    barred: np.ndarray,
    size: int,
    partial: np.ndarray,
) -> None:
    """out[size − 1 + y, size − 1 + x] ← the least of itself and the errors of the box's pixel (y, x) to all patches
    within `surround`, a template 2 · size − 1 wide. `barred` is the template of their centres.

    Laid on the image once, the surround meets size² pixels, each with another of its patches. All those patches hold
    its middle line and column, so each error is a sum from the middle backwards plus one from the middle forwards, and
    the patches share these. `partial` starts as zeros and has a slot of `size` lines for each backward sum over
    columns, one that stays zero and one for the forward sum.
    """
    top, left, height, width = box
    span, radius = 2 * size - 1, size // 2
    channels = len(surround) // span**2
    for y in range(height + 2 * radius):
        line = (top - 3 * radius + y) * channels
        for x in range(0, width + 2 * radius, LANES):
            for turn in range(span):
                u = size - 1 - turn if turn < size else turn
                target = (u if turn < size else size + 1) * size
                source = (u + 1 if turn < size else min(turn, size + 1)) * size
                column, at = left - 3 * radius + x + u, u * span * channels
                sums = _no_errors(planes)
                for v in range(size - 1, -1, -1):
                    sums = _add_errors(sums, planes, line + v * channels, column, surround, at + v * channels, channels)
                    _store_sums(partial, target + v, source + v, sums)
                sums = _no_errors(planes)
                for v in range(size, span):
                    sums = _add_errors(sums, planes, line + v * channels, column, surround, at + v * channels, channels)
                    _store_sums(partial, target + v - size + 1, target + v - size + 1, sums)
                dx = turn - size + 1
                if dx >= 0:
                    forward = (size + min(dx, 1)) * size
                    for dy in range(size):
                        least, bars = load(out, y + dy, x + dx), barred[np.uint64(dx * size + dy)]
                        for symmetry in range(SYMMETRIES):
                            lane = symmetry * LANES
                            error = load(partial, dx * size + dy, lane) + load(partial, forward + dy, lane)
                            least = minimum(least, error + bars[symmetry])
                        store(out, y + dy, x + dx, least)


@kernel
def best_placements(
    placements: np.ndarray,
    planes: np.ndarray,
    barred: np.ndarray,
    templates: np.ndarray,
    shift_costs: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Move each placement (y, x, 8 · template) to the centre within its patch where error plus shift cost is least,
    and add the symmetry.

    `strip` has nine lines for each shift in y: the errors of the symmetries, and their least. It is whole vectors wide,
    so it often serves the next pixels too. `shift_costs` starts at the strip's width, and is infinite on both sides.
    """
    size, channels, width = len(shift_costs), len(planes) // len(barred), strip.shape[1]
    strip_top = strip_left = strip_label = -1
    for i in range(len(placements)):
        top, left, label = placements[i, 0] - size // 2, placements[i, 1] - size // 2, placements[i, 2] // SYMMETRIES
        if top != strip_top or label != strip_label or not 0 <= left - strip_left <= width - size:
            strip_top, strip_left, strip_label = top, left, label
            for dy in range(size):
                for x in range(0, width, LANES):
                    sums = _patch_errors(planes, top + dy, left + x, templates[label], size, channels)
                    for symmetry, total in enumerate(sums):
                        store(strip, dy * STRIP_LINES + symmetry, x, total)
                    store(strip, dy * STRIP_LINES + SYMMETRIES, x, _least(sums) + load(barred, top + dy, left + x))
        offset = left - strip_left
        least, best_dy = np.inf, 0
        for dy in range(size):
            for x in range(0, width, LANES):
                costs = load(strip, dy * STRIP_LINES + SYMMETRIES, x) + load(shift_costs, dy, width - offset + x)
                cost = first(lane_min(costs))
                if cost < least:
                    least, best_dy = cost, dy
        line, dx, chosen = best_dy * STRIP_LINES, 0, 0
        while dx < size - 1 and strip[line + SYMMETRIES, offset + dx] + shift_costs[best_dy, width + dx] > least:
            dx += 1
        for symmetry in range(SYMMETRIES):
            if strip[line + symmetry, offset + dx] < strip[line + chosen, offset + dx]:
                chosen = symmetry
        placements[i, 0], placements[i, 1], placements[i, 2] = top + best_dy, left + dx, label * SYMMETRIES + chosen


@kernel
def add_patches(sums: np.ndarray, planes: np.ndarray, placements: np.ndarray, size: int) -> None:
    """The lines of `sums` for variant k += the patch at (y, x), for each placement (y, x, k)."""
    lines = sums.shape[1]
    for i in range(len(placements)):
        line, left = (placements[i, 0] - size // 2) * (lines // size), placements[i, 1] - size // 2
        total = sums[placements[i, 2]]
        for k in range(lines):
            for x in range(0, size, LANES):
                store(total, k, x, load(total, k, x) + load(planes, line + k, left + x))


@kernel
def paste_patches(planes: np.ndarray, variants: np.ndarray, placements: np.ndarray, size: int) -> None:
    """The patch at (y, x) += variant k, for each placement (y, x, k). The variants are padded with zeros."""
    lines = variants.shape[1]
    for i in range(len(placements)):
        line, left = (placements[i, 0] - size // 2) * (lines // size), placements[i, 1] - size // 2
        variant = variants[placements[i, 2]]
        for k in range(lines):
            for x in range(0, size, LANES):
                store(planes, line + k, left + x, load(planes, line + k, left + x) + load(variant, k, x))


def _by_bands(canvas: Canvas, errors_in: Callable[[Box, np.ndarray], np.ndarray]) -> np.ndarray:
    """Gather mean errors from `errors_in`, which gets a box and an array to work in, and returns the box's map."""
    distances = np.empty(len(canvas), np.float32)

    def fill(band: tuple[slice, Box]) -> None:
        rows, (top, left, height, width) = band
        errors = errors_in(band[1], zeros(height + 2 * canvas.size, round_up(width + 2 * canvas.size) + LANES))
        valid = canvas.barred[top : top + height, left : left + width] == 0
        np.divide(errors[:height, :width][valid], canvas.size**2, out=distances[rows])

    parallel_map(fill, canvas.bands)
    return np.maximum(distances, 0, out=distances)  # the bias may round a perfect match below zero


def asymmetric_distances(canvas: Canvas, patch: np.ndarray) -> np.ndarray:
    """d²(P_i, patch) for all pixels i: the least over the symmetries, and over the valid centres within P_i."""
    transforms = template(patch)

    def errors_in(box: Box, out: np.ndarray) -> np.ndarray:
        centred_errors(out, canvas.planes, canvas.bias, box, transforms, canvas.size)
        minimum_filter(out, *box[2:], canvas.size)
        return out

    return _by_bands(canvas, errors_in)


def reverse_distances(canvas: Canvas, row: int) -> np.ndarray:
    """d²(P_row, P_i) for all pixels i: here it is the patch of `row` that shifts."""
    size = canvas.size
    surround = template(canvas.image[canvas.around(row, size - 1)])
    barred = template(canvas.barred[canvas.around(row, canvas.radius)][..., None])

    def errors_in(box: Box, out: np.ndarray) -> np.ndarray:
        out.fill(np.inf)
        partial = zeros((size + 2) * size, SYMMETRIES * LANES)
        shift_template(out, canvas.planes, box, surround, barred, size, partial)
        return out[size - 1 :, size - 1 :]

    return _by_bands(canvas, errors_in)


def symmetric_distances(canvas: Canvas, row: int) -> np.ndarray:
    """The lesser of d²(P_i, P_row) and d²(P_row, P_i), for all pixels i. On a centred canvas only P_i shifts."""
    one_way = asymmetric_distances(canvas, canvas.patch(row))
    return one_way if canvas.centred else np.minimum(one_way, reverse_distances(canvas, row))
