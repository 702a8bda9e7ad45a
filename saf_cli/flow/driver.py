"""The one driver: geometric Euler steps of an assignment flow, whatever its force and wherever its rows lie."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from saf_cli.compiled.layout import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.flow import kernels
from saf_cli.flow.forces import Force
from saf_cli.flow.objective import Gradient
from saf_cli.flow.steps import StepRule
from saf_cli.neighborhoods import Neighborhood

Stop = Literal["converged", "max_steps"]

# Above this entropy W is so near the barycentre that float32 cannot resolve WᵀW.
SINGLE_PRECISION_ENTROPY = 0.9


@dataclass(frozen=True)
class State:
    """What is known of W after `step` steps. `h` is the step about to be taken; None in the last state."""

    step: int
    entropy: float
    gram: np.ndarray
    gradient: Gradient
    h: float | None
    double: bool


@dataclass(frozen=True)
class Outcome:
    """`assignments` is W, padded to whole vectors."""

    assignments: np.ndarray
    steps: int
    stop: Stop


def arg_max(w: np.ndarray) -> np.ndarray:
    """Round assignments to labels. The padding lanes hold zeros and never win."""
    return np.concatenate(parallel_map(lambda rows: w[rows].argmax(axis=1).astype(np.uint16), row_blocks(len(w))))


class Scratch(threading.local):
    """A block's worth of rows for each thread, allocated once."""

    def __init__(self, blocks: list[slice], like: np.ndarray) -> None:
        self._rows = zeros(max(rows.stop - rows.start for rows in blocks), like.shape[1], like.dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._rows[: rows.stop - rows.start]


class _Stepper:
    """The two passes of a step over the rows of W, and the sums ZᵀW and WᵀW that the second one leaves."""

    def __init__(self, w: np.ndarray, c: int, force: Force, neighborhood: Neighborhood) -> None:
        self.w, self.c, self.factor, self.neighborhood = w, c, force.factor, neighborhood
        self.gram_rows = round_up(c, UNROLL) if force.needs_gram else 0
        self.v = zeros(len(w), w.shape[1], w.dtype)
        self.live = padded(np.ones((1, c)), w.dtype)
        self.scratch = Scratch(neighborhood.blocks, w)
        self.cross, self.gram = np.empty(0), np.empty(0)

    def log_likelihood(self, x: np.ndarray, gradient: Gradient) -> float:
        """V ← log W + G / ρ. Returns the mean entropy of W over log c."""
        w, v = self.w, self.v
        a, q, r = (padded(matrix, w.dtype) for matrix in (gradient.a, gradient.q, gradient.r[None]))
        blocks = self.neighborhood.blocks[::-1]  # each pass begins with the rows that the other has left in the cache
        entropies = parallel_map(lambda rows: kernels.log_likelihood(v[rows], w[rows], x[rows], a, q, r), blocks)
        return sum(entropies) / (len(w) * math.log(self.c)) if self.c > 1 else 0.0

    def advance(self, h: float) -> None:
        """W ← W exp(h softmax(Ω V)), normalised."""
        blocks, rank = self.neighborhood.blocks, self.factor.shape[1]

        def advance_block(block: int) -> np.ndarray:
            rows = blocks[block]
            u, sums = self.scratch[rows], np.zeros((rank + self.gram_rows, self.w.shape[1]))
            if h:
                self.neighborhood.average(self.v, block, u)
            kernels.euler_step(self.w[rows], u, h, self.live, self.factor[rows], sums[:rank], sums[rank:])
            return sums

        sums = np.sum(parallel_map(advance_block, range(len(blocks))), axis=0)[:, : self.c]
        self.cross, self.gram = sums[:rank], sums[rank : rank + self.c]


def integrate(
    start: np.ndarray,
    c: int,
    force: Force,
    neighborhood: Neighborhood,
    step_rule: StepRule,
    max_steps: int,
    callback: Callable[[State], None] = lambda state: None,
    double_steps: int | None = None,
) -> Outcome:
    """Follow the flow from `start`, a padded W that is overwritten, until the step rule or the step limit ends it.

    A float64 start stays in float64 while W is near the barycentre, or else for `double_steps` steps.
    """
    stepper = _Stepper(start, c, force, neighborhood)
    del start  # so that the change of precision frees it
    stepper.advance(0.0)  # a step of length zero only takes the sums
    step = 0
    while True:
        x, gradient = force.gradient(stepper.w, stepper.cross, stepper.gram)
        entropy = stepper.log_likelihood(x, gradient)
        wanted = step_rule(step, entropy)
        h = wanted if step < max_steps else None
        double = stepper.w.dtype == np.float64
        callback(State(step, entropy, stepper.gram, gradient, h, double))
        if h is None:
            return Outcome(stepper.w, step, "converged" if wanted is None else "max_steps")
        stepper.advance(float(h))
        step += 1
        if double and (entropy < SINGLE_PRECISION_ENTROPY if double_steps is None else step >= double_steps):
            cross, gram = stepper.cross, stepper.gram
            del stepper.v
            stepper = _Stepper(padded(stepper.w), c, force, neighborhood)
            stepper.cross, stepper.gram = cross, gram
