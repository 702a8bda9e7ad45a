"""Feature vectors for the nodes of a graph, from the dominant eigenvectors of its affinity matrix."""

import warnings

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lobpcg

_DENSE_NODES = 600
_DENSE_NODES_PER_VECTOR = 12  # with fewer nodes than this, the iteration costs more than the dense solver
_RESIDUAL = 1e-3  # of the eigenvalues' scale; the vectors are only a start
_MOST_ITERATIONS = 200
# Of the mean degree, added to each degree so that dangling twigs and tiny components do not claim the eigenvectors.
_REGULARISATION = 0.5


def dominant_eigenvectors(matrix: csr_array, c: int, seed: int) -> np.ndarray:
    """Up to c eigenvectors with the largest eigenvalues, as columns. Each is zero outside one connected component.

    Only the c heaviest components take part. Solving them one by one keeps the vectors of equal ones from mixing.
    """
    _, component = connected_components(matrix, directed=False)
    volumes = np.bincount(component, abs(matrix).sum(axis=1))
    found = []
    for heavy in np.argsort(-volumes, kind="stable")[:c]:
        nodes = np.flatnonzero(component == heavy)
        block = matrix if len(volumes) == 1 else matrix[nodes][:, nodes]
        values, vectors = _eigenpairs(block, min(c, len(nodes)), seed)
        found += [(value, nodes, vector) for value, vector in zip(values, vectors.T, strict=True)]
    found = sorted(found, key=lambda pair: -pair[0])[:c]
    columns = np.zeros((len(component), len(found)))
    for column, (_, nodes, vector) in zip(columns.T, found, strict=True):
        column[nodes] = vector
    return columns


def cut_embedding(matrix: csr_array, c: int, seed: int) -> np.ndarray:
    """The relaxed indicators of a regularised normalised cut, one row for each node, with a mean square length of 1."""
    degrees = abs(matrix).sum(axis=1)
    degrees = np.where(degrees > 0, degrees, degrees.mean())
    scale = diags_array((degrees + _REGULARISATION * degrees.mean()) ** -0.5)
    points = dominant_eigenvectors((scale @ matrix @ scale).tocsr(), c, seed) / np.sqrt(degrees)[:, None]
    return points * (np.sqrt(len(points)) / np.linalg.norm(points))


def _eigenpairs(matrix: csr_array, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    n = matrix.shape[0]
    if n <= max(_DENSE_NODES, _DENSE_NODES_PER_VECTOR * count):
        values, vectors = eigh(matrix.toarray(), driver="evd")
        return values[-count:], vectors[:, -count:]
    # A block method, since Lanczos misses the repeated eigenvalues of a symmetric graph.
    start = np.random.default_rng(seed).standard_normal((n, count))
    tolerance = _RESIDUAL * abs(matrix).sum() / n
    warnings.filterwarnings("ignore", "Exited (at iteration|postprocessing)|Failed at iteration|eigh failed")
    return lobpcg(matrix, start, tol=tolerance, maxiter=_MOST_ITERATIONS, largest=True)
