"""The flow's later steps, as the driver takes them.

    W ← W^(1−h) · exp(h (G + β Ω W)), with its rows normalised

is a geometric Euler step, and at h = 1 a mean-field iteration of a Potts model. Ω holds the adjacent pixels. A step
tries only the labels that are present nearby, and skips what has settled, so its cost follows the boundaries.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.layout import CHUNK, LANES, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.flow.driver import State, Stop, drive
from saf_cli.flow.planar.stencil_kernels import WORD, largest_plane, mean_field_update
from saf_cli.neighborhoods.lattice import Lattice

UNCAPPED = 1e30
NEGLIGIBLE = 2e-3  # an assignment, or a change of one. Fixed by format 2
_SETTLED = 0.01  # the share of labels that a whole step may still change
_MOVED, _ALL_CHUNKS, _ALL_LABELS = range(3)  # how much a step tries; see `mean_field_update`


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
    """`force` gives each step's update. After a step, `sums` is XᵀW for the first `summed` planes of X, and if
    there are any, `products` is WᵀW.

    `gram` and the entropy are for a trace. They are those of the lattice's sample, and computed only if `observed`.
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
        self._sets, self._next_sets = np.zeros((2, 1 + -(-c // WORD), lattice.size // CHUNK), np.uint32)
        self.gram, self.products, self._steps = np.empty((0, 0)), np.zeros((c, c)), 0

    def start(self, x: np.ndarray, a: np.ndarray) -> None:
        """W ← softmax(X A), for another X than the flow's own if need be. The sums are left at zero."""
        self._update(x, Update(a, 0.0, UNCAPPED), 1.0, _ALL_LABELS, 0)

    def run(
        self, h: float, count: int, limit: int | None = None, callback: Callable[[State], None] | None = None
    ) -> Stop:
        """Take `count` steps, or `limit` if that is fewer. The last step shows whether the labels have settled."""
        if drive(self, lambda step, _: h if step < count else None, limit or count, callback)[1] == "max_steps":
            return "max_steps"
        before, after = (w[:, self.lattice.sample].argmax(axis=0) for w in (self._next, self.w))
        return "converged" if np.mean(before != after) <= _SETTLED * h else "schedule"

    def evaluate(self) -> float:
        entropy, self.gram = observe(self.w[:, self.lattice.sample]) if self._observed else (1.0, self.gram)
        return entropy

    def advance(self, h: float) -> None:
        update = self._force(self)
        # A cap unsettles pixels whose neighbours have not moved, and short steps are too small to tell.
        sweep = _ALL_LABELS if not self._steps or h < 1 else _ALL_CHUNKS if update.cap < UNCAPPED else _MOVED
        self._update(self.x, update, h, sweep, len(self.sums))
        self._steps += 1

    def labels(self) -> np.ndarray:
        """A plane of labels from 0."""
        labels = np.zeros(self.lattice.size, np.uint16)
        blocks = self.lattice.blocks
        parallel_map(lambda block: largest_plane(labels, self.w, self._sets, block, self._scratch()), blocks)
        return labels

    def _scratch(self) -> tuple[np.ndarray, np.ndarray]:
        return zeros(len(self.w), CHUNK), np.empty(len(self.w) + 1, np.uint32)

    def _update(self, x: np.ndarray, update: Update, h: float, sweep: int, summed: int) -> None:
        (offsets, weights), c = self.lattice.stencil(), len(self.w)
        stencil = tuple(offsets.tolist()), np.float32(update.coupling) * weights
        arrays = self._next, self._next_sets, self.w, self._sets, x, np.ascontiguousarray(update.a.T, np.float32)
        constants = float(update.cap), float(h), min(NEGLIGIBLE, 0.1 / c) * (h == 1)

        def update_block(block: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            totals = np.zeros((c, summed, LANES), np.float32), np.zeros((c, c if summed else 0))
            mean_field_update(*arrays, *stencil, constants, sweep, block, self._scratch(), *totals)
            return totals

        sums, overlaps = zip(*parallel_map(update_block, self.lattice.blocks), strict=True)
        self.w, self._next, self._sets, self._next_sets = self._next, self.w, self._next_sets, self._sets
        if summed:
            self.sums, lower = np.sum(sums, axis=0, dtype=np.float64).sum(axis=2).T, np.sum(overlaps, axis=0)
            self.products = lower + lower.T
            np.fill_diagonal(self.products, self.sums[0] - self.products.sum(axis=1))  # the rows of W sum to 1
