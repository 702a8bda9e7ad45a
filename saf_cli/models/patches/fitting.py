"""Fit a dictionary's patches by one self-assignment flow over the patches of all pictures."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.affinity import LowRank
from saf_cli.features.patches.alignment import MEMBERS, ROUGH_MEMBERS, fit_prototypes, typical_members
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.folding import folded_distances
from saf_cli.features.patches.invariant_distances import asymmetric_distances
from saf_cli.features.sampling import median_difference
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Monitor, Progress, part_of
from saf_cli.flow.driver import integrate
from saf_cli.flow.forces import SelfAssignment
from saf_cli.flow.initialisation import PAPER_PERTURBATION, softmin_start
from saf_cli.flow.steps import step_rule
from saf_cli.models.goodness import Baseline, Residuals
from saf_cli.models.patches.affinity import sketch
from saf_cli.models.patches.dictionary import Dictionary
from saf_cli.models.patches.initialisation import k_center_start, k_means_start
from saf_cli.models.prototypes import darkest_first
from saf_cli.models.variances import Variances
from saf_cli.neighborhoods.build import weighted
from saf_cli.neighborhoods.grid import Grid
from saf_cli.options import Options
from saf_cli.picture import Picture

# Per σ of distance. From near the barycentre, the flow takes twice the steps or more and gives no better patches.
_PERTURBATION = 15.0
_PAPER_ROUNDS = (MEMBERS,) * 6  # of alignment
_ROUNDS = (ROUGH_MEMBERS,) * 5 + (MEMBERS,)


def fit_patches(pictures: Sequence[Picture], options: Options, progress: Progress | None) -> Dictionary:
    """A volume's patches lie within its slices, while the flow's windows span them."""
    scaling = Scaling.fit(pictures)
    scaled = [scaling.apply(picture) for picture in pictures]
    canvas, paper = Canvas(scaled, options.patch), options.preset == "paper"
    rng = np.random.default_rng(options.seed)
    start = k_center_start(canvas, options.c) if paper else k_means_start(canvas, options.c, rng)
    z, sigma = sketch(canvas, start.rows, options, part_of(progress, 0.2, 0.7))

    c, perturbation = len(start.patches), PAPER_PERTURBATION if paper else _PERTURBATION / sigma
    features = canvas.features()
    bandwidth = Variances.measure(scaled, features, c).bandwidth if options.weights == "adaptive" else 0.0
    monitor = Monitor(part_of(progress, 0.7, 1), options.max_steps)
    force, rule = SelfAssignment(LowRank(z), options.s, options.rho), step_rule(options.step, options.s)
    windows = weighted(Grid.of(scaled, options.neigh), features, options, bandwidth)
    n, dtype = len(canvas), np.float64 if options.s else np.float32

    def costs(rows: slice) -> np.ndarray:
        return perturbation * np.sqrt(start.distances[:, rows].T, dtype=np.float64)

    outcome = integrate(softmin_start(costs, n, c, dtype), c, force, windows, rule, options.max_steps, monitor)
    del windows  # adaptive weights are large

    kept, labels, sizes = np.unique(outcome.assignments.argmax(axis=1), return_inverse=True, return_counts=True)
    if paper:
        # The k-center patches are outliers, which need not resemble the classes that grew from them.
        guesses = typical_members(canvas, labels, len(kept))
        prototypes = fit_prototypes(canvas, guesses, labels, start.shift_cost, _PAPER_ROUNDS, None)
        nearest = functools.reduce(np.minimum, (asymmetric_distances(canvas, patch) for patch in prototypes))
    else:
        prototypes = fit_prototypes(canvas, start.patches[kept], labels, start.shift_cost, _ROUNDS, rng)
        nearest = folded_distances(canvas, prototypes).min(axis=0)
    order = darkest_first(prototypes.mean(axis=(1, 2)))
    return Dictionary(
        baseline=Baseline.of([Residuals.of(features, nearest, median_difference(scaled))]),
        options=replace(options, sigma=sigma, space="raw", flatten="off"),
        scaling=scaling,
        prototypes=scaling.to_values(prototypes[order]),
        shares=sizes[order] / n,
        shift_cost=start.shift_cost,
        bandwidth=bandwidth,
        steps=outcome.steps,
        stop=outcome.stop,
        trace=monitor.trace(),
    )
