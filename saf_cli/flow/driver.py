"""The loop that every flow runs in: it takes geometric Euler steps until a rule says to stop.

`drive` knows nothing of the force or of how W is stored. `integrate` runs it on a W with one row for each pixel.
"""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

import numpy as np

from saf_cli.compiled import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.flow import kernels
from saf_cli.flow.forces import Force
from saf_cli.flow.objective import Gradient
from saf_cli.flow.steps import StepRule
from saf_cli.neighborhoods import Neighborhood

Stop = Literal["converged", "schedule", "max_steps"]
"""Why a flow ended: it had settled; it took its set number of steps before it had; or it hit the step limit."""

# Above this entropy W is so near the barycentre that float32 cannot resolve WᵀW.
SINGLE_PRECISION_ENTROPY = 0.9


def least_settled(stops: Iterable[Stop]) -> Stop:
    return max(stops, key=get_args(Stop).index)


@dataclass(frozen=True)
class State:
    """What is known of W after `step` steps. `h` is the step about to be taken; None in the last state."""

    step: int
    entropy: float
    gram: np.ndarray
    h: float | None


class Stepper(Protocol):
    """Holds W, stored in any way, and takes one step at a time. `gram` is WᵀW."""

    gram: np.ndarray

    def evaluate(self) -> float:
        """Prepare a step from the present W, and return its mean entropy over log c."""

    def advance(self, h: float) -> None: ...


def drive(
    stepper: Stepper, step_rule: StepRule, max_steps: int, callback: Callable[[State], None] | None = None
) -> tuple[int, Stop]:
    """Take steps until the step rule or the step limit ends the flow. Returns their number, and which of the two."""
    step = 0
    while True:
        entropy = stepper.evaluate()
        wanted = step_rule(step, entropy)
        h = wanted if step < max_steps else None
        if callback:
            callback(State(step, entropy, stepper.gram, h))
        if h is None:
            return step, "converged" if wanted is None else "max_steps"
        stepper.advance(float(h))
        step += 1


@dataclass(frozen=True)
class Outcome:
    """The end of a flow, and what is needed to replay it.

    `assignments` is the final W, with its padding columns. `sizes` has the size of each step, and `gradients` the
    gradient at each state if they were recorded. The first `double_steps` states were in float64.
    """

    assignments: np.ndarray
    steps: int
    stop: Stop
    sizes: list[float]
    gradients: list[Gradient]
    double_steps: int


def arg_max(w: np.ndarray) -> np.ndarray:
    """Each pixel's label: the one with its largest share. The padding columns hold zeros and never win."""
    return np.concatenate(parallel_map(lambda rows: w[rows].argmax(axis=1).astype(np.uint16), row_blocks(len(w))))


class Scratch(threading.local):
    """Working memory for one block of rows. Each thread allocates its own, once."""

    def __init__(self, blocks: list[slice], like: np.ndarray) -> None:
        self._rows = zeros(max(rows.stop - rows.start for rows in blocks), like.shape[1], like.dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._rows[: rows.stop - rows.start]


class _RowStepper:
    """A stepper for a W with one row for each pixel.

    A step is two passes over the rows: `evaluate` and `update`. The second also sums ZᵀW (`cross`) and WᵀW (`gram`),
    from which the force computes the next gradient.
    """

    def __init__(
        self, c: int, force: Force, neighborhood: Neighborhood, double_steps: int | None, record: bool
    ) -> None:
        self.c, self.force, self.neighborhood = c, force, neighborhood
        self._double_steps, self._record = double_steps, record
        self.gram_rows = round_up(c, UNROLL) if force.needs_gram else 0
        self.sizes, self.gradients, self.doubles = list[float](), list[Gradient](), 0

    def hold(self, w: np.ndarray) -> None:
        self.w = w
        self.v = zeros(len(w), w.shape[1], w.dtype)
        self.live = padded(np.ones((1, self.c)), w.dtype)
        self.scratch = Scratch(self.neighborhood.blocks, w)

    def evaluate(self) -> float:
        """V ← log W + G / ρ."""
        w, v = self.w, self.v
        x, gradient = self.force.gradient(w, self.cross, self.gram)
        self.gradients += [gradient] * self._record
        self.doubles += w.dtype == np.float64
        a, q, r = (padded(matrix, w.dtype) for matrix in (gradient.a, gradient.q, gradient.r[None]))
        blocks = self.neighborhood.blocks[::-1]  # in reverse, since the rows that `update` wrote last are still cached
        entropies = parallel_map(lambda rows: kernels.log_likelihood(v[rows], w[rows], x[rows], a, q, r), blocks)
        self._entropy = sum(entropies) / (len(w) * math.log(self.c)) if self.c > 1 else 0.0
        return self._entropy

    def advance(self, h: float) -> None:
        self.update(h)
        self.sizes.append(h)
        last = self._double_steps
        due = self._entropy < SINGLE_PRECISION_ENTROPY if last is None else len(self.sizes) >= last
        if self.w.dtype == np.float64 and due:
            del self.v
            self.hold(padded(self.w))

    def update(self, h: float) -> None:
        """W ← W exp(h softmax(Ω V)), normalised."""
        blocks, rank = self.neighborhood.blocks, self.force.factor.shape[1]

        def advance_block(block: int) -> np.ndarray:
            rows = blocks[block]
            u, sums = self.scratch[rows], np.zeros((rank + self.gram_rows, self.w.shape[1]))
            if h:
                self.neighborhood.average(self.v, block, u)
            kernels.euler_step(self.w[rows], u, h, self.live, self.force.factor[rows], sums[:rank], sums[rank:])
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
    callback: Callable[[State], None] | None = None,
    double_steps: int | None = None,
    *,
    record: bool = False,
) -> Outcome:
    """Follow the flow from `start`, a padded W that is overwritten, until the step rule or the step limit ends it.

    A float64 start stays in float64 while W is near the barycentre, or else for `double_steps` steps.
    """
    stepper = _RowStepper(c, force, neighborhood, double_steps, record)
    stepper.hold(start)
    del start  # so that its memory is freed when W changes to float32
    stepper.update(0.0)  # a step of size zero only computes `cross` and `gram`
    steps, stop = drive(stepper, step_rule, max_steps, callback)
    return Outcome(stepper.w, steps, stop, stepper.sizes, stepper.gradients, stepper.doubles)
