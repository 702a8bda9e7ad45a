"""Template matching: where and in which symmetry a patch fits best, and the means over such placements.

The lanes of a vector are 16 pixels along x, and the eight symmetries of a template are eight sums held in registers.
`planes` and `barred` are those of a Canvas, whose `bias` may stand in for the latter. Templates come from `template`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from saf_cli.compiled import LANES, padded, round_up, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import first, lane_min, load, minimum, splat, store
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import window_sums
from saf_cli.features.patches import Band, Canvas
from saf_cli.features.patches.folding import asymmetric_distances
from saf_cli.features.sampling import spread_indices

SYMMETRIES = 8
_STRIP_LINES = SYMMETRIES + 1
_BLOCK_ROWS = 2048
_TIE_BREAK = 1e-9  # the least shift cost: in flat regions a patch stays put instead of drifting to a corner
_CANDIDATES = 4
MEMBERS = 10_000  # of all classes together; more do not sharpen the means
ROUGH_MEMBERS = 2500  # enough for a mean that a later round replaces
_MOST_SHARING = 50  # classes among which the members are shared; with more classes, the sample grows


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
def _shift_template(
    out: np.ndarray,
    planes: np.ndarray,
    box: Band,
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


def reverse_distances(canvas: Canvas, row: int) -> np.ndarray:
    """d²(P_row, P_i) for all pixels i: here it is the patch of `row` that shifts."""
    size, distances = canvas.size, np.empty(len(canvas), np.float32)
    surround = template(canvas.image[canvas.around(row, size - 1)])
    barred = template(canvas.barred[canvas.around(row, canvas.radius)][..., None])

    def fill(band: tuple[slice, Band]) -> None:
        rows, (top, left, height, width) = band
        errors = zeros(height + 2 * size, round_up(width + 2 * size) + LANES)
        errors.fill(np.inf)
        partial = zeros((size + 2) * size, SYMMETRIES * LANES)
        _shift_template(errors, canvas.planes, band[1], surround, barred, size, partial)
        valid = canvas.barred[top : top + height, left : left + width] == 0
        np.divide(errors[size - 1 :, size - 1 :][:height, :width][valid], size**2, out=distances[rows])

    parallel_map(fill, canvas.bands)
    return distances


def symmetric_distances(canvas: Canvas, row: int) -> np.ndarray:
    """The lesser of d²(P_i, P_row) and d²(P_row, P_i), for all pixels i. On a centred canvas only P_i shifts."""
    (one_way,) = asymmetric_distances(canvas, canvas.patches([row]))
    return one_way if canvas.centred else np.minimum(one_way, reverse_distances(canvas, row))


@kernel
def _best_placements(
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
                        store(strip, dy * _STRIP_LINES + symmetry, x, total)
                    store(strip, dy * _STRIP_LINES + SYMMETRIES, x, _least(sums) + load(barred, top + dy, left + x))
        offset = left - strip_left
        least, best_dy = np.inf, 0
        for dy in range(size):
            for x in range(0, width, LANES):
                costs = load(strip, dy * _STRIP_LINES + SYMMETRIES, x) + load(shift_costs, dy, width - offset + x)
                cost = first(lane_min(costs))
                if cost < least:
                    least, best_dy = cost, dy
        line, dx, chosen = best_dy * _STRIP_LINES, 0, 0
        while dx < size - 1 and strip[line + SYMMETRIES, offset + dx] + shift_costs[best_dy, width + dx] > least:
            dx += 1
        for symmetry in range(SYMMETRIES):
            if strip[line + symmetry, offset + dx] < strip[line + chosen, offset + dx]:
                chosen = symmetry
        placements[i, 0], placements[i, 1], placements[i, 2] = top + best_dy, left + dx, label * SYMMETRIES + chosen


def align(
    canvas: Canvas, prototypes: np.ndarray, rows: np.ndarray | slice, labels: np.ndarray, shift_cost: float
) -> np.ndarray:
    """For each of these pixels, the placement (y, x, 8 · label + symmetry) of its prototype that covers the pixel and
    has the least squared distance plus `shift_cost` times the squared length of the shift."""
    size, width = canvas.size, round_up(canvas.size)
    templates = np.stack([template(prototype) for prototype in prototypes])
    shifts = (np.arange(size) - canvas.radius) ** 2
    shift_costs = np.full((size, 2 * width), np.inf, np.float32)
    shift_costs[:, width : width + size] = max(shift_cost, _TIE_BREAK) * size**2 * (shifts[:, None] + shifts)
    placements = np.stack([canvas.ys[rows], canvas.xs[rows], labels.astype(np.int32) * SYMMETRIES], axis=1)

    def place(block: slice) -> None:
        strip = zeros(size * _STRIP_LINES, width)
        _best_placements(placements[block], canvas.planes, canvas.bias, templates, shift_costs, strip)

    parallel_map(place, row_blocks(len(placements), _BLOCK_ROWS))
    return placements


@kernel
def _add_patches(sums: np.ndarray, planes: np.ndarray, placements: np.ndarray, size: int) -> None:
    """The lines of `sums` for variant k += the patch at (y, x), for each placement (y, x, k)."""
    lines = sums.shape[1]
    for i in range(len(placements)):
        line, left = (placements[i, 0] - size // 2) * (lines // size), placements[i, 1] - size // 2
        total = sums[placements[i, 2]]
        for k in range(lines):
            for x in range(0, size, LANES):
                store(total, k, x, load(total, k, x) + load(planes, line + k, left + x))


def aligned_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """For each prototype, the mean of the patches under its placements; itself where it has none."""
    c, size, _, channels = prototypes.shape
    sums = np.zeros((c * SYMMETRIES, size * channels, round_up(size)))
    _add_patches(sums, canvas.planes, placements, size)
    by_symmetry = sums[..., :size].reshape(c, SYMMETRIES, size, channels, size).transpose(1, 2, 4, 3, 0)
    totals = np.sum([untransformed(total, symmetry) for symmetry, total in enumerate(by_symmetry)], axis=0)
    counts = np.bincount(placements[:, 2] // SYMMETRIES, minlength=c)
    means = canvas.comparable(np.moveaxis(totals / np.maximum(counts, 1), -1, 0))
    return np.where(counts[:, None, None, None] > 0, means, prototypes).astype(np.float32)


def typical_members(canvas: Canvas, labels: np.ndarray, c: int) -> np.ndarray:
    """For each class, the patch nearest to all its members, out of a few of them."""
    patches = []
    for label in range(c):
        members = np.flatnonzero(labels == label)
        candidates = canvas.patches(members[spread_indices(len(members), _CANDIDATES)])
        patches.append(candidates[asymmetric_distances(canvas, candidates)[:, members].sum(axis=1).argmin()])
    return np.array(patches)


def _sample(members: np.ndarray, count: int, rng: np.random.Generator | None) -> np.ndarray:
    if rng is None or len(members) <= count:
        return members[spread_indices(len(members), count)]
    return np.sort(rng.choice(members, count, replace=False))


def fit_prototypes(
    canvas: Canvas,
    prototypes: np.ndarray,
    labels: np.ndarray,
    shift_cost: float,
    samples: Sequence[int],
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Alternate between aligning a sample of each class to its prototype and averaging it.

    `samples` has the number of members for each round. With `rng` each round draws its own, so that the prototypes do
    not settle on a small sample's accidents.
    """
    classes = [np.flatnonzero(labels == label) for label in range(len(prototypes))]
    for total in samples:
        count = total // min(len(prototypes), _MOST_SHARING)
        rows = np.concatenate([_sample(members, count, rng) for members in classes])
        prototypes = aligned_means(canvas, prototypes, align(canvas, prototypes, rows, labels[rows], shift_cost))
    return prototypes


@kernel
def _paste_patches(planes: np.ndarray, variants: np.ndarray, placements: np.ndarray, size: int) -> None:
    """The patch at (y, x) += variant k, for each placement (y, x, k). The variants are padded with zeros."""
    lines = variants.shape[1]
    for i in range(len(placements)):
        line, left = (placements[i, 0] - size // 2) * (lines // size), placements[i, 1] - size // 2
        variant = variants[placements[i, 2]]
        for k in range(lines):
            for x in range(0, size, LANES):
                store(planes, line + k, left + x, load(planes, line + k, left + x) + load(variant, k, x))


def overlap_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """For each valid pixel, the mean of the prototypes' entries that are placed on it."""
    size, (height, width) = canvas.size, canvas.barred.shape
    # A channel of ones counts the entries while they are summed.
    counted = np.concatenate([prototypes, np.ones_like(prototypes[..., :1])], axis=-1)
    variants = np.concatenate([transforms(prototype) for prototype in counted]).swapaxes(2, 3)
    lines = padded(variants.reshape(-1, size)).reshape(len(variants), size * counted.shape[-1], -1)
    planes = zeros(height * counted.shape[-1], width)
    _paste_patches(planes, lines, placements, size)
    sums = planes.reshape(height, -1, width)[canvas.ys, :, canvas.xs]
    return sums[:, :-1] / sums[:, -1:]


def local_means(canvas: Canvas, placements: np.ndarray) -> np.ndarray:
    """What a centred canvas has taken out: for each valid pixel, the mean of the means of the patches placed on it."""
    counts = np.zeros((*canvas.barred.shape, 1))
    np.add.at(counts, (placements[:, 0], placements[:, 1]), 1)
    sums, counts = (window_sums(one, (canvas.radius,) * 2) for one in (counts * canvas.means, counts))
    return sums[canvas.ys, canvas.xs] / counts[canvas.ys, canvas.xs]
