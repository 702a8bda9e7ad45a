"""One run of the planar flow: fitted and recorded once, then replayed on any image or tile."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.clustering.kmeans import nearest_centres, search_centres
from saf_cli.features.distances import squared_distances
from saf_cli.flow.driver import State, Stop
from saf_cli.flow.planar.averaging import Averaging, average
from saf_cli.flow.planar.classes import Covariance, GaussianClasses, absorb, estimate_coupling, round_classes, softmax
from saf_cli.flow.planar.stepper import UNCAPPED, PlanarStepper, Update, observe, replay_updates
from saf_cli.neighborhoods.lattice import Lattice

_NOISY = 0.5  # the share of pixels whose nearest centre the averaging changes
# Of the coupling: less than what the neighbours muster against a pixel that touches its class at one corner at most,
# and more than what a thin line costs.
_LONE_PIXEL = 0.7


@dataclass(frozen=True)
class Schedule:
    """What is decided before a run.

    The flow averages at each of the `dilations`, and then makes `updates` steps. Their coupling is estimated with this
    `stiffness` and counts `scale` times; their evidence, from ∂E_s, counts `gain` times. The annealing starts at
    the coupling `ordering`, which holds regions together, yet lets their boundaries move. A step size `h` below 1
    multiplies the updates. A `hasty` schedule is shortened unless the image is noisy. `held` classes stay at their
    first centres. A lone pixel follows its neighbours, unless the schedule `keeps_lone` ones.
    """

    dilations: tuple[int, ...]
    updates: int
    stiffness: float
    covariance: Covariance
    s: float = 1.0
    scale: float = 1.0
    gain: float = 1.0
    h: float = 1.0
    max_steps: int = 10**9
    ordering: float = 5.0
    hasty: bool = False
    held: bool = False
    keeps_lone: bool = False

    @property
    def count(self) -> int:
        """The updates at this step size."""
        return math.ceil(self.updates / self.h)


@dataclass(frozen=True)
class Trajectory:
    """W starts as the posterior of round classes with these `centres` and this `variance`."""

    centres: np.ndarray
    variance: float
    averagings: Sequence[Averaging]
    updates: Sequence[Update]
    h: float

    def replay(self, lattice: Lattice, x: np.ndarray, labels: np.ndarray | None = None) -> tuple[np.ndarray, Stop]:
        """A plane of labels, and whether they had settled. `labels`, one for each row, take the place of the start."""
        averaged = average(lattice, x[: 1 + self.centres.shape[1]], self.averagings)[0]
        if not self.updates:
            return _nearest(lattice, averaged, self.centres, labels), "converged"
        start = _start(lattice, averaged, self.centres, self.variance, labels)
        return replay_updates(lattice, x, start, self.updates, self.h)


@dataclass(frozen=True)
class TrajectoryFit:
    """`labels` is a plane, and `means` has a row for each label."""

    trajectory: Trajectory
    labels: np.ndarray
    means: np.ndarray
    stop: Stop


def fit_trajectory(
    lattice: Lattice,
    x: np.ndarray,
    classes: int | np.ndarray,
    schedule: Schedule,
    *,
    fixed: bool = False,
    labels: np.ndarray | None = None,
    callback: Callable[[State], None] | None = None,
) -> TrajectoryFit:
    """Run the flow with at most this many classes, or from these centres, which may be `fixed`.

    Averaging does not depend on the centres, so they are searched after it, where the noise is gone.
    """
    h, seen = schedule.h, list[np.ndarray]()
    dilations = schedule.dilations[: schedule.max_steps]
    averaged, averagings = average(lattice, x, dilations, lambda x: seen.append(x.take(lattice.sample, axis=1)))
    if isinstance(classes, int):
        centres, error = search_centres(averaged, classes, lattice.places)
    else:
        centres, error = classes, nearest_centres(averaged, classes)[1][lattice.sample].mean()
    first, kept, blur = centres, np.arange(len(centres)), 0.0
    if schedule.s < 1 and schedule.updates and not fixed and labels is None:
        kept, centres, error, blur = absorb(averaged, centres, float(error), schedule.s, schedule.scale)
    points, fixed = x[1:, lattice.sample], fixed or (schedule.held and len(centres) == len(first))
    gaussians = GaussianClasses(centres.T, points, schedule.covariance, schedule.s, blur / len(points), fixed=fixed)
    variance = max(float(error + blur) / len(points), gaussians.least_variance)
    if schedule.hasty and labels is None and _changed_share(lattice, x, averaged, centres) < _NOISY:
        # Boundaries move faster from a warmer start, so fewer updates reach the same fidelity. Under heavy noise they
        # would stay ragged, and in a still warmer start similar classes would merge.
        schedule = replace(schedule, updates=round(0.4 * schedule.updates), ordering=0.6 * schedule.ordering)
    count = schedule.count * (len(centres) > 1)
    allowed = min(count, schedule.max_steps - len(averagings))

    def report(state: State) -> None:
        """Absorbed labels keep their place in the trace."""
        gram = np.zeros((len(first), len(first)))
        gram[np.ix_(kept, kept)] = state.gram
        if callback:
            callback(replace(state, gram=gram))

    if callback:
        for step, points in enumerate(seen):
            callback(State(step, *observe(_posterior(points, first, variance)), h))
        if not allowed:
            report(State(len(seen), *observe(_posterior(averaged[:, lattice.sample], centres, variance)), None))
    if not allowed:
        plane = _nearest(lattice, averaged, centres, labels)
        trajectory = Trajectory(centres, variance, averagings, (), h)
        return TrajectoryFit(trajectory, plane, centres, "max_steps" if count else "converged")

    force = _Annealing(gaussians, schedule, count)
    stepper = PlanarStepper(
        lattice, x, len(centres), force, summed=0 if fixed else len(x), observed=callback is not None
    )
    stepper.start(*_start(lattice, averaged, centres, variance, labels))
    del averaged
    stop = stepper.run(h, count, allowed, report if callback else None)
    return TrajectoryFit(
        Trajectory(centres, variance, averagings, force.updates, h), stepper.labels(), gaussians.means.T, stop
    )


class _Annealing:
    """Makes and records the updates. A strong coupling would freeze the start, so the temperature falls to 1.

    The last update caps the log-likelihoods, so that a lone pixel follows its neighbours.
    """

    def __init__(self, gaussians: GaussianClasses, schedule: Schedule, count: int) -> None:
        self._gaussians, self._schedule, self._count = gaussians, schedule, count
        self.updates: list[Update] = []

    def __call__(self, stepper: PlanarStepper) -> Update:
        a = self._gaussians.evidence(stepper.sums, stepper.products, stepper.w.take(stepper.lattice.sample, axis=1))
        if not self.updates:
            coupling = estimate_coupling(stepper.lattice, stepper.x, stepper.w, a, self._schedule.stiffness)
            self._coupling = self._schedule.scale * coupling
        remaining = 1 - (len(self.updates) + 1) / self._count
        temperature = max(self._coupling / self._schedule.ordering, 1) ** remaining
        cap = UNCAPPED if remaining or self._schedule.keeps_lone else _LONE_PIXEL * self._coupling
        a = (a * self._schedule.gain / temperature).astype(np.float32)
        self.updates.append(Update(a, self._coupling / temperature, cap))
        return self.updates[-1]


def _changed_share(lattice: Lattice, x: np.ndarray, averaged: np.ndarray, centres: np.ndarray) -> float:
    before, after = (squared_distances(one[1:, lattice.sample].T, centres).argmin(axis=1) for one in (x, averaged))
    return float(np.mean(before != after))


def _posterior(x: np.ndarray, centres: np.ndarray, variance: float) -> np.ndarray:
    return softmax((round_classes(centres.T, variance).T @ x).T).T  # NumPy is slow to reduce short rows


def _start(
    lattice: Lattice, averaged: np.ndarray, centres: np.ndarray, variance: float, labels: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """X and A, for W = softmax(X A)."""
    if labels is not None:  # as one feature, with a tight class at each whole number
        averaged = lattice.planes(labels[:, None], np.zeros(1, np.float32))
        centres, variance = np.arange(len(centres))[:, None], 0.02
    return averaged, round_classes(centres.T, variance)


def _nearest(lattice: Lattice, averaged: np.ndarray, centres: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """The labels where no update follows. Plain distances tell apart values that are too close for X A."""
    if labels is None:
        return nearest_centres(averaged, centres)[0]
    plane = np.zeros(lattice.size, np.uint16)
    lattice.paste(plane, labels)
    return plane
