"""Spectral clustering of the nodes of a graph, from the dominant eigenvectors of its affinity matrix."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.linalg import eigh, qr
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lobpcg

from saf_cli.clustering.kmeans import lloyd
from saf_cli.features.distances import squared_distances
from saf_cli.host import silencing

_DENSE_NODES = 600
_DENSE_NODES_PER_VECTOR = 12  # with fewer nodes than this, the iteration costs more than the dense solver
_RESIDUAL = 1e-3  # the tolerance, relative to the eigenvalues; it is loose, since the vectors only start the flow
_MOST_ITERATIONS = 200
_MOST_FILTERS = 12
_FILTER_DEGREE = 8  # a higher one would spread the vectors' lengths beyond what float32 resolves

# Regularisations to try, as shares of the mean degree. A large τ keeps dangling chains of nodes from taking up
# eigenvectors. A small one preserves sparse communities.
_TAUS = (1.0, 0.1, 0.01)
_RESTARTS = 5
_LLOYD_STEPS = 20
_SAMPLE_PER_LABEL = 200

_Eigenpairs = tuple[np.ndarray, np.ndarray]
_Solver = Callable[[csr_array, np.ndarray, int], _Eigenpairs]
"""Takes a component's matrix, its nodes and a count. Returns that many largest eigenvalues, and their vectors."""


def dominant_eigenvectors(matrix: csr_array, c: int, seed: int) -> np.ndarray:
    """Up to c eigenvectors with the largest eigenvalues, as columns."""
    return _by_component(matrix, c, c, partial(_lobpcg, seed=seed))


def spectral_clusterings(matrix: csr_array, c: int, seed: int) -> Iterator[np.ndarray]:
    """Regularised spectral clusterings (Qin and Rohe 2013), each as the nodes' squared distances to its centres.

    For each τ they use the dominant eigenvectors of (D + τ d̄)^(−1/2) A (D + τ d̄)^(−1/2), where d̄ is the mean degree:
    first c of them, and then 2c, which helps when some describe dangling chains of nodes, and not communities. On a
    large graph only the first c have converged, and each τ starts from the one before.
    """
    degrees, rng = abs(matrix).sum(axis=1), np.random.default_rng(seed)
    degrees = np.where(degrees > 0, degrees, degrees.mean())
    guess = np.random.default_rng(seed).standard_normal((len(degrees), min(2 * c, len(degrees))), np.float32)
    for tau in _TAUS:
        scale = diags_array((degrees + tau * degrees.mean()) ** -0.5)
        vectors = _by_component((scale @ matrix @ scale).tocsr(), c, 2 * c, partial(_subspace_iteration, guess=guess))
        yield _kmeans_distances(vectors[:, :c], c, rng)
        if vectors.shape[1] > c:
            yield _kmeans_distances(vectors, c, rng)


def _kmeans_distances(vectors: np.ndarray, c: int, rng: np.random.Generator) -> np.ndarray:
    """Each node's squared distance to each k-means centre, with rows scaled to length 1."""
    lengths = np.linalg.norm(vectors, axis=1)
    stray = lengths == 0  # in a component that got no eigenvector
    points = vectors / np.where(stray, 1, lengths)[:, None]
    sample = points[rng.permutation(np.flatnonzero(~stray))[: _SAMPLE_PER_LABEL * c]]
    fits = (lloyd(sample, _kmeans_plus_plus(sample, c, rng), _LLOYD_STEPS) for _ in range(_RESTARTS))
    centres, sizes, _ = min(fits, key=lambda fit: fit[2])
    points[stray] = centres[sizes.argmin()]
    return squared_distances(points, centres)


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


def _by_component(matrix: csr_array, components: int, count: int, solve: _Solver) -> np.ndarray:
    """Up to `count` dominant eigenvectors of the connected components with the most weight, largest eigenvalue first.

    Each vector is zero outside one component. Solving the whole matrix at once would mix the vectors of components
    that have equal eigenvalues.
    """
    _, component = connected_components(matrix, directed=False)
    volumes = np.bincount(component, abs(matrix).sum(axis=1))
    found = []
    for heavy in np.argsort(-volumes, kind="stable")[:components]:
        nodes = np.flatnonzero(component == heavy)
        block = matrix if len(volumes) == 1 else matrix[nodes][:, nodes]
        if len(nodes) <= max(_DENSE_NODES, _DENSE_NODES_PER_VECTOR * count):
            values, vectors = eigh(block.toarray(), driver="evd")
            values, vectors = values[-count:], vectors[:, -count:]
        else:
            values, vectors = solve(block, nodes, count)
        found += [(value, nodes, vector) for value, vector in zip(values, vectors.T, strict=True)]
    found = sorted(found, key=lambda pair: -pair[0])[:count]
    columns = np.zeros((len(component), len(found)))
    for column, (_, nodes, vector) in zip(columns.T, found, strict=True):
        column[nodes] = vector
    return columns


def _lobpcg(matrix: csr_array, nodes: np.ndarray, count: int, seed: int) -> _Eigenpairs:
    # A block method, since Lanczos misses the repeated eigenvalues of a symmetric graph.
    start = np.random.default_rng(seed).standard_normal((len(nodes), count))
    tolerance = _RESIDUAL * abs(matrix).sum() / len(nodes)
    with silencing(message="Exited (at iteration|postprocessing)|Failed at iteration|eigh failed"):
        return lobpcg(matrix, start, tol=tolerance, maxiter=_MOST_ITERATIONS, largest=True)


def _subspace_iteration(matrix: csr_array, nodes: np.ndarray, count: int, guess: np.ndarray) -> _Eigenpairs:
    """Chebyshev-filtered subspace iteration (Zhou and Saad 2007), for eigenvalues in [−1, 1]. It updates `guess`.

    It ends when the leading half of the vectors has converged.
    """
    matrix, vectors, cutoff = matrix.astype(np.float32), guess[nodes], 0.0
    for _ in range(_MOST_FILTERS):
        basis = qr(_chebyshev_filter(matrix, vectors, cutoff), mode="economic", check_finite=False)[0]
        image = matrix @ basis
        values, rotation = eigh(basis.T @ image)
        vectors, cutoff = basis @ rotation, max(float(values[0]), 0.0)
        residuals = np.linalg.norm(image @ rotation - vectors * values, axis=0)
        if residuals[count // 2 :].max() < _RESIDUAL * abs(values[-1]):
            break
    guess[nodes] = vectors
    return values, vectors


def _chebyshev_filter(matrix: csr_array, vectors: np.ndarray, cutoff: float) -> np.ndarray:
    """p(matrix) @ vectors, for the polynomial that stays within ±1 from −1 to `cutoff` and grows fastest above."""
    identity = diags_array(np.ones(matrix.shape[0], np.float32))
    doubled = ((4 * matrix + (2 - 2 * cutoff) * identity) / (1 + cutoff)).astype(np.float32)
    previous, current = vectors, doubled @ vectors / 2
    for _ in range(_FILTER_DEGREE - 1):
        following = doubled @ current
        following -= previous
        previous, current = current, following
    return current
