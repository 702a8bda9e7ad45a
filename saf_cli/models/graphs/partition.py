"""Communities by a self-assignment flow from a spectral initialisation."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from saf_cli.affinity import Operator
from saf_cli.affinity.sparse import unit_peak
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Monitor
from saf_cli.flow.driver import Outcome, State, integrate
from saf_cli.flow.forces import Force, SelfAssignment
from saf_cli.flow.initialisation import softmin_start
from saf_cli.flow.steps import step_rule
from saf_cli.models.graphs.block_model import BlockModel
from saf_cli.models.graphs.initialisation import paper_costs, spectral_costs
from saf_cli.neighborhoods import Neighborhood
from saf_cli.neighborhoods.adjacency import GraphNeighborhood
from saf_cli.options import Options

# The gradient is proportional to the mean affinity inside a community, which for a sparse K tends to 0 as the graph
# grows. So the preset auto scales K to bring that mean to about this. From 0.3 up, nodes between communities oscillate.
_INNER_AFFINITY = 0.2
_LARGEST_GRADIENT = 1e20  # the limit on K / ρ, well below where float32 overflows
_TRIAL_STEPS = 3
_AGREEMENT = 1e-4  # log-likelihoods this close, in proportion, count as the same optimum


def partition(edges: csr_array, affinity: csr_array | None, options: Options, monitor: Monitor) -> Outcome:
    """Follow the flow on a graph. No node may be isolated in both `edges` and `affinity`."""
    if affinity is None and options.preset == "auto":
        return _block_model_flow(unit_peak(edges), options, monitor)
    kernel = edges if affinity is None else affinity
    if options.preset == "paper":
        costs = paper_costs(unit_peak(kernel), options.c, options.seed)
    else:  # affinities that are not edge weights have no likelihood by which to pick another start than the first
        costs = next(spectral_costs(unit_peak(kernel), options.c, options.seed))
    scaled = _scaled(kernel, costs.shape[1], options)
    force = SelfAssignment(Operator(scaled.shape[0], scaled.dot), options.s, options.rho)
    return _follow(costs, force, GraphNeighborhood(unit_peak(edges)), options, options.max_steps, monitor)


def _block_model_flow(edges: csr_array, options: Options, monitor: Monitor) -> Outcome:
    """Try each start for a few steps, and run the flow from the one whose labels are then the likeliest.

    The search ends early when a start reaches the same likelihood as the best so far.
    """
    model = BlockModel(edges, options.s, options.rho)
    identity = GraphNeighborhood(csr_array(edges.shape))  # the force already sums over each node's edges
    best, highest = np.empty(0), -math.inf
    for costs in spectral_costs(edges, options.c, options.seed):
        trial = _follow(costs, model, identity, options, _TRIAL_STEPS)
        likelihood = model.log_likelihood(trial.assignments.argmax(axis=1))
        if math.isclose(likelihood, highest, rel_tol=_AGREEMENT):
            break
        if likelihood > highest:
            best, highest = costs, likelihood
    return _follow(best, model, identity, options, options.max_steps, monitor)


def _follow(
    costs: np.ndarray,
    force: Force,
    neighborhood: Neighborhood,
    options: Options,
    max_steps: int,
    callback: Callable[[State], None] = lambda state: None,
) -> Outcome:
    n, c = costs.shape
    start = softmin_start(costs.__getitem__, n, c, np.float64)
    return integrate(start, c, force, neighborhood, step_rule(options.step, options.s), max_steps, callback)


def _scaled(kernel: csr_array, c: int, options: Options) -> csr_array:
    """K, rescaled under the preset auto. The preset paper takes it as it is, unless it would overflow."""
    if options.preset == "auto":
        kernel = unit_peak(kernel)
        return kernel * (_INNER_AFFINITY * kernel.shape[0] ** 2 / (c * abs(kernel).sum()))
    if (peak := abs(kernel).max()) > _LARGEST_GRADIENT * options.rho:
        raise SafError(f"a weight of {peak:g} is too large for --preset paper; scale the weights down, or use auto")
    return kernel
