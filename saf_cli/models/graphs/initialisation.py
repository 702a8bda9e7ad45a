"""Where the flow on a graph starts: costs of each label at each node, from the eigenvectors of the affinities."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from saf_cli.clustering.kmeans import k_center, lloyd
from saf_cli.clustering.spectral import dominant_eigenvectors, regularised_eigenvectors
from saf_cli.features.distances import squared_distances
from saf_cli.flow.initialisation import PAPER_PERTURBATION

# Regularisations to try, as shares of the mean degree. A large τ keeps dangling chains of nodes from taking up
# eigenvectors. A small one preserves sparse communities.
_TAUS = (1.0, 0.1, 0.01)
_RESTARTS = 5
_LLOYD_STEPS = 20
_SAMPLE_PER_LABEL = 200
_SHARPNESS = 3.0  # log-odds of the start for each unit of squared distance


def paper_costs(kernel: csr_array, c: int, seed: int) -> np.ndarray:
    points = dominant_eigenvectors(kernel, c, seed)
    return PAPER_PERTURBATION * np.sqrt(squared_distances(points, k_center(points, points.shape[1])))


def spectral_costs(kernel: csr_array, c: int, seed: int) -> Iterator[np.ndarray]:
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
