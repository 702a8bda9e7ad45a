"""The force of the planar flow: ∂E_s for the linear kernel K = ½ F Σ⁻¹ Fᵀ, where Σ is the spread within the classes.

Where W is decided, it gives the log-likelihoods of Gaussian classes. Where W is not, the class means draw together at
s = 0, and s = 1 undoes that.
"""

from typing import Literal

import numpy as np

from saf_cli.clustering.kmeans import nearest_centres
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE
from saf_cli.flow.objective import label_gains
from saf_cli.neighborhoods.lattice import Lattice

Covariance = Literal["round", "shared", "unequal"]
"""One variance or one full covariance for all classes. Stored models may have a variance for each class."""

_LEAST_VARIANCE = 1e-6  # of the total; float32 cannot resolve the evidence of a tighter class
_RIDGE = 0.01  # of the mean variance
_EMPTY = 1e-6  # pixels that each class keeps at its last mean, so that an empty one stays there
_PER_CONTRADICTION = 20.0
_COUPLINGS = np.geomspace(1, 24, 24, dtype=np.float32)

_FAINTEST = 0.1  # of the features' total variance, at the start of `absorb`
_STEPS = 30
_SETTLED = 1e-3


def round_classes(means: np.ndarray, variance: float) -> np.ndarray:
    """A with (1, f) A = log N(f; mean, variance · I), up to a term that all classes share. A class is a column."""
    return np.vstack([-np.square(means).sum(axis=0) / 2, means]) / variance


class GaussianClasses:
    """`means` has a column for each class, and stays as it is if `fixed`. `points` are the features of a sample.

    `blur` is added to each variance.
    """

    def __init__(
        self, means: np.ndarray, points: np.ndarray, covariance: Covariance, s: float, blur: float, *, fixed: bool
    ) -> None:
        self.means, self.covariance, self._s, self._fixed = means.astype(np.float64), covariance, s, fixed
        self._points, self._blur = points.astype(np.float64), blur
        total = max(np.square(self._points).mean(), np.square(means).mean())
        self.least_variance = _LEAST_VARIANCE * (total or 1.0)

    def evidence(self, sums: np.ndarray, gram: np.ndarray, w: np.ndarray) -> np.ndarray:
        """A with X A = each label's evidence, from sums = XᵀW, gram = WᵀW and the sample's W, a row for each label."""
        if self._fixed:
            cross, gram = self.means, np.eye(len(w))
        else:
            cross, gram = sums[1:] + _EMPTY * self.means, gram + _EMPTY * np.eye(len(gram))
            self.means = cross / (sums[0] + _EMPTY)
        means, points, w = self.means, self._points, w.astype(np.float64)
        sizes, totals, identity = w.sum(axis=1), points @ w.T, np.eye(len(means))
        pooled = (points @ points.T - totals @ means.T - means @ totals.T + means * sizes @ means.T) / sizes.sum()
        pooled += self._blur * identity
        variance = max(pooled.trace() / len(means), self.least_variance)
        if self.covariance == "round":
            return label_gains(self._s, gram, cross, identity / variance)
        precision = np.linalg.inv(pooled + (_RIDGE * variance + self.least_variance) * identity)
        return label_gains(self._s, gram, cross, precision)


def estimate_coupling(lattice: Lattice, x: np.ndarray, w: np.ndarray, a: np.ndarray, stiffness: float) -> float:
    """`stiffness` times the coupling at which a pixel's neighbours predict it best: pseudo-likelihood (Besag 1975).

    Under heavy noise that would let the regions melt, so it is raised with the share of pixels that contradict W.
    """
    places, (steps, weights) = lattice.sample[:: 1 + len(w) // 8], lattice.stencil()
    around = weights[1:] @ w.take(places + steps[1:, None], axis=1)
    evidence = (a.T @ x[: len(a)].take(places, axis=1)).astype(np.float32)
    likelihood = np.exp((evidence - evidence.max(axis=0)).clip(min=-60))
    priors = np.exp(_COUPLINGS[:, None, None] * around)
    scores = np.log(np.einsum("bkn,kn->bn", priors, likelihood) / priors.sum(axis=1)).mean(axis=1)
    contradicting = np.mean(evidence.argmax(axis=0) != w[:, places].argmax(axis=0))
    return float(max(stiffness * _COUPLINGS[np.argmax(scores)], _PER_CONTRADICTION * contradicting))


def absorb(
    x: np.ndarray, centres: np.ndarray, error: float, s: float, scale: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The faint start of a flow with s < 1, in which large classes absorb similar ones, for the planes (1, f).

    It grows fainter as s falls, and with the window's `scale`. While W is faint a window holds all labels alike, so
    Ω W is just their shares, and the pixels of a class move together. One row for each class is therefore enough.

    Returns the labels that are kept, their centres, the mean squared distance to these, and the start's own variance.
    """
    sizes = np.bincount(nearest_centres(x, centres)[0], x[0], len(centres)) + 1
    shares, centres = sizes / sizes.sum(), centres.astype(np.float64)
    total = error + shares @ np.square(centres - shares @ centres).sum(axis=1)
    blur = _FAINTEST * (1 - s) ** 2 * scale * float(total) + LEAST_SQUARE
    kept, owners = np.unique(_final_labels(centres, shares, s, blur), return_inverse=True)
    members = (owners == np.arange(len(kept))[:, None]) * shares
    merged = members @ centres / members.sum(axis=1, keepdims=True)
    return kept, merged, error + float(shares @ np.square(centres - merged[owners]).sum(axis=1)), blur


def _final_labels(centres: np.ndarray, shares: np.ndarray, s: float, variance: float) -> np.ndarray:
    """The label that each class ends with, under W ← softmax(gains of E_s / variance + log shares).

    A label that leads in no class is dropped at once, since it would leave WᵀW singular.
    """
    logits, alive = -squared_distances(centres, centres) / (2 * variance) + np.log(shares), np.arange(len(centres))
    for _ in range(_STEPS):
        leading = np.unique(logits.argmax(axis=1))
        w, alive = softmax(logits[:, leading]), alive[leading]
        weighted = w * shares[:, None]
        a = label_gains(s, w.T @ weighted, centres.T @ weighted, np.eye(centres.shape[1]) / variance)
        logits = a[0] + centres @ a[1:] + np.log(weighted.sum(axis=0))
        if np.abs(softmax(logits) - w).max() < _SETTLED:
            break
    return alive[logits.argmax(axis=1)]


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp((logits - logits.max(axis=1, keepdims=True)).clip(min=-30))
    return odds / odds.sum(axis=1, keepdims=True)
