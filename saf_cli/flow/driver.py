"""The loop that every flow runs in: from a start, it takes geometric Euler steps until a step rule says to stop.

`drive` knows nothing of the force or of how W is stored. `integrate` runs it on a W with one row for each pixel.
"""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, Protocol, get_args

import numpy as np
from numpy.typing import DTypeLike

from saf_cli.compiled import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.flow import kernels
from saf_cli.flow.objective import Force, Gradient
from saf_cli.neighborhoods import Neighborhood

Stop = Literal["converged", "schedule", "max_steps"]
"""Why a flow ended: it had settled; it took its set number of steps before it had; or it hit the step limit."""

# Above this entropy W is so near the barycentre that float32 cannot resolve WᵀW.
SINGLE_PRECISION_ENTROPY = 0.98
# While Q is this large the flow can magnify rounding until labels change. Equal pixels then share no sums, whose order
# must stay as it is for the labels to be those of earlier releases.
_STIFF = 1e5

# Short steps hardly change U = Ω V once the labels have formed, so it is then extrapolated over a span of several.
_FORMED = 0.7  # the entropy
_SHORT_STEP = 0.25
_LEAST_ROWS = 30_000  # fewer take little time, and a few dozen of them decide when the flow stops
_LONGEST_SPAN = 1.25  # a sum of step sizes
_BEND = 5 / 6  # of the secant's last change, which makes up for that span's error; saved models rely on this value
_TREND_ERROR = 0.08  # by which U may be off at the end of a span
_SAMPLE = 4000  # rows on which that is measured
PAPER_PERTURBATION = 0.01  # how far the paper's start is from equal shares; saved models rely on this value

StepRule = Callable[[int, float], float | None]
"""Takes the number of steps so far and the entropy. Returns the next step size, or None once the flow is done."""

SETTLED = 1e-3  # the paper stops below this entropy
PAPER_STEP = 0.1
_SCHEDULE = ((0.9, PAPER_STEP), (0.5, 0.3), (0.1, 1.0), (0.02, 3.0), (0.0, 8.0))  # (above this entropy, h)
_NEARLY_SETTLED = 0.1
_PATIENCE = 10  # steps in which the entropy must fall to _TOLERANCE times its least value so far
_TOLERANCE = 0.97


def step_rule(h: float | Literal["auto"], s: float) -> StepRule:
    """The rule for this step size. It may keep state, so make a new one for each run.

    Automatic steps are short while the labels form, and ever longer while the flow only waits for the entropy to fall.
    They also end at a standstill: with s > 0, a few pixels between two classes can stay undecided for good.
    """
    if h != "auto":
        return lambda step, entropy: None if entropy < SETTLED else h
    record, record_step = 1.0, 0

    def automatic(step: int, entropy: float) -> float | None:
        nonlocal record, record_step
        if entropy > _NEARLY_SETTLED or entropy < _TOLERANCE * record:
            record, record_step = entropy, step
        if entropy < SETTLED or step - record_step >= _PATIENCE:
            return None
        size = next(size for above, size in _SCHEDULE if entropy > above)
        return size if s > 0 else max(size, _SCHEDULE[1][1])  # at s = 0 longer steps are safe from the start

    return automatic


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


@dataclass
class Recording:
    """What repeats a flow on a tile: the size of each step, which states are `exact`, how many of the first are in
    float64, and the gradient at each exact state if those were kept."""

    sizes: list[float]
    exact: list[bool]
    double_steps: int = 0
    gradients: list[Gradient] = field(default_factory=list)

    def rule(self, step: int, entropy: float) -> float | None:
        return self.sizes[step] if step < len(self.sizes) else None


def _softmax(scores: np.ndarray) -> np.ndarray:
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _contested_error(predicted: np.ndarray, exact: np.ndarray) -> float:
    """The root mean square error of U where it matters: the error of its softmax, over the softmax's sensitivity."""
    shares = _softmax(exact.astype(np.float64))
    error, sensitivity = np.square(_softmax(predicted) - shares).sum(), np.square(shares * (1 - shares)).sum()
    return math.sqrt((error + 1e-12) / (sensitivity + 1e-3))


def softmin_start(costs: Callable[[slice], np.ndarray], n: int, c: int, dtype: DTypeLike) -> np.ndarray:
    """W = softmax(−costs), padded for the driver. `costs(rows)` returns those rows of the n × c matrix of costs."""
    w = zeros(n, round_up(c), dtype)

    def fill(rows: slice) -> None:
        w[rows, :c] = _softmax(-costs(rows))

    parallel_map(fill, row_blocks(n))
    return w


def barycentre(n: int, c: int) -> np.ndarray:
    w = zeros(n, round_up(c))
    w[:, :c] = 1 / c
    return w


def arg_max(w: np.ndarray) -> np.ndarray:
    """Each pixel's label: the one with its largest share. The padding columns hold zeros and never win."""
    return np.concatenate(parallel_map(lambda rows: w[rows].argmax(axis=1).astype(np.uint16), row_blocks(len(w))))


class Scratch(threading.local):
    """Working memory for one block of rows. Each thread allocates its own, once."""

    def __init__(self, blocks: list[slice], like: np.ndarray) -> None:
        self.rows = zeros(max(rows.stop - rows.start for rows in blocks), like.shape[1], like.dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.rows[: rows.stop - rows.start]


class RowStepper:
    """A stepper for a W with one row for each pixel.

    An *exact* step is two passes over the rows: `evaluate` writes V = log W + G / ρ, and `advance` averages it to U
    and moves W. Later in a flow of short steps, U follows its trend for a *span* of steps after each exact one, for
    as long as the error in the last span allows. Those steps visit only the undecided rows, and leave `gram` as it
    is. The other rows catch up when the span ends. A recording to `replay` says instead which states are exact.
    """

    def __init__(
        self, w: np.ndarray, c: int, force: Force, neighborhood: Neighborhood, replay: Recording | None, record: bool
    ) -> None:
        self.c, self.force, self.neighborhood, self.blocks = c, force, neighborhood, neighborhood.blocks
        self._replay, self._record, self.recording = replay, record, Recording([], [True])
        self.groups = np.arange(len(w), dtype=np.uint32) if force.groups is None else force.groups
        self._span: list[float] = []  # the steps since the last exact state
        self._stiff = w.dtype == np.float64
        self._take(w)
        self._step_all(0.0)  # only normalises W and sums `gram`

    def _take(self, w: np.ndarray) -> None:
        self.w, self.v, self._scratch = w, zeros(len(w), w.shape[1], w.dtype), Scratch(self.blocks, w)
        self.field = zeros(int(self.groups.max()) + 1, w.shape[1], w.dtype)
        self._live = padded(np.ones((1, self.c)), w.dtype)
        self._gradient: Gradient | None = None
        self._trend: list[np.ndarray] = []  # U, its slope, and the secant of the last span

    def _moments(self, x: np.ndarray, w: np.ndarray, columns: int) -> np.ndarray:
        kernels.add_moments(total := np.zeros((round_up(columns, UNROLL), w.shape[1])), x, w)
        return total[:columns, : self.c]

    def _gram(self, rows: slice) -> np.ndarray:
        return self._moments(self.w[rows], self.w[rows], self.c if self.force.needs_gram else 0)

    def moments(self, x: np.ndarray) -> np.ndarray:
        """XᵀW. The sums of W over the groups take the place of the field, which the next gradient renews."""
        w, groups = self.w, self.groups
        if self._stiff:
            parts = parallel_map(lambda rows: self._moments(x.take(groups[rows], 0), w[rows], x.shape[1]), self.blocks)
            return np.sum(parts, axis=0)
        if self.force.groups is not None:
            kernels.sum_groups(w := self.field, self.w, self.groups)
        return np.sum(parallel_map(lambda rows: self._moments(x[rows], w[rows], x.shape[1]), row_blocks(len(w))), 0)

    def set_field(self, x: np.ndarray, gradient: Gradient) -> None:
        """The field X A + 1 rᵀ is the part of G that equal pixels share."""
        a, r = padded(gradient.a, self.w.dtype), padded(gradient.r[None], self.w.dtype)
        r[:, self.c :] = kernels.NEVER
        parallel_map(lambda rows: kernels.product(self.field[rows], x[rows], a, r), row_blocks(len(self.field))[::-1])
        self._gradient = gradient

    def evaluate(self) -> float:
        w, v = self.w, self.v
        self.recording.double_steps += w.dtype == np.float64
        if self.recording.exact[-1]:
            x, gradient = self.force.gradient(w, self.gram, self.moments)
            if self._record:
                self.recording.gradients.append(gradient)
            self._stiff = w.dtype == np.float64 and np.abs(gradient.q).max(initial=0) > _STIFF
            a, q = padded(gradient.a if self._stiff else gradient.a[:0], w.dtype), padded(gradient.q, w.dtype)
            if self._stiff or gradient is not self._gradient:
                self.set_field(x, replace(gradient, a=gradient.a[:0]) if self._stiff else gradient)

            def block_entropy(rows: slice) -> float:
                groups = self.groups[rows]
                own = x.take(groups, axis=0) if self._stiff else x
                return kernels.log_likelihood(v[rows], w[rows], self.field, groups, own, a, q)

            self._nats = sum(parallel_map(block_entropy, self.blocks[::-1]))  # the last rows are still cached
        self._entropy = self._nats / (len(w) * math.log(self.c)) if self.c > 1 else 0.0
        return self._entropy

    def advance(self, h: float) -> None:
        """W ← W exp(h softmax(U)), normalised."""
        replay, step = self._replay, len(self.recording.sizes)
        if replay:
            follows_trend = not all(replay.exact[step : step + 3])
        else:
            follows_trend = h <= _SHORT_STEP and self._entropy < _FORMED and len(self.w) >= _LEAST_ROWS
        if self.recording.exact[-1] and not follows_trend:
            self._trend, self._span, ends = [], [], True
            self._step_all(h)
        else:
            if self.recording.exact[-1]:
                self._begin_span(h)
            ends = replay.exact[step + 1] if replay else len(self._span) + 2 > self._allowed or not follows_trend
            ends = self._step_in_span(h, ends)
        self.recording.sizes.append(h)
        self.recording.exact.append(ends)
        due = step + 1 >= replay.double_steps if replay else self._entropy < SINGLE_PRECISION_ENTROPY
        if self.w.dtype == np.float64 and due:
            del self.v, self.field
            self._take(padded(self.w))

    def _step_all(self, h: float) -> None:
        def step(block: int) -> np.ndarray:
            rows = self.blocks[block]
            u = self._scratch[rows]
            if h:
                self.neighborhood.average(self.v, block, u)
            kernels.euler_step(self.w[rows], np.arange(len(u), dtype=np.uint32), (u, u, 0.0), h, self._live, u)
            return self._gram(rows)

        self.gram = np.sum(parallel_map(step, range(len(self.blocks))), axis=0)

    def _begin_span(self, h: float) -> None:
        """Renew the trend from the exact U, choose the span's length by the old one's error, and sort the rows."""
        w, time, sample = self.w, sum(self._span) or h, np.s_[:: 1 + len(self.w) // _SAMPLE, : self.c]
        known, decided = bool(self._trend), np.empty(len(w), bool)
        self._trend = u, slope, secant = self._trend or [zeros(len(w), w.shape[1], w.dtype) for _ in range(3)]
        predicted, bend = u[sample] + time * slope[sample], _BEND if len(self._span) > 1 else 0.0

        def begin(block: int) -> None:
            rows = self.blocks[block]
            self.neighborhood.average(self.v, block, exact := self._scratch[rows])
            kernels.renew_trend(u[rows], slope[rows], secant[rows], exact, time, self._live, bend)
            kernels.find_decided(decided[rows], w[rows])

        parallel_map(begin, range(len(self.blocks)))
        self._decided, self._undecided = _in_blocks(decided), _in_blocks(~decided)
        self._decided_nats = self._nats - sum(parallel_map(partial(kernels.entropy_of, w), self._undecided))
        self._allowed = 1.0  # steps
        if known and not self._replay:  # the error grows with the square of the span
            growth = math.sqrt(_TREND_ERROR / _contested_error(predicted, u[sample]))
            self._allowed = max(1.0, min(len(self._span) * min(growth, 2), _LONGEST_SPAN / h))
        self._span = []

    def _step_in_span(self, h: float, ends: bool) -> bool:
        """Returns whether the span has ended. It does so early if the flow may have settled."""
        (u, slope, _), time = self._trend, sum(self._span, 0.0)

        def step(rows: np.ndarray, time: float, h: float) -> None:
            kernels.euler_step(self.w, rows, (u, slope, time), h, self._live, self._scratch.rows)

        def step_undecided(rows: np.ndarray) -> float:
            step(rows, time, h)
            return kernels.entropy_of(self.w, rows)

        self._span.append(h)
        self._nats = self._decided_nats + sum(parallel_map(step_undecided, self._undecided))
        least = self._nats + self._decided_nats * math.expm1(-time - h)  # no share decays faster than exp(−time)
        ends = ends or (not self._replay and least < SETTLED * len(self.w) * math.log(self.c))
        if ends:  # the factors of the steps multiply, so they make one long step with the softmax of their middle
            parallel_map(lambda rows: step(rows, time / 2, time + h), self._decided)
            self.gram = np.sum(parallel_map(self._gram, self.blocks), axis=0)
        return ends


def _in_blocks(chosen: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen).astype(np.uint32)
    return [rows[part] for part in row_blocks(len(rows))]


def integrate(
    start: np.ndarray,
    c: int,
    force: Force,
    neighborhood: Neighborhood,
    step_rule: StepRule,
    max_steps: int,
    callback: Callable[[State], None] | None = None,
    *,
    replay: Recording | None = None,
    record: bool = False,
) -> tuple[np.ndarray, Stop, Recording]:
    """Follow the flow from `start`, a padded W that is overwritten, until the step rule or the step limit ends it.

    Returns the final W, still padded, why the flow ended, and its steps, with their gradients if it is to `record`
    them. Unless it is a `replay`, a float64 start stays in float64 while W is near the barycentre.
    """
    stepper = RowStepper(start, c, force, neighborhood, replay, record)
    del start  # so that its memory is freed when W changes to float32
    stop = drive(stepper, step_rule, max_steps, callback)[1]
    return stepper.w, stop, stepper.recording
