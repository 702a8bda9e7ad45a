"""The compiled inner loops of a step.

Arrays have a row for each pixel and a column for each label. Rows are padded with zeros to a multiple of LANES, the
number of values in one SIMD vector (see compiled/__init__.py). In the padding, W stays 0 and V is NEVER. `live` is 1 in
the columns of real labels and 0 in the padding.
"""

from typing import Any

import numpy as np

from saf_cli.compiled import LANES, UNROLL
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import any_less, exp, first, lane_max, lane_sum, load, log, maximum, prefetch, splat, store

FLOOR = 1e-10  # the paper's lower bound on assignments; saved models rely on this value
_CHUNK = 64  # rows that pass through all stages of a kernel while they are in the level-1 cache
NEVER = -1e30  # the score of the padding columns
_DECIDED = 0.999  # the largest share of a row that adds next to nothing to the entropy
_AHEAD = 16  # rows by which a fetch from an irregular place precedes its use

Trend = tuple[np.ndarray, np.ndarray, float]
"""U = Ω V as it last was, its slope, and the time since then."""


@subroutine
def _add_product(out: np.ndarray, x: np.ndarray, a: np.ndarray, start: int, stop: int) -> None:
    # out += x[:, : len(a)] @ a, eight rows at a time so that each row of `a` is loaded once for all of them
    whole = stop - (stop - start) % UNROLL
    for j in range(0, out.shape[1], LANES):
        for i in range(start, whole, UNROLL):
            s0, s1, s2, s3 = load(out, i, j), load(out, i + 1, j), load(out, i + 2, j), load(out, i + 3, j)
            s4, s5, s6, s7 = load(out, i + 4, j), load(out, i + 5, j), load(out, i + 6, j), load(out, i + 7, j)
            x0, x1, x2, x3 = x[i], x[i + 1], x[i + 2], x[i + 3]
            x4, x5, x6, x7 = x[i + 4], x[i + 5], x[i + 6], x[i + 7]
            for k in range(len(a)):
                prefetch(x, i + _CHUNK, k * UNROLL)  # fetch the next chunk bit by bit while this one is used
                v = load(a, k, j)
                s0, s1, s2, s3 = s0 + v * x0[k], s1 + v * x1[k], s2 + v * x2[k], s3 + v * x3[k]
                s4, s5, s6, s7 = s4 + v * x4[k], s5 + v * x5[k], s6 + v * x6[k], s7 + v * x7[k]
            for offset, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                store(out, i + offset, j, total)
        for i in range(whole, stop):
            total = load(out, i, j)
            for k in range(len(a)):
                total = total + load(a, k, j) * x[i, k]
            store(out, i, j, total)


@subroutine
def _add_moments(out: np.ndarray, x: np.ndarray, w: np.ndarray, start: int, stop: int) -> None:
    # out += x[:, : len(out)].T @ w; one chunk is summed in the precision of w, the chunks in float64
    for j in range(0, w.shape[1], LANES):
        for block in range(len(out) // UNROLL):
            k = block * UNROLL
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(w, 0)
            for i in range(start, stop):
                prefetch(x, stop, k * _CHUNK + (i - start) * UNROLL)
                v = load(w, i, j)
                row = x[i]
                s0, s1, s2, s3 = s0 + v * row[k], s1 + v * row[k + 1], s2 + v * row[k + 2], s3 + v * row[k + 3]
                s4, s5, s6, s7 = s4 + v * row[k + 4], s5 + v * row[k + 5], s6 + v * row[k + 6], s7 + v * row[k + 7]
            for offset, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                store(out, k + offset, j, load(out, k + offset, j) + total)


@kernel
def product(out: np.ndarray, x: np.ndarray, a: np.ndarray, r: np.ndarray) -> None:
    """out ← X A + 1 rᵀ"""
    for start in range(0, len(out), _CHUNK):
        stop = min(start + _CHUNK, len(out))
        for j in range(0, out.shape[1], LANES):
            for i in range(start, stop):
                store(out, i, j, load(r, 0, j))
        _add_product(out, x, a, start, stop)


@kernel
def add_moments(out: np.ndarray, x: np.ndarray, w: np.ndarray) -> None:
    """out += XᵀW"""
    for start in range(0, len(w), _CHUNK):
        _add_moments(out, x, w, start, min(start + _CHUNK, len(w)))


@kernel
def sum_groups(out: np.ndarray, w: np.ndarray, groups: np.ndarray) -> None:
    """out[g] ← the sum of the rows of W in group g."""
    for j in range(0, w.shape[1], LANES):
        for group in range(len(out)):
            store(out, group, j, 0)
        for i in range(len(w)):
            prefetch(out, groups[min(i + _AHEAD, len(w) - 1)], j)
            store(out, groups[i], j, load(out, groups[i], j) + load(w, i, j))


@kernel
def log_likelihood(
    v: np.ndarray, w: np.ndarray, field: np.ndarray, groups: np.ndarray, x: np.ndarray, a: np.ndarray, q: np.ndarray
) -> float:
    """V ← log W + field[groups] + X A + W Q. Returns the summed entropy of the rows of W."""
    entropy = 0.0
    for start in range(0, len(w), _CHUNK):
        information, stop = splat(w, 0), min(start + _CHUNK, len(w))
        for j in range(0, w.shape[1], LANES):
            for i in range(start, stop):
                prefetch(field, groups[min(i + _CHUNK, len(w) - 1)], j)
                prefetch(v, i + _CHUNK, j)
                logarithm = log(load(w, i, j))
                information = information + load(w, i, j) * logarithm
                store(v, i, j, logarithm + load(field, groups[i], j))
        entropy -= first(lane_sum(information))
        if len(a):
            _add_product(v, x, a, start, stop)
        _add_product(v, w, q, start, stop)
    return entropy


@kernel
def entropy_of(w: np.ndarray, rows: np.ndarray) -> float:
    """The summed entropy of these rows."""
    information = splat(w, 0)
    for j in range(0, w.shape[1], LANES):
        for i in rows:
            information = information + load(w, i, j) * log(load(w, i, j))
    return -first(lane_sum(information))


@subroutine
def _row_maximum(u: np.ndarray, i: int, width: int) -> Any:
    top = load(u, i, 0)
    for j in range(LANES, width, LANES):
        top = maximum(top, load(u, i, j))
    return lane_max(top)


@subroutine
def _row_sum(u: np.ndarray, i: int, width: int) -> float:
    total = load(u, i, 0)
    for j in range(LANES, width, LANES):
        total = total + load(u, i, j)
    return first(lane_sum(total))


@kernel
def find_decided(decided: np.ndarray, w: np.ndarray) -> None:
    for i in range(len(w)):
        found = False
        for j in range(0, w.shape[1], LANES):
            found |= any_less(splat(w, _DECIDED), load(w, i, j))
        decided[i] = found


@kernel
def renew_trend(
    u: np.ndarray, slope: np.ndarray, secant: np.ndarray, exact: np.ndarray, time: float, live: np.ndarray, bend: float
) -> None:
    """secant ← (exact − U) / time; slope ← that, plus `bend` times its change; U ← exact."""
    for j in range(0, u.shape[1], LANES):
        scale = load(live, 0, j) / time
        for i in range(len(u)):
            latest = (load(exact, i, j) - load(u, i, j)) * scale
            store(slope, i, j, latest + (latest - load(secant, i, j)) * bend)
            store(secant, i, j, latest)
            store(u, i, j, load(exact, i, j))


@subroutine
def _euler_step(
    w: np.ndarray, rows: np.ndarray, trend: Trend, h: float, live: np.ndarray, chunk: np.ndarray, width: int
) -> None:
    # Short loops let the processor overlap the long dependency chains of many rows.
    rows, following = rows[:_CHUNK], rows[min(_CHUNK, len(rows) - 1) :]
    (u, slope, time), size, one = trend, first(splat(w, h)), first(splat(w, 1))
    for k, i in enumerate(rows):
        for j in range(0, width, LANES):
            prefetch(w, i, j)
            store(chunk, k, j, load(u, i, j) + load(slope, i, j) * time)
        top = _row_maximum(chunk, k, width)
        for j in range(0, width, LANES):
            store(chunk, k, j, load(chunk, k, j) - top)
    for k in range(len(rows)):
        for j in range(0, width, LANES):
            prefetch(u, following[min(k, len(following) - 1)], j)
            prefetch(slope, following[min(k, len(following) - 1)], j)
            store(chunk, k, j, exp(load(chunk, k, j)))
    for k in range(len(rows)):
        scale = size / _row_sum(chunk, k, width)
        for j in range(0, width, LANES):
            store(chunk, k, j, load(chunk, k, j) * scale)
    for k, i in enumerate(rows):
        for j in range(0, width, LANES):
            store(chunk, k, j, exp(load(chunk, k, j)) * load(w, i, j))
    for k, i in enumerate(rows):
        scale = one / _row_sum(chunk, k, width)
        for j in range(0, width, LANES):
            store(w, i, j, maximum(load(chunk, k, j) * scale, load(live, 0, j) * FLOOR))


@kernel
def euler_step(w: np.ndarray, rows: np.ndarray, trend: Trend, h: float, live: np.ndarray, scratch: np.ndarray) -> None:
    """W ← W ∘ exp(h softmax(U + time · slope)) in these rows, normalised and floored. `scratch` may be U itself."""
    for start in range(0, len(rows), _CHUNK):
        if w.shape[1] == LANES:  # a width that the compiler knows spares the loops over it
            _euler_step(w, rows[start:], trend, h, live, scratch, LANES)
        else:
            _euler_step(w, rows[start:], trend, h, live, scratch, w.shape[1])
