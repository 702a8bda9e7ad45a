"""Cluster the nodes of a weighted graph."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, diags_array

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Monitor, Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.limits import require_memory
from saf_cli.messages import flag
from saf_cli.models.graphs import Matrix, as_symmetric, canonical_order, partition
from saf_cli.models.prototypes import label_type
from saf_cli.options import Options

GRAPH_OPTIONS = ("s", "c", "preset", "rho", "step", "seed", "max_steps")
"""The fields of `Options` that bear on a graph."""

_BYTES_PER_NODE_AND_LABEL = 130  # mostly the working arrays of the eigensolver


@dataclass(frozen=True)
class Communities:
    """The result of `cluster_graph`.

    Attributes
    ----------
    labels : ndarray
        Each node's community, from 1 for the largest to `clusters`, and 0 for a node without edges. It is read-only.
    steps : int
        The number of steps that the flow took.
    stop : str
        Why the flow ended: "converged", or "max_steps" if it reached the step limit.
    options : Options
        All options of the run, with the defaults filled in.
    trace : Trace
        How the labels' shares and their uncertainty changed at each step.

    Examples
    --------
    >>> import numpy as np
    >>> import saf_cli
    >>> triangles = np.kron(np.eye(2), np.ones((3, 3)))
    >>> found = saf_cli.cluster_graph(triangles, 2)
    >>> found.clusters, found.sizes.tolist()
    (2, [3, 3])
    """

    labels: np.ndarray
    steps: int
    stop: Stop
    options: Options
    trace: Trace

    @property
    def clusters(self) -> int:
        """The number of communities."""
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
    """Divide the nodes of a graph into communities, which are groups of closely linked nodes.

    Parameters
    ----------
    adjacency : array_like or sparse matrix
        The n × n weights of the edges, none of them negative. Nodes that an edge joins tend to get the same label. The
        diagonal is ignored, and a matrix that is not symmetric is averaged with its transpose.
    c : int
        The most communities to find.
    affinity : array_like or sparse matrix, optional
        n × n similarities that say which nodes are alike, such as a precomputed kernel. By default the edges say that.
    s, preset, rho, step, seed, max_steps
        The flags of `saf graph` with these names.
    threads : int, optional
        The number of threads; by default, one for each core. The result does not depend on it.
    progress : callable, optional
        Is called with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Communities
        A label for each node.

    Raises
    ------
    SafError
        If a matrix or an option cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> import saf_cli
    >>> triangles = np.kron(np.eye(2), np.ones((3, 3)))
    >>> saf_cli.cluster_graph(triangles, 2).labels.tolist()
    [1, 1, 1, 2, 2, 2]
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
    kept = np.flatnonzero(linked)
    if options.preset == "auto":
        kept = canonical_order(related)
        kept = kept[linked[kept]]
    nodes = len(kept)
    needed = _BYTES_PER_NODE_AND_LABEL * nodes * min(options.c, nodes)
    require_memory(needed, f"{nodes:,} nodes in {options.c} communities", f"lower {flag('c')}")

    monitor = Monitor(progress, options.max_steps)
    edges = _among(edges, kept)
    kernel = _among(kernel, kept) if affinity is not None else edges
    with using_threads(threads):
        outcome = partition(edges, None if affinity is None else kernel, options, monitor)
    found = np.zeros(len(linked), np.intp)
    found[kept] = outcome.assignments.argmax(axis=1)
    labels = np.zeros(len(linked), label_type(min(options.c, nodes)))
    labels[linked] = _largest_first(found[linked])
    labels.setflags(write=False)
    return Communities(labels, outcome.steps, outcome.stop, options, monitor.trace())


def _without_diagonal(matrix: csr_array) -> csr_array:
    return (matrix - diags_array(matrix.diagonal())).tocsr()


def _among(matrix: csr_array, nodes: np.ndarray) -> csr_array:
    """The rows and columns of these nodes. Each row is sorted, so that its sums run in their order."""
    return matrix[nodes][:, nodes].sorted_indices()


def _largest_first(labels: np.ndarray) -> np.ndarray:
    """Ids from 1 by falling size; of equal communities, the one with the earliest node comes first."""
    _, first, members, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[members] + 1
