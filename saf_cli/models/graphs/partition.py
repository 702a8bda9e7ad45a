"""Communities by a self-assignment flow from a spectral initialisation."""

import numpy as np
from scipy.sparse import csr_array

from saf_cli.affinity.sparse import sparse_affinity, unit_peak
from saf_cli.clustering.kmeans import k_center
from saf_cli.clustering.spectral import cut_embedding, dominant_eigenvectors
from saf_cli.errors import SafError
from saf_cli.features.distances import squared_distances
from saf_cli.flow.callbacks import Monitor
from saf_cli.flow.driver import Outcome, integrate
from saf_cli.flow.forces import SelfAssignment
from saf_cli.flow.initialisation import PAPER_PERTURBATION, search_centres, softmin_start
from saf_cli.flow.steps import step_rule
from saf_cli.neighborhoods.graph import GraphNeighborhood
from saf_cli.options import Options

# The gradient goes with the mean affinity inside a community. A sparse graph's would vanish as the graph grows, so the
# preset auto scales K to make it about this. From 0.3 up, nodes between two communities begin to swing.
_INNER_AFFINITY = 0.2
_CEILING = 8.0  # log-odds of the start that the flow can still overturn
_LARGEST_PULL = 1e20  # K / ρ, with room to spare in float32


def partition(
    edges: csr_array, kernel: csr_array, options: Options, monitor: Monitor, *, own_affinity: bool
) -> Outcome:
    """`edges` give the neighbourhoods and `kernel` the affinities. No node may be isolated in both."""
    start, count = _start(unit_peak(kernel), options, own_affinity=own_affinity)
    force = SelfAssignment(sparse_affinity(_scaled(kernel, count, options)), options.s, options.rho)
    rule = step_rule(options.step, options.s)
    return integrate(start, count, force, GraphNeighborhood(unit_peak(edges)), rule, options.max_steps, monitor)


def _start(kernel: csr_array, options: Options, *, own_affinity: bool) -> tuple[np.ndarray, int]:
    """W, padded for the driver, and its number of labels."""
    if options.preset == "paper":
        points = dominant_eigenvectors(kernel, options.c, options.seed)
        costs = PAPER_PERTURBATION * np.sqrt(squared_distances(points, k_center(points, points.shape[1])))
    else:
        points = cut_embedding(kernel, options.c, options.seed)
        stray = ~points.any(axis=1)  # the components that got no eigenvector; they should not claim a centre
        costs = squared_distances(points, search_centres(points[~stray], points.shape[1]))
        costs = np.minimum(costs - costs.min(axis=1, keepdims=True), _CEILING)
        if not own_affinity:  # no edge will tell them a label, and left undecided they would fall apart
            costs[stray] = _CEILING * (np.arange(costs.shape[1]) != costs[stray.argmax()].argmin())
    n, count = costs.shape
    return softmin_start(costs.__getitem__, n, count, np.float64), count


def _scaled(kernel: csr_array, c: int, options: Options) -> csr_array:
    """K as the flow sees it."""
    if options.preset == "auto":
        kernel = unit_peak(kernel)
        return kernel * (_INNER_AFFINITY * kernel.shape[0] ** 2 / (c * abs(kernel).sum()))
    if (peak := abs(kernel).max()) > _LARGEST_PULL * options.rho:
        raise SafError(f"a weight of {peak:g} is too large for --preset paper; scale the weights down, or use auto")
    return kernel
