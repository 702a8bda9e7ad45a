"""The tuned parts of the planar flow.

Arrays hold a plane in each row (see neighborhoods/lattice.py). Plane 0 of X is 1 at valid pixels, and X and W are 0 at
all others. A kernel works on a range of chunks, each as two vectors, whose sums hide each other's latency.
"""

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import exp, first, lane_max, load, log, maximum, prefetch, splat, store, where_less
from saf_cli.compiled.layout import CHUNK, LANES

SETTLED_CHANGE = 1e-3  # a chunk whose assignments and neighbours change by less is left as it is
_NEVER = 1e30
_AHEAD = 8 * CHUNK


@kernel
def weighted_average(
    out: np.ndarray,
    x: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    bandwidth: float,
    block: tuple[int, int],
    scratch: np.ndarray,
) -> None:
    """out ← Ω x, where Ω ∝ weights · exp(−d² / bandwidth) for the distance d to the pixel at each step."""
    slope = np.float32(-1 / bandwidth)
    for chunk in range(block[0], block[1]):
        p, q = chunk * CHUNK, chunk * CHUNK + LANES
        total_p = total_q = splat(x, 1e-20)
        for tap in range(len(steps)):
            step = steps[tap]
            far_p = far_q = splat(x, 0)
            for j in range(1, len(x)):
                apart_p, apart_q = load(x, j, p + step) - load(x, j, p), load(x, j, q + step) - load(x, j, q)
                far_p, far_q = far_p + apart_p * apart_p, far_q + apart_q * apart_q
            # The floor keeps the products clear of the slow subnormal numbers.
            weight_p = exp(maximum(far_p * slope, -30)) * load(x, 0, p + step) * weights[tap]
            weight_q = exp(maximum(far_q * slope, -30)) * load(x, 0, q + step) * weights[tap]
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
def _is_stirred(moved: np.ndarray, steps: np.ndarray, p: int) -> bool:
    stirred = 0
    for step in steps:
        stirred |= moved[(p + step) // CHUNK] | moved[(p + step + CHUNK - 1) // CHUNK]
    return stirred != 0


@subroutine
def _update_chunk(
    out: np.ndarray,
    w: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
    cap: float,
    steps: np.ndarray,
    couplings: np.ndarray,
    h: float,
    p: int,
    logits: np.ndarray,
) -> float:
    # Returns the largest change of an assignment.
    q = p + LANES
    top_p = top_q = splat(w, -_NEVER)
    for k in range(len(w)):
        sum_p = sum_q = splat(w, 0)
        for j in range(len(a)):
            sum_p, sum_q = sum_p + load(x, j, p) * a[j, k], sum_q + load(x, j, q) * a[j, k]
        store(logits, k, 0, sum_p)
        store(logits, k, LANES, sum_q)
        top_p, top_q = maximum(top_p, sum_p), maximum(top_q, sum_q)
    peak_p = peak_q = splat(w, -_NEVER)
    for k in range(len(w)):
        sum_p, sum_q = maximum(load(logits, k, 0) - top_p, -cap), maximum(load(logits, k, LANES) - top_q, -cap)
        for tap in range(len(steps)):
            sum_p = sum_p + load(w, k, p + steps[tap]) * couplings[tap]
            sum_q = sum_q + load(w, k, q + steps[tap]) * couplings[tap]
        if h < 1:
            sum_p = sum_p * h + log(maximum(load(w, k, p), 1e-10)) * (1 - h)
            sum_q = sum_q * h + log(maximum(load(w, k, q), 1e-10)) * (1 - h)
        prefetch(out, k, p + _AHEAD)
        prefetch(out, k, q + _AHEAD)
        store(logits, k, 0, sum_p)
        store(logits, k, LANES, sum_q)
        peak_p, peak_q = maximum(peak_p, sum_p), maximum(peak_q, sum_q)
    mass_p = mass_q = splat(w, 0)
    for k in range(len(w)):
        odds_p, odds_q = exp(load(logits, k, 0) - peak_p), exp(load(logits, k, LANES) - peak_q)
        store(logits, k, 0, odds_p)
        store(logits, k, LANES, odds_q)
        mass_p, mass_q = mass_p + odds_p, mass_q + odds_q
    scale_p, scale_q = load(x, 0, p) / mass_p, load(x, 0, q) / mass_q
    change = splat(w, 0)
    for k in range(len(w)):
        new_p, new_q = load(logits, k, 0) * scale_p, load(logits, k, LANES) * scale_q
        change = maximum(change, maximum(new_p - load(w, k, p), new_q - load(w, k, q)))
        store(out, k, p, new_p)
        store(out, k, q, new_q)
    return first(lane_max(change))


@kernel
def mean_field_update(
    out: np.ndarray,
    w: np.ndarray,
    x: np.ndarray,
    a: np.ndarray,
    cap: float,
    steps: np.ndarray,
    couplings: np.ndarray,
    h: float,
    moved: np.ndarray,
    moves: np.ndarray,
    block: tuple[int, int],
    logits: np.ndarray,
    sums: np.ndarray,
) -> None:
    """out ∝ W^(1−h) exp(h (G + Σ couplings · W at the steps)), where G is X A, but at most `cap` below its maximum.

    Only chunks next to one that has `moved` are written, and `moves` receives the same flags for this step. The lanes
    of sums[j · c + k] receive the products of plane j of X with plane k of the result, for as many j as there is room.
    """
    for chunk in range(block[0], block[1]):
        p, q = chunk * CHUNK, chunk * CHUNK + LANES
        moves[chunk] = 0
        if moved[chunk] or _is_stirred(moved, steps, p):
            moves[chunk] = _update_chunk(out, w, x, a, cap, steps, couplings, h, p, logits) > SETTLED_CHANGE * h
        for j in range(len(sums) // len(w)):
            x_p, x_q = load(x, j, p), load(x, j, q)
            for k in range(len(w)):
                row = j * len(w) + k
                store(sums, row, 0, load(sums, row, 0) + load(out, k, p) * x_p + load(out, k, q) * x_q)


@kernel
def largest_plane(labels: np.ndarray, w: np.ndarray, block: tuple[int, int], scratch: np.ndarray) -> None:
    """labels ← arg max over the planes of W; the first of equals."""
    for p in range(block[0] * CHUNK, block[1] * CHUNK, LANES):
        top, label = load(w, 0, p), splat(w, 0)
        for k in range(1, len(w)):
            label = where_less(top, load(w, k, p), splat(w, k), label)
            top = maximum(top, load(w, k, p))
        store(scratch, 0, 0, label)
        for lane in range(LANES):
            labels[p + lane] = np.int32(scratch[0, lane])
