"""The tuned loops over patches.

The lanes of a vector are 16 pixels along x, and the eight symmetries of a template are eight sums held in registers.
Squared differences are only ever added, so equal patches are at distance zero exactly. `planes` and `barred` are those
of a Canvas, and templates come from `symmetries.template`. A box is (top, left, height, width); its maps have one
radius more on each side.
"""

from typing import Any

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import first, lane_min, load, minimum, splat, store
from saf_cli.compiled.layout import LANES
from saf_cli.features.patches.symmetries import SYMMETRIES

Box = tuple[int, int, int, int]
STRIP_LINES = SYMMETRIES + 1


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
