"""The flow's later steps, as the driver takes them.

    W ← W^(1−h) · exp(h (G + β Ω W)), with its rows normalised

is a geometric Euler step, and at h = 1 a mean-field iteration of a Potts model. Ω holds the adjacent pixels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.layout import CHUNK, LANES, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.flow.planar.stencil_kernels import largest_plane, mean_field_update
from saf_cli.neighborhoods.lattice import Lattice

UNCAPPED = 1e30


@dataclass(frozen=True)
class Update:
    """One step. G is X A, but at most `cap` below a pixel's best label. `coupling` is β."""

    a: np.ndarray
    coupling: float
    cap: float


def observe(w: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean entropy over log c, and WᵀW, of assignments with a row for each label."""
    w = w.astype(np.float64).clip(min=1e-10)
    return (float(-(w * np.log(w)).sum(axis=0).mean() / math.log(len(w))) if len(w) > 1 else 0.0), w @ w.T


class PlanarStepper:
    """`force` gives each step's update. `sums` is XᵀW for the first `summed` planes of X.

    Unless it is `observed`, the entropy and WᵀW are not computed. If it is, they are those of the lattice's sample.
    """

    def __init__(
        self,
        lattice: Lattice,
        x: np.ndarray,
        c: int,
        force: Callable[["PlanarStepper"], Update],
        *,
        summed: int = 0,
        observed: bool = False,
    ) -> None:
        self.lattice, self.x, self._force, self._observed = lattice, x, force, observed
        self.w, self._next, self.sums = zeros(c, lattice.size), zeros(c, lattice.size), np.zeros((summed, c))
        self._moved, self._moves = np.zeros((2, lattice.size // CHUNK), np.uint8)
        self.gram = np.empty((0, 0))

    def start(self, x: np.ndarray, a: np.ndarray) -> None:
        """W ← softmax(X A), for another X than the flow's own if need be. The sums are left at zero."""
        self._moved[:] = 1
        self._update(x, Update(a, 0.0, UNCAPPED), 1.0, 0)
        self._moved[:] = 1

    def evaluate(self) -> float:
        entropy, self.gram = observe(self.w[:, self.lattice.sample]) if self._observed else (1.0, self.gram)
        return entropy

    def advance(self, h: float) -> None:
        update = self._force(self)
        self._moved |= update.cap < UNCAPPED  # a cap unsettles pixels whose neighbours have not moved
        self.sums = self._update(self.x, update, h, len(self.sums))

    def labels(self) -> np.ndarray:
        """A plane of labels from 0."""
        labels = np.zeros(self.lattice.size, np.uint16)
        parallel_map(lambda block: largest_plane(labels, self.w, block, zeros(1, LANES)), self.lattice.blocks)
        return labels

    def _update(self, x: np.ndarray, update: Update, h: float, summed: int) -> np.ndarray:
        steps, weights = self.lattice.stencil()
        steps, couplings = steps[: len(steps) * bool(update.coupling)], np.float32(update.coupling) * weights
        a, flags = np.ascontiguousarray(update.a, np.float32), (self._moved, self._moves)

        def update_block(block: tuple[int, int]) -> np.ndarray:
            logits, sums = zeros(len(self.w), CHUNK), zeros(summed * len(self.w), LANES)
            mean_field_update(self._next, self.w, x, a, update.cap, steps, couplings, h, *flags, block, logits, sums)
            return sums.sum(axis=1, dtype=np.float64)

        sums = np.sum(parallel_map(update_block, self.lattice.blocks), axis=0)
        self.w, self._next, self._moved, self._moves = self._next, self.w, self._moves, self._moved
        return sums.reshape(summed, len(self.w))
