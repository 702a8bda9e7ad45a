"""The flow's first steps: geometric averaging, log W ← Ω log W, over ever wider windows that stop at edges.

log W = X A is linear in the features, so these steps average X instead, whatever the number of labels. The windows are
dilated as in the edge-avoiding à-trous transform (Dammertz et al. 2010), and so cost the same at any width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled import CHUNK, LANES, zeros
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import exp, load, maximum, splat, store
from saf_cli.features.sampling import LEAST_SQUARE
from saf_cli.neighborhoods.lattice import Lattice, Pass

BANDWIDTH = 4.5  # mean squared differences of adjacent pixels
_WINSORISED = 0.99  # larger differences count as this quantile, so that one huge edge does not hide all others
Steps = tuple[int, ...]  # tuples, so that the loops over a stencil are unrolled


@dataclass(frozen=True)
class Averaging:
    """One step. `bandwidth` is the range bandwidth, a squared distance."""

    dilation: int
    bandwidth: float


def measure_bandwidth(lattice: Lattice, x: np.ndarray) -> float:
    """It falls with the noise from step to step, so that wide windows respect fainter edges."""
    steps = np.outer(lattice.strides[-2:], (-1, 1)).ravel()
    there = np.add.outer(steps, here := lattice.sample[::2])
    differences = x[1:].take(there, axis=1) - x[1:].take(here, axis=1)[:, None]
    squares = np.sort(np.square(differences).sum(axis=0)[lattice.valid[there]])
    mean = squares.clip(max=squares[int(_WINSORISED * len(squares))]).mean() if len(squares) else 0.0
    return max(BANDWIDTH * float(mean), LEAST_SQUARE)


def average(
    lattice: Lattice,
    x: np.ndarray,
    steps: Sequence[Averaging | int],
    callback: Callable[[np.ndarray], None] = lambda x: None,
) -> tuple[np.ndarray, list[Averaging]]:
    """X after these steps, and the steps as taken. Where only a dilation is given, the bandwidth is measured.

    `callback` sees each X that is measured. Steps that need no measuring share one sweep.
    """
    buffers, taken, pending = [zeros(*x.shape) for _ in steps[:2]], list[Averaging](), list[Pass]()
    for done, step in enumerate(steps):
        if not isinstance(step, Averaging):
            lattice.sweep(pending, max((one.dilation for one in taken), default=1))
            callback(x)
            step, pending = Averaging(step, measure_bandwidth(lattice, x)), []
        taken.append(step)
        pending.append(_averaging(buffers[done % 2], x, lattice, step))
        x = buffers[done % 2]
    lattice.sweep(pending, max((one.dilation for one in taken), default=1))
    return x, taken


def blur(lattice: Lattice, x: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """The mean over the valid pixels of a window that is about as wide as the dilations together."""
    return average(lattice, x, [Averaging(dilation, np.inf) for dilation in steps])[0]


def _averaging(out: np.ndarray, x: np.ndarray, lattice: Lattice, step: Averaging) -> Pass:
    offsets, weights = lattice.stencil(step.dilation)
    steps = tuple(offsets.tolist())
    return lambda block: weighted_average(out, x, steps, weights, step.bandwidth, block, zeros(len(steps), CHUNK))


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
