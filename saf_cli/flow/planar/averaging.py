"""The flow's first steps: geometric averaging, log W ← Ω log W, over ever wider windows that stop at edges.

log W = X A is linear in the features, so these steps average X instead, whatever the number of labels. The windows are
dilated as in the edge-avoiding à-trous transform (Dammertz et al. 2010), and so cost the same at any width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled import CHUNK, zeros
from saf_cli.features.sampling import LEAST_SQUARE
from saf_cli.flow.planar.stencil_kernels import weighted_average
from saf_cli.neighborhoods.lattice import Lattice, Pass

BANDWIDTH = 4.5  # mean squared differences of adjacent pixels
_WINSORISED = 0.99  # larger differences count as this quantile, so that one huge edge does not hide all others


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
