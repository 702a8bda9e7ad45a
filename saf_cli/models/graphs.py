"""The communities of a graph, by a self-assignment flow over its nodes that starts from a spectral clustering."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, issparse, sparray, spmatrix

from saf_cli.affinity import Moments, Operator
from saf_cli.clustering.kmeans import k_center, lloyd
from saf_cli.clustering.spectral import dominant_eigenvectors, regularised_eigenvectors
from saf_cli.compiled import LANES
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, splat, store
from saf_cli.compiled.threads import row_blocks
from saf_cli.errors import SafError
from saf_cli.features.distances import squared_distances
from saf_cli.flow.callbacks import Monitor
from saf_cli.flow.driver import PAPER_PERTURBATION, Outcome, State, integrate, softmin_start, step_rule
from saf_cli.flow.objective import Force, Gradient, SelfAssignment, gradient_factors
from saf_cli.messages import flag
from saf_cli.neighborhoods import Neighborhood
from saf_cli.options import Options

# α. At 1 the flow follows the posterior alone, and a tied node never settles. Below 1, a node leans to its own label.
_ENTROPY_WEIGHT = 0.75

# The gradient is proportional to the mean affinity inside a community, which for a sparse K tends to 0 as the graph
# grows. So the preset auto scales K to bring that mean to about this. From 0.3 up, nodes between communities oscillate.
_INNER_AFFINITY = 0.2
_LARGEST_GRADIENT = 1e20  # the limit on K / ρ, well below where float32 overflows
_TRIAL_STEPS = 3
_AGREEMENT = 1e-4  # log-likelihoods this close, in proportion, count as the same optimum

# Regularisations to try, as shares of the mean degree. A large τ keeps dangling chains of nodes from taking up
# eigenvectors. A small one preserves sparse communities.
_TAUS = (1.0, 0.1, 0.01)
_RESTARTS = 5
_LLOYD_STEPS = 20
_SAMPLE_PER_LABEL = 200
_SHARPNESS = 3.0  # log-odds of the start for each unit of squared distance

_MOST_ROUNDS = 16

Matrix: TypeAlias = ArrayLike | sparray | spmatrix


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


def partition(edges: csr_array, affinity: csr_array | None, options: Options, monitor: Monitor) -> Outcome:
    """Follow the flow on a graph. No node may be isolated in both `edges` and `affinity`."""
    if affinity is None and options.preset == "auto":
        return _block_model_flow(_unit_peak(edges), options, monitor)
    kernel = edges if affinity is None else affinity
    if options.preset == "paper":
        costs = _paper_costs(_unit_peak(kernel), options.c, options.seed)
    else:  # affinities that are not edge weights have no likelihood by which to pick another start than the first
        costs = next(_spectral_costs(_unit_peak(kernel), options.c, options.seed))
    scaled = _scaled(kernel, costs.shape[1], options)
    force = SelfAssignment(Operator(scaled.dot), options.s, options.rho)
    return _follow(costs, force, GraphNeighborhood(_unit_peak(edges)), options, options.max_steps, monitor)


def _block_model_flow(edges: csr_array, options: Options, monitor: Monitor) -> Outcome:
    """Try each start for a few steps, and run the flow from the one whose labels are then the likeliest.

    The search ends early when a start reaches the same likelihood as the best so far.
    """
    model = BlockModel(edges, options.s, options.rho)
    identity = GraphNeighborhood(csr_array(edges.shape))  # the force already sums over each node's edges
    best, highest = np.empty(0), -math.inf
    for costs in _spectral_costs(edges, options.c, options.seed):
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
        kernel = _unit_peak(kernel)
        return kernel * (_INNER_AFFINITY * kernel.shape[0] ** 2 / (c * abs(kernel).sum()))
    if (peak := abs(kernel).max()) > _LARGEST_GRADIENT * options.rho:
        raise SafError(
            f"a weight of {peak:g} is too large for {flag('preset', 'paper')}; scale the weights down, or use auto"
        )
    return kernel


def _paper_costs(kernel: csr_array, c: int, seed: int) -> np.ndarray:
    points = dominant_eigenvectors(kernel, c, seed)
    return PAPER_PERTURBATION * np.sqrt(squared_distances(points, k_center(points, points.shape[1])))


def _spectral_costs(kernel: csr_array, c: int, seed: int) -> Iterator[np.ndarray]:
    """The starts to try: regularised spectral clustering for each τ, on c eigenvectors and on 2c.

    2c helps when some eigenvectors describe dangling chains of nodes, and not communities.
    """
    rng = np.random.default_rng(seed)
    for vectors in regularised_eigenvectors(kernel, c, _TAUS, seed):
        yield _kmeans_costs(vectors[:, :c], c, rng)
        if vectors.shape[1] > c:
            yield _kmeans_costs(vectors, c, rng)


def _kmeans_costs(vectors: np.ndarray, c: int, rng: np.random.Generator) -> np.ndarray:
    """Each label's cost at each node: the squared distance to its k-means centre, with rows scaled to length 1."""
    lengths = np.linalg.norm(vectors, axis=1)
    stray = lengths == 0  # in a component that got no eigenvector
    points = vectors / np.where(stray, 1, lengths)[:, None]
    sample = points[rng.permutation(np.flatnonzero(~stray))[: _SAMPLE_PER_LABEL * c]]
    fits = (lloyd(sample, _kmeans_plus_plus(sample, c, rng), _LLOYD_STEPS) for _ in range(_RESTARTS))
    centres, sizes, _ = min(fits, key=lambda fit: fit[2])
    points[stray] = centres[sizes.argmin()]
    return _SHARPNESS * squared_distances(points, centres)


def _kmeans_plus_plus(points: np.ndarray, c: int, rng: np.random.Generator) -> np.ndarray:
    """Up to c seeds among points of length 1, each the best of a few draws (Arthur and Vassilvitskii 2007)."""
    chosen: list[int] = []
    nearest = np.full(len(points), 4.0)
    while len(chosen) < c and nearest.max() > np.finfo(np.float32).eps:
        draws = rng.choice(len(points), 2 + int(np.log(c)), p=nearest / nearest.sum())
        trials = np.clip(2 - 2 * points[draws] @ points.T, 0, nearest)
        best = trials.sum(axis=1).argmin()
        chosen.append(draws[best])
        nearest = trials[best]
    return points[chosen]


def canonical_order(matrix: csr_array) -> np.ndarray:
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


def as_symmetric(given: Matrix, name: str, *, signed: bool) -> csr_array:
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
