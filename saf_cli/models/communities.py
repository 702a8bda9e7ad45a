"""The communities of a graph, by a self-assignment flow over its nodes that starts from a spectral clustering."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, issparse, sparray, spmatrix

from saf_cli.clustering.kmeans import k_center
from saf_cli.clustering.spectral import dominant_eigenvectors, spectral_clusterings
from saf_cli.compiled import LANES
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, splat, store
from saf_cli.compiled.threads import row_blocks, using_threads
from saf_cli.errors import SafError
from saf_cli.features.distances import squared_distances
from saf_cli.flow.callbacks import Monitor, Progress, Trace
from saf_cli.flow.driver import PAPER_PERTURBATION, Stop, integrate, softmin_start, step_rule
from saf_cli.flow.objective import Force, Gradient, Moments, SelfAssignment, gradient_factors
from saf_cli.limits import require_memory
from saf_cli.messages import flag
from saf_cli.models.prototypes import label_type
from saf_cli.options import Options

GRAPH_OPTIONS = ("s", "c", "preset", "rho", "step", "seed", "max_steps")
"""The fields of `Options` that bear on a graph."""

_BYTES_PER_NODE_AND_LABEL = 130  # mostly the working arrays of the eigensolver

# α. At 1 the flow follows the posterior alone, and a tied node never settles. Below 1, a node leans to its own label.
_ENTROPY_WEIGHT = 0.75

# The gradient is proportional to the mean affinity inside a community, which for a sparse K tends to 0 as the graph
# grows. So the preset auto scales K to bring that mean to about this. From 0.3 up, nodes between communities oscillate.
_INNER_AFFINITY = 0.2
_LARGEST_GRADIENT = 1e20  # the limit on K / ρ, well below where float32 overflows
_TRIAL_STEPS = 3
_AGREEMENT = 1e-4  # log-likelihoods this close, in proportion, count as the same optimum
_SHARPNESS = 3.0  # log-odds of the start for each unit of squared distance
_MOST_ROUNDS = 16  # of colour refinement

Matrix: TypeAlias = ArrayLike | sparray | spmatrix
_End = tuple[np.ndarray, int, Stop]  # of a flow: labels from 0, the steps taken, and why they ended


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
    options = Options.resolve(c=c, s=s, preset=preset, rho=rho, step=step, seed=seed, max_steps=max_steps)
    edges = _without_diagonal(_as_symmetric(adjacency, "adjacency", signed=False))
    kernel = edges if affinity is None else _as_symmetric(affinity, "affinity", signed=True)
    if kernel.shape != edges.shape:
        raise SafError(f"affinity must have the adjacency's shape {edges.shape}, not {kernel.shape}")
    related = edges if affinity is None else _without_diagonal(kernel)
    if not related.nnz:
        subject = "the graph" if affinity is None else "affinity"
        raise SafError(f"{subject} joins no two nodes; at least one edge between them needs a weight above 0")
    linked = np.diff(edges.indptr) + np.diff(related.indptr) > 0
    kept = np.flatnonzero(linked)
    if options.preset == "auto":
        kept = _canonical_order(related)
        kept = kept[linked[kept]]
    nodes = len(kept)
    needed = _BYTES_PER_NODE_AND_LABEL * nodes * min(options.c, nodes)
    require_memory(needed, f"{nodes:,} nodes in {options.c} communities", f"lower {flag('c')}")

    monitor = Monitor(progress, options.max_steps)
    found = np.zeros(len(linked), np.intp)
    edges, kernel = _among(edges, kept), None if affinity is None else _among(kernel, kept)
    with using_threads(threads):
        found[kept], steps, stop = _partition(edges, kernel, options, monitor)
    labels = np.zeros(len(linked), label_type(min(options.c, nodes)))
    labels[linked] = _largest_first(found[linked])
    labels.setflags(write=False)
    return Communities(labels, steps, stop, options, monitor.trace())


def _without_diagonal(matrix: csr_array) -> csr_array:
    return (matrix - diags_array(matrix.diagonal())).tocsr()


def _among(matrix: csr_array, nodes: np.ndarray) -> csr_array:
    """The rows and columns of these nodes. Each row is sorted, so that its sums run in their order."""
    return matrix[nodes][:, nodes].sorted_indices()


def _largest_first(labels: np.ndarray) -> np.ndarray:
    """Ids from 1 by falling size; of equal communities, the one with the earliest node comes first."""
    _, first, members, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[members] + 1


class BlockModel(Force):
    """A force that draws each node to the community that best explains its edges.

    This is the degree-corrected block model (Karrer and Newman 2011). The expected weight between nodes i and j is
    ω d_i d_j / Σd, for the degrees d, and a rate ω for each community and one between all.

    The force comes from the model's mean-field free energy: G / ρ = log-likelihood + log shares − α log W.

    The model is fitted anew at each step, to the self-assigned memberships U = W γ_s(W)⁻¹ Diag(Wᵀd), in which nodes
    count by their degree. At s = 0, U is W; at s = 1, the overlap of the labels is undone by least squares.
    """

    def __init__(self, adjacency: csr_array, s: float, rho: float) -> None:
        self.adjacency, self.s = adjacency / adjacency.data.mean(), s
        self.inverse_temperature = Options.rho / rho  # the default ρ gives the posterior itself
        self.degrees = self.adjacency.sum(axis=1)
        # Weights are treated as counts, in units of each node's typical weight (a quasi-Poisson model).
        squares = self.adjacency.power(2).sum(axis=1)
        self.dispersion = np.divide(squares, self.degrees, out=np.ones_like(squares), where=squares > 0)

    def gradient(self, w: np.ndarray, gram: np.ndarray, moments: Moments) -> tuple[np.ndarray, Gradient]:
        c = len(gram)
        exact = np.ascontiguousarray(w[:, :c], np.float64)
        overlap = exact.T @ (self.degrees[:, None] * exact)
        volumes = overlap.sum(axis=1)
        unmix = gradient_factors(self.s, overlap, overlap)[0] * volumes
        links = self.adjacency @ exact
        inner = np.einsum("jk,jk->k", unmix, exact.T @ links @ unmix).clip(0, volumes)
        inside, between = _rates(inner, volumes)
        field = links @ (unmix * np.log(inside / between))
        field -= np.outer(self.degrees, volumes * (inside - between) / volumes.sum())
        field *= (self.inverse_temperature / self.dispersion)[:, None]
        x = field.astype(w.dtype) - _ENTROPY_WEIGHT * np.log(w[:, :c])
        return x, Gradient(np.eye(c), np.empty((0, c)), self.inverse_temperature * np.log(gram.sum(axis=1)))

    def log_likelihood(self, labels: np.ndarray) -> float:
        """The log-likelihood of the edges under these labels, minus that under a single community."""
        same = np.repeat(labels, np.diff(self.adjacency.indptr)) == labels[self.adjacency.indices]
        volumes = np.bincount(labels, self.degrees)
        inner = np.bincount(labels[self.adjacency.indices[same]], self.adjacency.data[same], len(volumes))
        inside, between = _rates(inner, volumes)
        total = volumes.sum()
        expected = between * total + (inside - between) @ volumes**2 / total
        return float(inner @ np.log(inside) + (total - inner.sum()) * np.log(between) + total - expected) / 2


def _rates(inner: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, float]:
    """ω inside each community and between them: observed over expected weight, with one edge added to both."""
    total = volumes.sum()
    expected = volumes**2 / total
    between = (max(total - inner.sum(), 0) + 1) / (max(total - expected.sum(), 0) + 1)
    return np.maximum((inner + 1) / (expected + 1), between), between


@kernel
def _sparse_average(
    out: np.ndarray, v: np.ndarray, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    # out[i] = Σ_k weights[k] · v[columns[k]], for k from starts[i] up to starts[i + 1]
    for i in range(len(out)):
        for j in range(0, v.shape[1], LANES):
            total = splat(v, 0)
            for k in range(starts[i], starts[i + 1]):
                total = total + load(v, columns[k], j) * weights[k]
            store(out, i, j, total)


class GraphNeighborhood:
    """Ω ∝ A + Diag(A1): a node counts as much as all its neighbours together. One without edges keeps its value."""

    def __init__(self, adjacency: csr_array) -> None:
        degrees = adjacency.sum(axis=1)
        omega = (adjacency + diags_array(np.where(degrees > 0, degrees, 1.0))).tocsr()
        self.blocks = row_blocks(len(degrees))
        self._weights = omega.data / np.repeat(omega.sum(axis=1), np.diff(omega.indptr))
        # Unsigned, which spares the kernel Numba's test for negative indices.
        self._starts, self._columns = omega.indptr.astype(np.uint64), omega.indices.astype(np.uint32)

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        rows = self.blocks[block]
        _sparse_average(out, v, self._starts[rows.start : rows.stop + 1], self._columns, self._weights)


def _partition(edges: csr_array, affinity: csr_array | None, options: Options, monitor: Monitor) -> _End:
    """Follow the flow on a graph. No node may be isolated in both `edges` and `affinity`."""
    if affinity is None and options.preset == "auto":
        return _block_model_flow(_unit_peak(edges), options, monitor)
    kernel = edges if affinity is None else affinity
    unit = _unit_peak(kernel)
    if options.preset == "paper":  # it takes K as it is
        if (peak := abs(kernel).max()) > _LARGEST_GRADIENT * options.rho:
            paper = flag("preset", "paper")
            raise SafError(f"a weight of {peak:g} is too large for {paper}; scale the weights down, or use auto")
        points = dominant_eigenvectors(unit, options.c, options.seed)
        costs = PAPER_PERTURBATION * np.sqrt(squared_distances(points, k_center(points, points.shape[1])))
    else:  # affinities that are not edge weights have no likelihood by which to pick another start than the first
        costs = _SHARPNESS * next(spectral_clusterings(unit, options.c, options.seed))
        kernel = unit * (_INNER_AFFINITY * unit.shape[0] ** 2 / (costs.shape[1] * abs(unit).sum()))
    del unit
    force = SelfAssignment(kernel.dot, options.s, options.rho)
    return _follow(costs, force, GraphNeighborhood(_unit_peak(edges)), options, monitor)


def _block_model_flow(edges: csr_array, options: Options, monitor: Monitor) -> _End:
    """Try each start for a few steps, and run the flow from the one whose labels are then the likeliest.

    The search ends early when a start reaches the same likelihood as the best so far.
    """
    model = BlockModel(edges, options.s, options.rho)
    identity = GraphNeighborhood(csr_array(edges.shape))  # the force already sums over each node's edges
    best, highest = np.empty(0), -math.inf
    for costs in spectral_clusterings(edges, options.c, options.seed):
        costs *= _SHARPNESS
        likelihood = model.log_likelihood(_follow(costs, model, identity, replace(options, max_steps=_TRIAL_STEPS))[0])
        if math.isclose(likelihood, highest, rel_tol=_AGREEMENT):
            break
        if likelihood > highest:
            best, highest = costs, likelihood
    return _follow(best, model, identity, options, monitor)


def _follow(
    costs: np.ndarray, force: Force, neighborhood: GraphNeighborhood, options: Options, monitor: Monitor | None = None
) -> _End:
    n, c = costs.shape
    start, rule = softmin_start(costs.__getitem__, n, c, np.float64), step_rule(options.step, options.s)
    w, stop, taken = integrate(start, c, force, neighborhood, rule, options.max_steps, monitor)
    return w.argmax(axis=1), len(taken.sizes), stop


def _canonical_order(matrix: csr_array) -> np.ndarray:
    """The nodes, sorted by colour refinement (Weisfeiler and Leman 1968). Those that it cannot tell apart keep order.

    So the result of a flow follows from the graph's structure, and not from how its nodes are numbered.
    Colours are 64-bit hashes, whose sums are exact in any order. Weights enter by rank, so their unit does not matter.
    """
    ranks = _mix(np.unique(matrix.data, return_inverse=True)[1].astype(np.uint64))
    edges = csr_array((ranks | np.uint64(1), matrix.indices, matrix.indptr), matrix.shape)
    colours, distinct = np.ones(matrix.shape[0], np.uint64), 1
    for _ in range(_MOST_ROUNDS):
        colours = _mix(_mix(colours) + edges @ colours)
        before, distinct = distinct, len(np.unique(colours))
        if distinct in (before, len(colours)):
            break
    return np.argsort(colours, kind="stable")


def _mix(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash (Steele, Lea and Flood 2014)."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _as_symmetric(given: Matrix, name: str, *, signed: bool) -> csr_array:
    """A caller's dense or sparse matrix M as (M + Mᵀ) / 2, in float64 and without stored zeros."""
    try:
        source: Any = given if issparse(given) else np.asarray(given)
    except ValueError as error:
        raise SafError(f"{name} must be a square matrix of numbers, with rows of equal length") from error
    shape, dtype = source.shape, source.dtype
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0] or dtype.kind not in "biuf":
        raise SafError(f"{name} must be a square matrix of real numbers, not {dtype} of shape {shape}")
    matrix = csr_array(source.astype(np.float64))
    matrix.sum_duplicates()
    wrong = np.flatnonzero(~np.isfinite(matrix.data) | ((matrix.data < 0) & (not signed)))
    if len(wrong):
        row, column = np.searchsorted(matrix.indptr, wrong[0], side="right") - 1, matrix.indices[wrong[0]]
        rule = "finite" if signed else "finite and not negative"
        raise SafError(f"{name}[{row}, {column}] is {matrix.data[wrong[0]]:g}; entries must be {rule}")
    matrix.data /= 2
    return (matrix + matrix.T).tocsr()


def _unit_peak(matrix: csr_array) -> csr_array:
    """The matrix divided by its largest magnitude, so that sums cannot overflow, whatever the weights' unit."""
    data = matrix.data / np.abs(matrix.data).max(initial=np.finfo(np.float64).tiny)
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
