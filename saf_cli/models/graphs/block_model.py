"""The degree-corrected block model (Karrer and Newman 2011), with a rate inside each community and one between all.

The expected weight between nodes i and j is ω d_i d_j / Σd, for the degrees d and the rate ω of their communities.
"""

import numpy as np
from scipy.sparse import csr_array

from saf_cli.compiled.layout import zeros
from saf_cli.flow.objective import Gradient, gradient_factors
from saf_cli.options import Options

# α. At 1 the flow follows the posterior alone, and a tied node never settles. Below 1, a node leans to its own label.
_ENTROPY_WEIGHT = 0.75


class BlockModel:
    """A force that draws each node to the community that best explains its edges.

    It comes from the model's mean-field free energy: G / ρ = log-likelihood + log shares − α log W.

    The model is fitted anew at each step, to the self-assigned memberships U = W γ_s(W)⁻¹ Diag(Wᵀd), in which nodes
    count by their degree. At s = 0, U is W; at s = 1, the overlap of the labels is undone by least squares.
    """

    needs_gram = True

    def __init__(self, adjacency: csr_array, s: float, rho: float) -> None:
        self.adjacency, self.s = adjacency / adjacency.data.mean(), s
        self.inverse_temperature = Options.rho / rho  # the default ρ gives the posterior itself
        self.degrees = self.adjacency.sum(axis=1)
        # Weights are treated as counts, in units of each node's typical weight (a quasi-Poisson model).
        squares = self.adjacency.power(2).sum(axis=1)
        self.dispersion = np.divide(squares, self.degrees, out=np.ones_like(squares), where=squares > 0)
        self.factor = zeros(len(self.degrees), 0)

    def gradient(self, w: np.ndarray, cross: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, Gradient]:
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
