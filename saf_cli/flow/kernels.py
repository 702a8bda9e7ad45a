"""The compiled inner loops of a step.

Arrays have a row for each pixel and a column for each label. Rows are padded with zeros to a multiple of LANES, the
number of values in one SIMD vector (see compiled/__init__.py). `live` is 1 in the columns of real labels and 0 in the
padding, where W stays 0.
"""

import numpy as np

from saf_cli.compiled import LANES, UNROLL
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import exp, first, lane_max, lane_sum, load, log, maximum, prefetch, splat, store

FLOOR = 1e-10  # the paper's lower bound on assignments; saved models rely on this value
_CHUNK = 64  # rows that pass through all stages of a kernel while they are in the level-1 cache
_NEVER = 1e30  # subtracted from the scores of the padding columns, so that they never win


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


@subroutine
def _subtract_row_maxima(u: np.ndarray, live: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        top = splat(u, -_NEVER)
        for j in range(0, u.shape[1], LANES):
            top = maximum(top, load(u, i, j) + (load(live, 0, j) - 1) * _NEVER)
        top = lane_max(top)
        for j in range(0, u.shape[1], LANES):
            store(u, i, j, (load(u, i, j) - top) + (load(live, 0, j) - 1) * _NEVER)


@subroutine
def _exponentiate(u: np.ndarray, factor: np.ndarray, start: int, stop: int, stride: int) -> None:
    # u ← exp(u) ∘ factor; with stride 0, the first row of `factor` is used for every row
    for j in range(0, u.shape[1], LANES):
        for i in range(start, stop):
            store(u, i, j, exp(load(u, i, j)) * load(factor, i * stride, j))


@subroutine
def _normalise(
    out: np.ndarray, u: np.ndarray, total: float, floor: float, live: np.ndarray, start: int, stop: int
) -> None:
    # out ← the rows of u scaled to sum to `total`, then floored
    for i in range(start, stop):
        mass = splat(u, 0)
        for j in range(0, u.shape[1], LANES):
            mass = mass + load(u, i, j)
        scale = splat(u, first(splat(u, total)) / first(lane_sum(mass)))
        for j in range(0, u.shape[1], LANES):
            store(out, i, j, maximum(load(u, i, j) * scale, load(live, 0, j) * floor))


@kernel
def log_likelihood(v: np.ndarray, w: np.ndarray, x: np.ndarray, a: np.ndarray, q: np.ndarray, r: np.ndarray) -> float:
    """V ← log W + X A + W Q + 1 rᵀ. Returns the summed entropy of the rows of W."""
    entropy = 0.0
    for chunk in range((len(w) + _CHUNK - 1) // _CHUNK):
        start, stop = chunk * _CHUNK, min(chunk * _CHUNK + _CHUNK, len(w))
        information = splat(w, 0)
        for j in range(0, w.shape[1], LANES):
            for i in range(start, stop):
                logarithm = log(load(w, i, j))
                information = information + load(w, i, j) * logarithm
                store(v, i, j, logarithm + load(r, 0, j))
        entropy -= first(lane_sum(information))
        _add_product(v, x, a, start, stop)
        _add_product(v, w, q, start, stop)
    return entropy


@kernel
def euler_step(
    w: np.ndarray, u: np.ndarray, h: float, live: np.ndarray, x: np.ndarray, cross: np.ndarray, gram: np.ndarray
) -> None:
    """W ← W ∘ exp(h softmax(U)), normalised and floored; then cross += XᵀW and gram += WᵀW. U is overwritten."""
    for chunk in range((len(w) + _CHUNK - 1) // _CHUNK):
        start, stop = chunk * _CHUNK, min(chunk * _CHUNK + _CHUNK, len(w))
        # Short loops let the processor overlap the long dependency chains of many rows.
        _subtract_row_maxima(u, live, start, stop)
        _exponentiate(u, live, start, stop, 0)
        _normalise(u, u, h, 0.0, live, start, stop)
        _exponentiate(u, w, start, stop, 1)
        _normalise(w, u, 1.0, FLOOR, live, start, stop)
        _add_moments(cross, x, w, start, stop)
        _add_moments(gram, w, w, start, stop)


@kernel
def mean_field_step(
    w: np.ndarray, u: np.ndarray, coupling: float, least: float, live: np.ndarray, x: np.ndarray, a: np.ndarray
) -> None:
    """W ← softmax(coupling U + max(X A, least)), floored. U is overwritten."""
    for chunk in range((len(w) + _CHUNK - 1) // _CHUNK):
        start, stop = chunk * _CHUNK, min(chunk * _CHUNK + _CHUNK, len(w))
        for j in range(0, w.shape[1], LANES):
            for i in range(start, stop):
                store(w, i, j, 0)
        _add_product(w, x, a, start, stop)
        for j in range(0, w.shape[1], LANES):
            for i in range(start, stop):
                store(u, i, j, load(u, i, j) * coupling + maximum(load(w, i, j), least))
        _subtract_row_maxima(u, live, start, stop)
        _exponentiate(u, live, start, stop, 0)
        _normalise(w, u, 1.0, FLOOR, live, start, stop)
