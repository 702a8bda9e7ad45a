"""One run of the flow over one or more pictures: it learns the labels and assigns them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_cli.affinity.gaussian import gaussian_affinity
from saf_cli.clustering.kmeans import k_center
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.features.transform import fit_embedding
from saf_cli.features.variances import Levels
from saf_cli.flow.callbacks import Monitor, Progress, Trace
from saf_cli.flow.driver import State, Stop, integrate
from saf_cli.flow.forces import Force, SelfAssignment, Supervised
from saf_cli.flow.initialisation import barycentre, search_centres
from saf_cli.flow.mean_field import MeanField, Pass, refine
from saf_cli.flow.steps import step_rule
from saf_cli.models.pixels.model import Model, Recording, Start, arg_max, distances_to, guide
from saf_cli.models.prototypes import class_means, darkest_first, label_type
from saf_cli.neighborhoods import Neighborhood, weights
from saf_cli.neighborhoods.build import weighted
from saf_cli.neighborhoods.grid import Grid
from saf_cli.options import Options
from saf_cli.picture import Picture, gather_all, scatter_all

# The start's log-odds per mean squared error. A small s starts near the barycentre, where its classes merge as in the
# paper; at s = 1 they do not, and the slow first steps would only wear the start's centres down.
_FAINT, _FIRM = 0.001, 0.7
_TIGHTEST = 1e-4  # of the spread: the least error that sets the sharpness
_CEILING = 3.0  # log-odds; the start only leans towards a label, and the flow decides
_CERTAIN = 60.0  # log-odds that the flow cannot overturn
_SAMPLE = 4000
_SIGMA = 2.0  # root mean square distances from the mean; a narrower kernel lets small classes grow at others' expense
# Adaptive weights shelter the remains of a label that the flow has absorbed, and the last pass would revive it. At
# s = 0, a label has died once it keeps less than this part of its first share.
_ABSORBED = 0.3


@dataclass(frozen=True)
class Fit:
    """`labels` has an array for each picture. `options` are as resolved. A quadratic run has no `model`."""

    labels: list[np.ndarray]
    prototypes: np.ndarray
    options: Options
    steps: int
    stop: Stop
    trace: Trace
    model: Model | None


@dataclass(frozen=True)
class _Course:
    """How the flow went. `alive` says which of the start's labels outlived it."""

    start: Start
    recording: Recording
    labels: np.ndarray
    alive: np.ndarray
    stop: Stop


class Problem:
    """Pictures with their features and their affinity, none of which depend on s or the window.

    With a `palette` of colours in the first picture's units, the flow is the supervised one.
    """

    def __init__(self, pictures: Sequence[Picture], options: Options, palette: np.ndarray | None = None) -> None:
        self.pictures, self.palette = pictures, palette
        self.automatic = options.preset == "auto"
        if palette is not None:
            options = options.for_palette(len(palette))
        self.embedding, embedded, self.centres = fit_embedding(
            pictures, options.c, texture=options.features == "texture", whiten=self.automatic and palette is None
        )
        self.features = gather_all(embedded)
        self.levels = Levels.measure(embedded, self.features, options.c)
        del embedded
        if palette is not None:
            self.options, self.sketch = options, None
            return
        sigma = _SIGMA * math.sqrt(self.levels.spread) if options.sigma == "auto" else options.sigma
        self.options = replace(options, sigma=min(max(sigma, 1e-6), 1e6))
        self.affinity, self.sketch = gaussian_affinity(self.features, float(self.options.sigma), options)

    def solve(self, progress: Progress | None = None, **changes: Any) -> Fit:
        """Run the flow. `changes` may give another s, neigh or max_steps."""
        options = replace(self.options, **changes)
        grid, monitor = Grid.of(self.pictures, options.neigh), Monitor(progress, options.max_steps)
        course = self._flow(grid, options, monitor)
        steps = len(course.recording.sizes)

        survivors, centres = _keep(course.start.centres, course.alive)
        labels, origin = survivors[course.labels], centres.mean(axis=0).astype(np.float32)
        passes: list[Pass] = []
        if self.automatic and len(centres) > 1 and any(grid.radii) and steps:
            field = MeanField(self.features, origin, labels, len(centres), weights.adjacent(grid))
            fixed_means = None if self.palette is None else centres
            passes = refine(field, self.levels.noise, options.neigh / Options.neigh, fixed_means)
            labels = arg_max(field.w)
            del field

        ids, prototypes = self._number(labels, centres)
        model = Model(
            options=options,
            prototypes=prototypes,
            ndim=len(self.pictures[0].shape),
            embedding=self.embedding,
            tolerance=self._tolerance(options),
            start=course.start,
            sketch=self.sketch,
            recording=course.recording,
            survivors=survivors,
            origin=origin,
            passes=passes,
            ids=ids,
        )
        images = scatter_all(self.pictures, ids[labels])
        return Fit(
            images, prototypes, options, steps, course.stop, monitor.trace(), None if options.quadratic else model
        )

    def _number(self, labels: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each label's final id, and the prototypes in that order. A palette keeps its unused colours."""
        if self.palette is None:
            kept, used = _keep(centres, np.bincount(labels, minlength=len(centres)) > 0)
            means = class_means(self.pictures, self.embedding.scaling, kept[labels], len(used))
        else:
            kept, means = np.arange(len(centres)), self.palette
        order = darkest_first(means)
        return (np.argsort(order) + 1).astype(label_type(len(order)))[kept], means[order]

    def _tolerance(self, options: Options) -> float:
        """A window wider than the default also reaches across stronger edges, or it would hardly coarsen the result."""
        return self.levels.tolerance * max(options.neigh / Options.neigh, 1)

    def _flow(self, grid: Grid, options: Options, monitor: Monitor) -> _Course:
        n, over = len(self.features), weighted(grid, self.features, options, self._tolerance(options))
        states: list[State] = []

        def callback(state: State) -> None:
            states.append(state)
            monitor(state)

        force: Force
        # The list hands its only reference to the driver, which frees a float64 start when it changes precision.
        handed: list[np.ndarray]
        if self.palette is None:
            start, points = self._start(grid, over, options)
            force = SelfAssignment(self.affinity, options.s, options.rho)
            handed = [start.assignments(points, double=options.s > 0 and not start.sharpness)]
            del points
            least_sizes = np.ones(len(start.centres))
            if self.automatic and options.s < 1:
                first_sizes = np.bincount(arg_max(handed[0]), minlength=len(start.centres))
                least_sizes = np.maximum(_ABSORBED * (1 - options.s) * first_sizes, 1)
        else:
            start = Start(self.embedding.scaling.to_features(self.palette))
            force = Supervised(distances_to(self.features, start.centres), options.rho)
            handed, least_sizes = [barycentre(n, len(start.centres))], np.zeros(len(start.centres))
        c, rule = len(start.centres), step_rule(options.step, options.s)
        outcome = integrate(handed.pop(), c, force, over, rule, options.max_steps, callback)
        sizes = [state.h for state in states if state.h is not None]
        recording = Recording(sizes, [state.gradient for state in states], sum(state.double for state in states))
        labels = arg_max(outcome.assignments)
        return _Course(start, recording, labels, np.bincount(labels, minlength=c) >= least_sizes, outcome.stop)

    def _start(self, grid: Grid, over: Neighborhood, options: Options) -> tuple[Start, np.ndarray]:
        """The start, and the points that are compared with its centres."""
        features, levels = self.features, self.levels
        if not self.automatic:
            return Start(k_center(features, options.c)), features
        if levels.exact and options.weights == "adaptive":
            colours = k_center(features, options.c + 1)
            if len(colours) <= options.c:
                return Start(colours, 0, 1 / levels.residual, _CERTAIN), features
        passes = 0 if self.centres is not None else 2 if levels.noise > levels.residual else 1
        points = guide(features, grid, over, options, self._tolerance(options), passes)
        centres = search_centres(points, options.c) if self.centres is None else self.centres
        error = squared_distances(points[spread_indices(len(points), _SAMPLE)], centres).min(axis=1).mean()
        sharpness = _FIRM**options.s * _FAINT ** (1 - options.s) / max(error, _TIGHTEST * levels.spread)
        ceiling = _CEILING + math.log(max(len(centres) / Options.c, 1))  # more rivals must not drown the favourite
        return Start(centres, passes, sharpness, ceiling), points


def _keep(centres: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map from all labels to the kept ones, and their centres. A dropped label maps to the nearest that is kept."""
    mapping = squared_distances(centres, centres[kept]).argmin(axis=1).astype(np.uint16)
    mapping[kept] = np.arange(np.count_nonzero(kept))
    return mapping, centres[kept]
