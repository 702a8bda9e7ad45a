"""The gradient of the paper's objective E_s(W) = tr(K W γ_s(W)⁻¹ Wᵀ), and the other forces that can drive a flow.

A force draws a pixel to a label: by its affinity to other pixels, by its distance to given prototypes, or as recorded.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from saf_cli.affinity import Affinity, LowRank

_PSEUDO_INVERSE_CUTOFF = 1e-13  # relative to the largest eigenvalue; float64 resolves no less
_COINCIDENT = 1e-7  # eigenvalues this close count as equal, since dividing by their difference would be inexact

Moments = Callable[[np.ndarray], np.ndarray]
"""Returns XᵀW for a tall matrix X."""


@dataclass(frozen=True)
class Gradient:
    """The small matrices A, Q and r of a gradient G = X A + W Q + 1 rᵀ, where X has a row for each pixel.

    They do not grow with the image, so a model can store them and replay the flow on other pixels. A Q that is zero is
    stored with no rows.
    """

    a: np.ndarray
    q: np.ndarray
    r: np.ndarray


def confusion_trace(gram: np.ndarray) -> float:
    """About how many labels are in use, from gram = WᵀW: the paper's tr B(W), a lower bound on the rank of W."""
    used = gram.any(axis=1)
    return float(np.sum(np.diag(gram)[used] / gram.sum(axis=1)[used]))


def _power_and_quotients(eigenvalues: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
    """λ^(−s) and its divided differences Δ, both zero along the directions that the pseudo-inverse drops."""
    kept = eigenvalues > _PSEUDO_INVERSE_CUTOFF * eigenvalues[-1]
    safe = np.where(kept, eigenvalues, 1.0)
    power = safe**-s
    gaps = safe[:, None] - safe
    coincident = np.abs(gaps) <= _COINCIDENT * safe
    quotients = np.where(coincident, -s * power / safe, (power[:, None] - power) / np.where(coincident, 1.0, gaps))
    return power * kept, quotients * np.outer(kept, kept)


def gradient_factors(s: float, gram: np.ndarray, affinity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P, Q and r of ∂E_s = 2 K W P + 2 W Q + 1 rᵀ, from gram = WᵀW and affinity = WᵀKW. P is γ_s(W)⁻¹."""
    mass = gram.sum(axis=1)  # Wᵀ1, as the rows of W sum to 1
    if s == 0:
        return np.diag(1 / mass), np.empty((0, len(mass))), -np.diag(affinity) / mass**2
    scale = np.outer(mass, mass) ** -0.5
    eigenvalues, u = np.linalg.eigh(gram * scale)
    power, quotients = _power_and_quotients(eigenvalues, s)
    p = (u * power) @ u.T * scale
    q = u @ (quotients * (u.T @ (affinity * scale) @ u)) @ u.T * scale
    r = -((affinity * p).sum(axis=1) + (gram * q).sum(axis=1)) / mass
    return p, q, r


def label_gains(s: float, gram: np.ndarray, cross: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A such that (1, f) A is what E_s gains if a pixel with features f takes each label, up to a constant.

    The kernel is linear, K = ½ F · precision · Fᵀ, and cross = FᵀW. The gain is ∂E_s halfway between the pixel's row of
    W and the label's corner of the simplex. There the term 2 W Q is diag Q, plus a part that all labels share. Taken at
    the row itself, that term would make steps of a useful size swing back and forth.
    """
    directions = precision @ cross
    p, q, r = gradient_factors(s, gram, cross.T @ directions / 2)
    return np.vstack([r + (q.diagonal() if len(q) else 0), directions @ p])


class Force:
    """G / ρ in factored form. X has a row for each group of equal pixels, and pixel i is in group `groups[i]`."""

    groups: np.ndarray | None = None
    """None if each pixel has a row of its own."""

    needs_gram = True
    """Whether the driver sums WᵀW, which the callbacks of a flow use too. If not, `gram` has no rows."""

    def gradient(self, w: np.ndarray, gram: np.ndarray, moments: Moments) -> tuple[np.ndarray, Gradient]:
        """X and the small matrices. The same `Gradient` object again says that nothing changed."""
        raise NotImplementedError


class SelfAssignment(Force):
    """Draws each pixel to the labels of the pixels that are like it: G = ∂E_s(W)."""

    def __init__(self, affinity: Affinity, s: float, rho: float) -> None:
        self.affinity, self.s, self.rho = affinity, s, rho
        self.groups = affinity.groups if isinstance(affinity, LowRank) else None

    def gradient(self, w: np.ndarray, gram: np.ndarray, moments: Moments) -> tuple[np.ndarray, Gradient]:
        # K W is kept as two factors, X T.
        if isinstance(self.affinity, LowRank):
            x, t = self.affinity.factor, moments(self.affinity.factor)
            between_labels = t.T @ t
        else:
            w = w[:, : len(gram)]
            product = self.affinity(w)
            x, t = np.ascontiguousarray(product, w.dtype), np.eye(len(gram))
            between_labels = w.astype(np.float64).T @ product
        p, q, r = gradient_factors(self.s, gram, between_labels)
        return x, Gradient(2 * t @ p / self.rho, 2 * q / self.rho, r / self.rho)


class Replay(Force):
    """Gradients that are known beforehand, as from an earlier run, applied to the rows X of these pixels."""

    needs_gram = False

    def __init__(self, x: np.ndarray, groups: np.ndarray | None, gradients: Iterable[Gradient]) -> None:
        self.x, self.groups, self._gradients = x, groups, iter(gradients)

    def gradient(self, w: np.ndarray, gram: np.ndarray, moments: Moments) -> tuple[np.ndarray, Gradient]:
        return self.x, next(self._gradients)


class Supervised(Replay):
    """Draws each pixel to the nearest of some given prototypes: G = −D, for the n × c distances D to them."""

    needs_gram = True

    def __init__(self, distances: np.ndarray, rho: float) -> None:
        c = distances.shape[1]
        gradient = Gradient(-np.eye(c) / rho, np.empty((0, c)), np.zeros(c))
        super().__init__(np.ascontiguousarray(distances, np.float32), None, itertools.repeat(gradient))
