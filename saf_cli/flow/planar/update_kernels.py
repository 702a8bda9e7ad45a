"""The tuned parts of a mean-field update, on the planes of a `Lattice`.

Each chunk has a column in `sets`. Row 0 says whether it has moved, and the other rows have a bit for each label that is
present in it; W is 0 for the rest.

The number of labels varies from chunk to chunk, so the processor would guess the end of a loop over them wrongly. An
update therefore takes a batch of chunks, lists its *pairs* of a label and a chunk, and runs long loops over those.
"""

from typing import Any

import numpy as np

from saf_cli.compiled import CHUNK, LANES, zeros
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import (
    any_less,
    exp,
    first,
    lane_sum,
    load,
    log,
    lowest_bit,
    maximum,
    prefetch,
    splat,
    store,
    store_larger,
    store_whole,
    where_less,
)
from saf_cli.flow.planar.averaging import Steps

WORD = 32  # labels in one word of a chunk's set
MOVED, ALL_CHUNKS, ALL_LABELS = range(3)  # how much an update tries
_NEVER = 1e30
_PAIRS = 256  # in a batch, so that their logits stay in the level-1 cache
_TOP, _PEAK, _MASS, _CHANGE = range(0, 4 * CHUNK, CHUNK)  # the columns of a chunk's totals

Scratch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""For each pair its logits, and its label and chunk; for each chunk of a batch its totals, and a column of `sets`."""


def scratch_for(c: int) -> Scratch:
    batch = -(-_PAIRS // c)
    pairs, sets = np.zeros((batch * c + 1, 2), np.uint32), np.zeros((1 + -(-c // WORD), batch), np.uint32)
    return zeros(len(pairs), CHUNK), pairs, zeros(batch, 4 * CHUNK), sets


@subroutine
def _choose_labels(
    tried: np.ndarray, sets: np.ndarray, x: np.ndarray, c: int, around: np.ndarray, extent: int, start: int, size: int
) -> None:
    # tried[0] ← whether a chunk is updated; the other rows ← the labels that it tries
    for row in range(len(sets)):
        union = tried[row]
        everything = 1 if row == 0 else (1 << min(c - (row - 1) * WORD, WORD)) - 1
        given = everything if extent >= (ALL_CHUNKS if row == 0 else ALL_LABELS) else 0
        for i in range(size):
            union[i] = given
        for offset in around:
            shifted = sets[row, start + offset :]
            for i in range(size):
                union[i] |= shifted[i]
    for i in range(size):
        p = (start + i) * CHUNK
        tried[0, i] &= any_less(splat(x, 0), load(x, 0, p) + load(x, 0, p + LANES))
        for row in range(1, len(sets)):
            tried[row, i] *= tried[0, i]


@subroutine
def _list_pairs(pairs: np.ndarray, sets: np.ndarray, size: int) -> int:
    # Returns their number. A chunk's labels come in rising order.
    count = 0
    for row in range(1, len(sets)):
        union = 0
        for i in range(size):
            union |= sets[row, i]
        while union:
            bit = lowest_bit(union)
            union &= union - 1
            for i in range(size):
                pair = pairs[np.uint64(count)]
                pair[0], pair[1] = (row - 1) * WORD + bit, i
                count += (sets[row, i] >> bit) & 1
    return count


@subroutine
def _evidence(x: np.ndarray, factors: np.ndarray, p: int) -> tuple[Any, Any]:
    sum_p = sum_q = splat(x, 0)
    for j in range(len(factors)):
        sum_p, sum_q = sum_p + load(x, j, p) * factors[j], sum_q + load(x, j, p + LANES) * factors[j]
    return sum_p, sum_q


@subroutine
def _clear_totals(totals: np.ndarray, x: np.ndarray, capped: bool, start: int, size: int) -> None:
    zero, never = splat(x, 0), splat(x, _NEVER)
    for i in range(size):
        for half in (0, LANES):
            # No label comes near the peak of an excluded pixel, and so none is kept for its sake.
            peak = where_less(zero, load(x, 0, (start + i) * CHUNK + half), zero - never, never)
            store(totals, i, _PEAK + half, peak)
            store(totals, i, _TOP + half, -_NEVER if capped else 0.0)
            store(totals, i, _MASS + half, zero)
            for j in range(len(x)):
                prefetch(x, j, (start + size + i) * CHUNK + half)
        store(totals, i, _CHANGE, zero)


@subroutine
def _logits(
    scratch: Scratch,
    count: int,
    w: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
    steps: Steps,
    couplings: tuple[np.float32, ...],
    cap: float,
    h: float,
    start: int,
) -> None:
    # Also finds each pixel's peak.
    logits, pairs, totals, _ = scratch
    if cap < _NEVER:
        for pair in range(count):
            k, i = pairs[pair, 0], pairs[pair, 1]
            sum_p, sum_q = _evidence(x, a[k], (start + i) * CHUNK)
            store_larger(totals, i, _TOP, sum_p)
            store_larger(totals, i, _TOP + LANES, sum_q)
    for pair in range(count):
        k, i = pairs[pair, 0], pairs[pair, 1]
        p = (start + i) * CHUNK
        q = p + LANES
        sum_p, sum_q = _evidence(x, a[k], p)
        if cap < _NEVER:
            sum_p = maximum(sum_p - load(totals, i, _TOP), -cap)
            sum_q = maximum(sum_q - load(totals, i, _TOP + LANES), -cap)
        if couplings[0]:
            prefetch(w, k, p + steps[-1] + len(totals) * CHUNK)
            prefetch(w, k, q + steps[-1] + len(totals) * CHUNK)
            for tap in range(len(steps)):
                sum_p = sum_p + load(w, k, p + steps[tap]) * couplings[tap]
                sum_q = sum_q + load(w, k, q + steps[tap]) * couplings[tap]
        if h < 1:
            sum_p = sum_p * h + log(maximum(load(w, k, p), 1e-10)) * (1 - h)
            sum_q = sum_q * h + log(maximum(load(w, k, q), 1e-10)) * (1 - h)
        store(logits, pair, 0, sum_p)
        store(logits, pair, LANES, sum_q)
        store_larger(totals, i, _PEAK, sum_p)
        store_larger(totals, i, _PEAK + LANES, sum_q)


@subroutine
def _keep_likely(scratch: Scratch, count: int, least_logit: float) -> int:
    # Keeps the pairs that come near the peak in some pixel, with their logits less the peak. Returns their number.
    logits, pairs, totals, _ = scratch
    kept, floor = np.uint64(0), splat(logits, least_logit)
    for pair in range(count):
        k, i = pairs[pair, 0], pairs[pair, 1]
        below_p = load(logits, pair, 0) - load(totals, i, _PEAK)
        below_q = load(logits, pair, LANES) - load(totals, i, _PEAK + LANES)
        store(logits, kept, 0, below_p)
        store(logits, kept, LANES, below_q)
        pairs[kept, 0], pairs[kept, 1] = k, i
        kept += np.uint64(any_less(floor, maximum(below_p, below_q)))
    return int(np.int64(kept))


@subroutine
def _write_shares(
    out: np.ndarray, scratch: Scratch, count: int, w: np.ndarray, x: np.ndarray, start: int, size: int
) -> None:
    # out ← the softmax of the logits. Also finds by how much each pixel's shares rise.
    logits, pairs, totals, _ = scratch
    for pair in range(count):
        k, i = pairs[pair, 0], pairs[pair, 1]
        for half in (0, LANES):
            prefetch(out, k, (start + i) * CHUNK + half)
            odds = exp(load(logits, pair, half))
            store(logits, pair, half, odds)
            store(totals, i, _MASS + half, load(totals, i, _MASS + half) + odds)
    for i in range(size):
        for half in (0, LANES):
            store(totals, i, _MASS + half, load(x, 0, (start + i) * CHUNK + half) / load(totals, i, _MASS + half))
    for pair in range(count):
        k, i = pairs[pair, 0], pairs[pair, 1]
        p = (start + i) * CHUNK
        new_p = load(logits, pair, 0) * load(totals, i, _MASS)
        new_q = load(logits, pair, LANES) * load(totals, i, _MASS + LANES)
        store_larger(totals, i, _CHANGE, maximum(new_p - load(w, k, p), new_q - load(w, k, p + LANES)))
        store(out, k, p, new_p)
        store(out, k, p + LANES, new_q)


@subroutine
def _write_sets(
    out: np.ndarray, sets: np.ndarray, scratch: Scratch, count: int, least: float, start: int, size: int
) -> None:
    # Also clears the labels that a chunk of `out` has lost.
    _, pairs, totals, present = scratch
    for row in range(1, len(sets)):
        for i in range(size):
            present[row, i] = 0
    for pair in range(count):
        k, i = pairs[pair, 0], pairs[pair, 1]
        present[np.uint64(1 + k // WORD), i] |= 1 << (k % WORD)
    for i in range(size):
        chunk = np.uint64(start + i)
        sets[0, chunk] = any_less(splat(out, least), load(totals, i, _CHANGE))
        for row in range(1, len(sets) if present[0, i] else 0):
            lost, sets[row, chunk] = np.int64(sets[row, chunk] & ~present[row, i]), present[row, i]
            while lost:
                for half in (0, LANES):
                    store(out, (row - 1) * WORD + lowest_bit(lost), (start + i) * CHUNK + half, 0)
                lost &= lost - 1


@kernel
def mean_field_update(
    out: np.ndarray,
    out_sets: np.ndarray,
    w: np.ndarray,
    sets: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
    steps: Steps,
    couplings: tuple[np.float32, ...],
    around: np.ndarray,
    constants: tuple[float, float, float, float],
    extent: int,
    block: tuple[int, int],
    scratch: Scratch,
) -> None:
    """out ∝ W^(1−h) exp(h (G + Σ couplings · W at the steps)), where G is X Aᵀ, but at most `cap` below its maximum.

    A chunk keeps the labels whose logit is within `least_logit` of the peak in some pixel. It has moved if a share has
    risen by more than `least`. `around` has the offsets of the chunks around it. With the `extent` MOVED, it is skipped
    unless one of these has moved. Only their labels are tried, unless the extent is ALL_LABELS.
    """
    (cap, h, least, least_logit), (_, pairs, totals, tried) = constants, scratch
    for start in range(block[0], block[1], len(totals)):
        size = min(len(totals), block[1] - start)
        _choose_labels(tried, sets, x, len(w), around, extent, start, size)
        count = _list_pairs(pairs, tried, size)
        _clear_totals(totals, x, cap < _NEVER, start, size)
        _logits(scratch, count, w, x, a, steps, couplings, cap, h, start)
        count = _keep_likely(scratch, count, least_logit)
        _write_shares(out, scratch, count, w, x, start, size)
        _write_sets(out, out_sets, scratch, count, least, start, size)


@subroutine
def _list_labels(labels: np.ndarray, sets: np.ndarray, chunk: int) -> int:
    # Those of one chunk. Returns their number.
    count = 0
    for row in range(1, len(sets)):
        bits = np.int64(sets[row, chunk])
        while bits:
            labels[count] = (row - 1) * WORD + lowest_bit(bits)
            count, bits = count + 1, bits & (bits - 1)
    return count


@kernel
def sum_products(
    sums: np.ndarray,
    overlaps: np.ndarray,
    w: np.ndarray,
    sets: np.ndarray,
    x: np.ndarray,
    block: tuple[int, int],
    listed: np.ndarray,
) -> None:
    """The lanes of sums[k, j] receive the products of plane k of W with plane j of X, and overlaps[k, l] those with
    plane l < k of W."""
    for chunk in range(block[0], block[1]):
        p = chunk * CHUNK
        for row, k in enumerate(listed[: _list_labels(listed, sets, chunk)]):
            w_p, w_q, own = load(w, k, p), load(w, k, p + LANES), sums[k]
            for other in listed[:row]:
                overlaps[k, other] += first(lane_sum(w_p * load(w, other, p) + w_q * load(w, other, p + LANES)))
            for j in range(len(own)):
                store(own, j, 0, load(own, j, 0) + w_p * load(x, j, p) + w_q * load(x, j, p + LANES))


@kernel
def largest_plane(
    labels: np.ndarray, w: np.ndarray, sets: np.ndarray, block: tuple[int, int], listed: np.ndarray
) -> None:
    """labels[0] ← arg max over the planes of W; the first of equals."""
    for chunk in range(block[0], block[1]):
        p = chunk * CHUNK
        top_p = top_q = label_p = label_q = splat(w, 0)
        for k in listed[: _list_labels(listed, sets, chunk)]:
            share_p, share_q = load(w, k, p), load(w, k, p + LANES)
            label_p, top_p = where_less(top_p, share_p, splat(w, k), label_p), maximum(top_p, share_p)
            label_q, top_q = where_less(top_q, share_q, splat(w, k), label_q), maximum(top_q, share_q)
        store_whole(labels, 0, p, label_p)
        store_whole(labels, 0, p + LANES, label_q)
