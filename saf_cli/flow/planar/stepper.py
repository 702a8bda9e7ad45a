"""The flow's later steps, as the driver takes them.

    W ← W^(1−h) · exp(h (G + β Ω W)), with its rows normalised

is a geometric Euler step, and at h = 1 a mean-field iteration of a Potts model. Ω holds the adjacent pixels. A step
tries only the labels that are present nearby, and skips what has settled, so its cost follows the boundaries.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_cli.compiled import CHUNK, LANES, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.flow.driver import State, Stop, drive
from saf_cli.flow.planar.update_kernels import (
    ALL_CHUNKS,
    ALL_LABELS,
    MOVED,
    WORD,
    largest_plane,
    mean_field_update,
    scratch_for,
    sum_products,
)
from saf_cli.neighborhoods.lattice import Lattice, Pass

UNCAPPED = 1e30
NEGLIGIBLE = 2e-3  # an assignment, or a change of one. Fixed by format 2
_SETTLED = 0.01  # the share of labels that a whole step may still change


@dataclass(frozen=True)
class Update:
    """One step. G is X A, but at most `cap` below a pixel's best label. `coupling` is β."""

    a: np.ndarray
    coupling: float
    cap: float


def observe(w: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean entropy over log c, and WᵀW, of assignments with a row for each label."""
    w = w.clip(min=1e-10)
    entropy = -float(np.vdot(w, np.log(w))) / w.shape[1] / math.log(len(w)) if len(w) > 1 else 0.0
    return entropy, (w @ w.T).astype(np.float64)


class _Assignments:
    """W, in a plane for each label, and the W before it. `x` is the flow's X. `storage` holds the two copies of W.

    The methods that take a step return its pass, and `w` is right only once that has run everywhere.
    """

    def __init__(self, lattice: Lattice, x: np.ndarray, storage: Sequence[np.ndarray]) -> None:
        self.lattice, self.x, (self.w, self._before) = lattice, x, storage
        self._sets, self._sets_before = np.zeros((2, 1 + -(-len(self.w) // WORD), lattice.size // CHUNK), np.uint32)
        offsets, self._weights = lattice.stencil()
        self._offsets, self._around = tuple(offsets.tolist()), np.union1d(offsets // CHUNK, -(-offsets // CHUNK))
        self._labels, self._steps, self._of_thread = np.zeros((1, lattice.size), np.uint16), 0, threading.local()

    def starting(self, x: np.ndarray, a: np.ndarray) -> Pass:
        return self._next_pass(x, Update(a, 0.0, UNCAPPED), 1.0, ALL_LABELS)

    def stepping(self, update: Update, h: float) -> Pass:
        # A cap unsettles pixels whose neighbours have not moved, and short steps are too small to tell.
        extent = ALL_LABELS if not self._steps or h < 1 else ALL_CHUNKS if update.cap < UNCAPPED else MOVED
        self._steps += 1
        return self._next_pass(self.x, update, h, extent)

    def finish(self, h: float, passes: Sequence[Pass] = ()) -> Stop:
        """Run these passes and find the labels. The last step shows whether they have settled."""
        before = np.zeros_like(self._labels)

        def label(block: tuple[int, int]) -> None:
            listed = np.empty(len(self.w), np.uint32)
            largest_plane(before, self._before, self._sets_before, block, listed)
            largest_plane(self._labels, self.w, self._sets, block, listed)

        self.lattice.sweep([*passes, label])
        settled = np.count_nonzero(before != self._labels) <= _SETTLED * h * self.lattice.count
        return "converged" if settled else "schedule"

    def labels(self) -> np.ndarray:
        """A plane of labels from 0, once the flow has finished."""
        return self._labels[0]

    def _next_pass(self, x: np.ndarray, update: Update, h: float, extent: int) -> Pass:
        self.w, self._before, self._sets, self._sets_before = self._before, self.w, self._sets_before, self._sets
        arrays = self.w, self._sets, self._before, self._sets_before, x, np.ascontiguousarray(update.a.T, np.float32)
        stencil = self._offsets, tuple(np.float32(update.coupling) * self._weights), self._around
        least = min(NEGLIGIBLE, 0.1 / len(self.w)) * (h == 1)
        constants = float(update.cap), float(h), least, math.log(least) if least else -math.inf

        def run(block: tuple[int, int]) -> None:
            if not hasattr(self._of_thread, "scratch"):
                self._of_thread.scratch = scratch_for(len(self.w))
            mean_field_update(*arrays, *stencil, constants, extent, block, self._of_thread.scratch)

        return run


def replay_updates(
    lattice: Lattice, x: np.ndarray, start: tuple[np.ndarray, np.ndarray], updates: Sequence[Update], h: float
) -> tuple[np.ndarray, Stop]:
    """A plane of labels, and whether they had settled. W begins as softmax(X A), for the X and A of `start`.

    All steps share one sweep, which needs only a `span` of each plane at a time. So the planes begin just that far
    apart, and each runs on into the memory that the next one has left behind.
    """
    c, span, ahead = start[1].shape[1], lattice.span(len(updates) + 3), lattice.reach()
    memory = zeros(2, (c - 1) * span + lattice.size)
    planes = sliding_window_view(memory, lattice.size, axis=1, writeable=True)[:, ::span]

    def clear(block: tuple[int, int]) -> None:
        if span < lattice.size:
            planes[..., (block[0] + ahead) * CHUNK : (block[1] + ahead) * CHUNK] = 0

    # The kernels take a plane's length only as the distance to the next one, and check no bounds.
    flow = _Assignments(lattice, x, [copy[: c * span].reshape(c, span) for copy in memory])
    stop = flow.finish(h, [clear, flow.starting(*start), *(flow.stepping(update, h) for update in updates)])
    return flow.labels(), stop


class PlanarStepper(_Assignments):
    """One step at a time, where `force` makes each update from the W before it. After a step, `sums` is XᵀW for the
    first `summed` planes of X, and if there are any, `products` is WᵀW.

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
        super().__init__(lattice, x, [zeros(c, lattice.size), zeros(c, lattice.size)])
        self._force, self._observed = force, observed
        self.gram, self.sums, self.products = np.empty((0, 0)), np.zeros((summed, c)), np.zeros((c, c))

    def start(self, x: np.ndarray, a: np.ndarray) -> None:
        """W ← softmax(X A), for another X than the flow's own if need be. The sums are left at zero."""
        parallel_map(self.starting(x, a), self.lattice.blocks)

    def run(
        self, h: float, count: int, limit: int | None = None, callback: Callable[[State], None] | None = None
    ) -> Stop:
        """Take `count` steps, or `limit` if that is fewer."""
        ended = drive(self, lambda step, _: h if step < count else None, limit or count, callback)[1]
        stop = self.finish(h)
        return ended if ended == "max_steps" else stop

    def evaluate(self) -> float:
        entropy, self.gram = observe(self.w.take(self.lattice.sample, axis=1)) if self._observed else (1.0, self.gram)
        return entropy

    def advance(self, h: float) -> None:
        update, (summed, c) = self.stepping(self._force(self), h), self.sums.shape
        if not summed:
            parallel_map(update, self.lattice.blocks)
            return

        def update_and_sum(block: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            update(block)
            totals = np.zeros((c, summed, LANES), np.float32), np.zeros((c, c))
            sum_products(*totals, self.w, self._sets, self.x, block, np.empty(c, np.uint32))
            return totals

        sums, overlaps = zip(*parallel_map(update_and_sum, self.lattice.blocks), strict=True)
        self.sums, lower = np.sum(sums, axis=0, dtype=np.float64).sum(axis=2).T, np.sum(overlaps, axis=0)
        self.products = lower + lower.T
        np.fill_diagonal(self.products, self.sums[0] - self.products.sum(axis=1))  # the rows of W sum to 1
