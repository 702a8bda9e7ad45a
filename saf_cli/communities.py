"""Cluster the nodes of a weighted graph."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, diags_array

from .affinity.sparse import Matrix, as_symmetric, sparse_affinity, unit_peak
from .arrays import read_only
from .compiled.threads import using_threads
from .errors import SafError
from .features.clustering import k_center
from .features.distances import squared_distances
from .features.spectral import cut_embedding, dominant_eigenvectors
from .flow.driver import Stop, integrate
from .flow.forces import SelfAssignment
from .flow.start import PAPER_PERTURBATION, search_centres, softmin_start
from .flow.steps import step_rule
from .flow.watch import Progress, Trace, Watcher
from .memory import BASE_BYTES, available_bytes
from .neighborhoods.graph import GraphNeighborhood
from .options import Options
from .prototypes import label_type

GRAPH_OPTIONS = ("s", "c", "preset", "rho", "step", "seed", "max_steps")
"""The fields of `Options` that bear on a graph."""

# The gradient goes with the mean affinity inside a community. A sparse graph's would vanish as the graph grows, so the
# preset auto scales K to make it about this. From 0.3 up, nodes between two communities begin to swing.
_INNER_AFFINITY = 0.2
_CEILING = 8.0  # log-odds of the start that the flow can still overturn
_LARGEST_PULL = 1e20  # K / ρ, with room to spare in float32
_BYTES_PER_NODE_AND_LABEL = 130  # the eigensolver's blocks


@dataclass(frozen=True)
class Communities:
    """The result of `cluster_graph`.

    `labels` is read-only and runs from 1 to `clusters`, largest community first. It is 0 at isolated nodes. `stop` is
    "converged", or "max_steps" if the step limit ended the flow.
    """

    labels: np.ndarray
    steps: int
    stop: Stop
    options: Options
    trace: Trace

    @property
    def clusters(self) -> int:
        return int(self.labels.max())

    @property
    def sizes(self) -> np.ndarray:
        """The number of nodes with each label."""
        return np.bincount(self.labels)[1:]


def cluster_graph(
    adjacency: Matrix,
    c: int,
    *,
    affinity: Matrix | None = None,
    s: float = 1.0,
    preset: str = "auto",
    rho: float | None = None,
    step: float | Literal["auto"] | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Communities:
    """Divide the nodes of a graph into at most c communities by a self-assignment flow.

    adjacency: n × n edge weights, dense or sparse and not negative. They say whose labels are averaged. The diagonal
        is ignored, and a matrix that is not symmetric is averaged with its transpose.
    affinity: n × n similarities that say which nodes are alike, such as a precomputed kernel; the default is
        `adjacency`.
    progress: called with the share of the work that is done.

    The other options are the flags of `saf graph`. Raises SafError, a ValueError, for what cannot be used.
    """
    given = {"c": c, "s": s, "preset": preset, "rho": rho, "step": step, "seed": seed, "max_steps": max_steps}
    options = Options.resolve(**given)
    edges = _without_diagonal(as_symmetric(adjacency, "adjacency", signed=False))
    kernel = edges if affinity is None else as_symmetric(affinity, "affinity", signed=True)
    if kernel.shape != edges.shape:
        raise SafError(f"affinity must have the adjacency's shape {edges.shape}, not {kernel.shape}")
    related = edges if affinity is None else _without_diagonal(kernel)
    if not related.nnz:
        subject = "the graph" if affinity is None else "affinity"
        raise SafError(f"{subject} joins no two nodes; at least one edge between them needs a weight above 0")
    linked = np.diff(edges.indptr) + np.diff(related.indptr) > 0
    if not linked.all():
        edges, kernel = edges[linked][:, linked], kernel[linked][:, linked]
    _require_memory(edges.shape[0], options.c)

    watcher = Watcher(progress, options.max_steps)
    with using_threads(threads):
        start, count = _start(unit_peak(kernel), options, own_affinity=affinity is not None)
        force = SelfAssignment(sparse_affinity(_scaled(kernel, count, options)), options.s, options.rho)
        rule = step_rule(options.step, options.s)
        outcome = integrate(start, count, force, GraphNeighborhood(unit_peak(edges)), rule, options.max_steps, watcher)
    labels = np.zeros(len(linked), label_type(count))
    labels[linked] = _largest_first(outcome.assignments.argmax(axis=1))
    return Communities(read_only(labels), outcome.steps, outcome.stop, options, watcher.trace())


def _without_diagonal(matrix: csr_array) -> csr_array:
    return (matrix - diags_array(matrix.diagonal())).tocsr()


def _require_memory(nodes: int, c: int) -> None:
    needed = _BYTES_PER_NODE_AND_LABEL * nodes * min(c, nodes)
    if needed > BASE_BYTES and needed > (free := available_bytes()):
        raise SafError(
            f"{nodes:,} nodes in {c} communities need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free; "
            "lower --c"
        )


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


def _largest_first(labels: np.ndarray) -> np.ndarray:
    """Ids from 1 by falling size; of equal communities, the one with the earliest node comes first."""
    _, first, members, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[members] + 1
