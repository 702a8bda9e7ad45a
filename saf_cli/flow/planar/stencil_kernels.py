"""The tuned part of an averaging step.

Arrays hold a plane in each row (see neighborhoods/lattice.py). Plane 0 of X is 1 at valid pixels, and X and W are 0 at
all others. A kernel works on a range of chunks, each as two vectors, whose sums hide each other's latency.
"""

import numpy as np

from saf_cli.compiled import CHUNK, LANES
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import exp, load, maximum, splat, store

Steps = tuple[int, ...]  # tuples, so that the loops over a stencil are unrolled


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
