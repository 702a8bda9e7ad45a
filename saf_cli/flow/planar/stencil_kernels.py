"""The tuned parts of the planar flow.

Arrays hold a plane in each row (see neighborhoods/lattice.py). Plane 0 of X is 1 at valid pixels, and X and W are 0 at
all others. A kernel works on a range of chunks, each as two vectors, whose sums hide each other's latency.
"""

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import (
    any_less,
    exp,
    first,
    lane_sum,
    load,
    log,
    maximum,
    prefetch,
    splat,
    store,
    where_less,
)
from saf_cli.compiled.layout import CHUNK, LANES

Steps = tuple[int, ...]  # tuples, so that the loops over a stencil are unrolled
WORD = 32  # labels in one word of a chunk's set
_NEVER = 1e30
_AHEAD = 4 * CHUNK


@kernel
def weighted_average(
    out: np.ndarray,
    x: np.ndarray,
    steps: Steps,
    weights: np.ndarray,
    bandwidth: float,
    block: tuple[int, int],
    scratch: np.ndarray,
) -> None:
    """out ← Ω x, where Ω ∝ weights · exp(−d² / bandwidth) for the distance d to the pixel at each step."""
    slope = np.float32(-1 / bandwidth)
    for chunk in range(block[0], block[1]):
        p, q = chunk * CHUNK, chunk * CHUNK + LANES
        total_p = total_q = splat(x, weights[0])
        for tap in range(1, len(steps)):
            step = steps[tap]
            weight_p, weight_q = load(x, 0, p + step) * weights[tap], load(x, 0, q + step) * weights[tap]
            if slope:  # an infinite bandwidth is a plain blur
                far_p = far_q = splat(x, 0)
                for j in range(1, len(x)):
                    apart_p, apart_q = load(x, j, p + step) - load(x, j, p), load(x, j, q + step) - load(x, j, q)
                    far_p, far_q = far_p + apart_p * apart_p, far_q + apart_q * apart_q
                # The floor keeps the products clear of the slow subnormal numbers.
                weight_p = weight_p * exp(maximum(far_p * slope, -30))
                weight_q = weight_q * exp(maximum(far_q * slope, -30))
            store(scratch, tap, 0, weight_p)
            store(scratch, tap, LANES, weight_q)
            total_p, total_q = total_p + weight_p, total_q + weight_q
        scale_p, scale_q = load(x, 0, p) / total_p, load(x, 0, q) / total_q
        store(out, 0, p, load(x, 0, p))
        store(out, 0, q, load(x, 0, q))
        for j in range(1, len(x)):
            own_p, own_q = load(x, j, p), load(x, j, q)
            shift_p = shift_q = splat(x, 0)
            for tap in range(1, len(steps)):
                shift_p = shift_p + load(scratch, tap, 0) * (load(x, j, p + steps[tap]) - own_p)
                shift_q = shift_q + load(scratch, tap, LANES) * (load(x, j, q + steps[tap]) - own_q)
            store(out, j, p, own_p + shift_p * scale_p)
            store(out, j, q, own_q + shift_q * scale_q)


@subroutine
def _around(flags: np.ndarray, word: int, steps: Steps, p: int) -> int:
    # The union of the flags of all chunks that the stencil reaches from the one at p.
    union = 0
    for step in steps:
        union |= flags[word, np.uint64((p + step) // CHUNK)] | flags[word, np.uint64((p + step + CHUNK - 1) // CHUNK)]
    return union


@subroutine
def _list_labels(labels: np.ndarray, count: int, word: int, bits: int) -> int:
    # Appends the labels in one word of a set, and returns the new count.
    label = word * WORD
    while bits:
        labels[count] = label
        count, label, bits = count + (bits & 1), label + 1, bits >> 1
    return count


@subroutine
def _log_likelihoods(logits: np.ndarray, x: np.ndarray, a: np.ndarray, cap: float, labels: np.ndarray, p: int) -> None:
    top_p = top_q = splat(x, -_NEVER)
    for row in range(len(labels)):
        sum_p = sum_q = splat(x, 0)
        factors = a[labels[row]]
        for j in range(len(factors)):
            sum_p, sum_q = sum_p + load(x, j, p) * factors[j], sum_q + load(x, j, p + LANES) * factors[j]
        store(logits, row, 0, sum_p)
        store(logits, row, LANES, sum_q)
        top_p, top_q = maximum(top_p, sum_p), maximum(top_q, sum_q)
    if cap < _NEVER:
        for row in range(len(labels)):
            store(logits, row, 0, maximum(load(logits, row, 0) - top_p, -cap))
            store(logits, row, LANES, maximum(load(logits, row, LANES) - top_q, -cap))


@subroutine
def _couple_and_normalise(
    logits: np.ndarray,
    w: np.ndarray,
    x: np.ndarray,
    steps: Steps,
    couplings: np.ndarray,
    h: float,
    labels: np.ndarray,
    p: int,
) -> None:
    # logits ← the new assignments
    q = p + LANES
    peak_p = peak_q = splat(w, -_NEVER)
    for row in range(len(labels)):
        k, sum_p, sum_q = labels[row], load(logits, row, 0), load(logits, row, LANES)
        if couplings[0]:
            prefetch(w, k, p + steps[-1] + _AHEAD)
            prefetch(w, k, q + steps[-1] + _AHEAD)
            for tap in range(len(steps)):
                sum_p = sum_p + load(w, k, p + steps[tap]) * couplings[tap]
                sum_q = sum_q + load(w, k, q + steps[tap]) * couplings[tap]
        if h < 1:
            sum_p = sum_p * h + log(maximum(load(w, k, p), 1e-10)) * (1 - h)
            sum_q = sum_q * h + log(maximum(load(w, k, q), 1e-10)) * (1 - h)
        store(logits, row, 0, sum_p)
        store(logits, row, LANES, sum_q)
        peak_p, peak_q = maximum(peak_p, sum_p), maximum(peak_q, sum_q)
    mass_p = mass_q = splat(w, 0)
    for row in range(len(labels)):
        odds_p, odds_q = exp(load(logits, row, 0) - peak_p), exp(load(logits, row, LANES) - peak_q)
        store(logits, row, 0, odds_p)
        store(logits, row, LANES, odds_q)
        mass_p, mass_q = mass_p + odds_p, mass_q + odds_q
    scale_p, scale_q = load(x, 0, p) / mass_p, load(x, 0, q) / mass_q
    for row in range(len(labels)):
        store(logits, row, 0, load(logits, row, 0) * scale_p)
        store(logits, row, LANES, load(logits, row, LANES) * scale_q)


@subroutine
def _write_chunk(
    out: np.ndarray, sets: np.ndarray, w: np.ndarray, new: np.ndarray, labels: np.ndarray, least: float, chunk: int
) -> None:
    # Writes the labels that exceed `least` somewhere in the chunk, clears the others, and updates its set and its flag.
    p, q, floor, change = chunk * CHUNK, chunk * CHUNK + LANES, splat(w, least), splat(w, 0)
    row = 0
    for word in range(1, len(sets)):
        kept, label = 0, (word - 1) * WORD
        while row < len(labels) and labels[row] < label + WORD:
            k, new_p, new_q = labels[row], load(new, row, 0), load(new, row, LANES)
            if any_less(floor, maximum(new_p, new_q)):
                kept |= 1 << (k - label)
                change = maximum(change, maximum(new_p - load(w, k, p), new_q - load(w, k, q)))
                store(out, k, p, new_p)
                store(out, k, q, new_q)
                prefetch(out, k, p + _AHEAD)
                prefetch(out, k, q + _AHEAD)
            row += 1
        stale, sets[word, chunk] = sets[word, chunk] & ~kept, kept
        while stale:
            if stale & 1:
                store(out, label, p, 0)
                store(out, label, q, 0)
            label, stale = label + 1, stale >> 1
    sets[0, chunk] = any_less(floor, change)


@kernel
def mean_field_update(
    out: np.ndarray,
    out_sets: np.ndarray,
    w: np.ndarray,
    sets: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
    steps: Steps,
    couplings: np.ndarray,
    constants: tuple[float, float, float],
    sweep: int,
    block: tuple[int, int],
    scratch: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """out ∝ W^(1−h) exp(h (G + Σ couplings · W at the steps)), where G is X Aᵀ, but at most `cap` below its maximum.

    For each chunk, row 0 of `sets` says whether it has moved by more than `least`, and the other rows have a bit for
    each label that exceeds `least` there; W is 0 for the rest. With `sweep` 0, a chunk is skipped unless one around it
    has moved; with 0 or 1, only the labels around it are tried; with 2, all are.

    The lanes of sums[k, j] receive the products of plane k of the result with plane j of X, and overlaps[k, l]
    those with plane l < k of the result. Without planes to sum, neither is written.
    """
    (cap, h, least), (logits, listed) = constants, scratch
    for chunk in range(block[0], block[1]):
        p, count = chunk * CHUNK, 0
        out_sets[0, chunk] = 0
        if (sweep or _around(sets, 0, steps, p)) and any_less(splat(x, 0), load(x, 0, p) + load(x, 0, p + LANES)):
            for word in range(len(sets) - 1):
                every = (1 << min(len(w) - word * WORD, WORD)) - 1
                count = _list_labels(listed, count, word, every if sweep == 2 else _around(sets, word + 1, steps, p))
            _log_likelihoods(logits, x, a, cap, listed[:count], p)
            _couple_and_normalise(logits, w, x, steps, couplings, h, listed[:count], p)
            _write_chunk(out, out_sets, w, logits, listed[:count], least, chunk)
        if sums.shape[1]:
            count = 0
            for word in range(len(sets) - 1):
                count = _list_labels(listed, count, word, out_sets[word + 1, chunk])
            for row, k in enumerate(listed[:count]):
                w_p, w_q, own = load(out, k, p), load(out, k, p + LANES), sums[k]
                for other in listed[:row]:
                    products = w_p * load(out, other, p) + w_q * load(out, other, p + LANES)
                    overlaps[k, other] += first(lane_sum(products))
                for j in range(len(own)):
                    store(own, j, 0, load(own, j, 0) + w_p * load(x, j, p) + w_q * load(x, j, p + LANES))


@kernel
def largest_plane(
    labels: np.ndarray, w: np.ndarray, sets: np.ndarray, block: tuple[int, int], scratch: tuple[np.ndarray, np.ndarray]
) -> None:
    """labels ← arg max over the planes of W; the first of equals."""
    found, listed = scratch
    for chunk in range(block[0], block[1]):
        count = 0
        for word in range(len(sets) - 1):
            count = _list_labels(listed, count, word, sets[word + 1, chunk])
        for half in (0, LANES):
            top = label = splat(w, 0)
            for k in listed[:count]:
                share = load(w, k, chunk * CHUNK + half)
                label, top = where_less(top, share, splat(w, k), label), maximum(top, share)
            store(found, 0, half, label)
        place = labels[chunk * CHUNK : (chunk + 1) * CHUNK]
        for lane in range(CHUNK):
            place[lane] = np.int32(found[0, lane])
