"""Mean-field iterations of a Potts model, which move the flow's boundaries to where the pixels put them.

    W ← softmax(β Ω W − |f − μ|² / 2σ²)

Ω holds the adjacent pixels. The means μ and the variance σ² follow W, and the temperature falls to 1 on the way.
"""

from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.layout import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.sampling import spread_indices
from saf_cli.flow import kernels
from saf_cli.flow.driver import Scratch
from saf_cli.neighborhoods import Neighborhood

_ITERATIONS = 20
_HOTTEST = 6.0  # from about twice this temperature, the classes melt into each other
_OUTLIER = 200.0  # a pixel this many nats from every class says nothing, and follows its neighbours
_LEAST_VARIANCE = 1e-6  # of the total variance; float32 cannot resolve the evidence of a tighter class
_SAMPLE = 3000
_COUPLINGS = np.geomspace(2, 16, 25)
_TRUST = 0.6  # the flow's labels are smoother than the truth, so they overstate the coupling
_PER_CONTRADICTION = 30.0  # where a quarter of the pixels contradict their label, the coupling orders any field
_MOST_DISCOUNT = 5.0
_LABELS_PER_DISCOUNT = 3.0


@dataclass(frozen=True)
class Iteration:
    """One step: W ← softmax(coupling Ω W + max(X A, least)), for X = (f − origin, |f − origin|², 1)."""

    coupling: float
    least: float
    a: np.ndarray


class MeanField:
    """The state of the iterations, begun from hard labels."""

    def __init__(
        self, features: np.ndarray, origin: np.ndarray, labels: np.ndarray, c: int, adjacent: Neighborhood
    ) -> None:
        n, self.dimension = features.shape
        self.c, self.adjacent, self.origin = c, adjacent, origin
        self.x = zeros(n, round_up(self.dimension + 2, UNROLL))
        self.w, self._next = zeros(n, round_up(c)), zeros(n, round_up(c))
        self._live, self._scratch = padded(np.ones((1, c))), Scratch(adjacent.blocks, self.w)

        def fill(rows: slice) -> np.ndarray:
            centred, x, w = features[rows] - origin, self.x[rows], self.w[rows]
            x[:, : self.dimension] = centred
            x[:, self.dimension] = np.einsum("ij,ij->i", centred, centred)
            x[:, self.dimension + 1] = 1
            w[np.arange(len(w)), labels[rows]] = 1
            return x.T.astype(np.float64) @ w

        self._sums = np.sum(parallel_map(fill, row_blocks(n)), axis=0)

    def log_likelihood(self, fixed_means: np.ndarray | None) -> tuple[np.ndarray, float]:
        """A with X A = −|f − μ|² / 2σ² for the present classes, and their mean squared residual."""
        d, sums = self.dimension, self._sums[:, : self.c]
        totals, squares, sizes = sums[:d], sums[d], sums[d + 1]
        means = totals / sizes.clip(min=kernels.FLOOR) if fixed_means is None else (fixed_means - self.origin).T
        norms = (means**2).sum(axis=0)
        error = (squares - 2 * (means * totals).sum(axis=0) + sizes * norms).sum()
        residual = max(error, _LEAST_VARIANCE * squares.sum(), np.finfo(np.float32).eps ** 2) / sizes.sum()
        return np.vstack([2 * means, np.full(self.c, -1.0), -norms]) * d / (2 * residual), residual

    def diagnose(self, a: np.ndarray) -> tuple[float, float]:
        """The β at which neighbours best predict a pixel, and the share of pixels nearer to another class."""

        def sample(block: int) -> tuple[np.ndarray, ...]:
            rows = self.adjacent.blocks[block]
            u = self._scratch[rows]
            self.adjacent.average(self.w, block, u)
            picked = spread_indices(len(u), 1 + _SAMPLE * len(u) // len(self.w))
            return u[picked, : self.c], self.x[rows][picked, : len(a)] @ a, self.w[rows][picked].argmax(axis=1)

        parts = parallel_map(sample, range(len(self.adjacent.blocks)))
        around, evidence, labels = (np.concatenate(part) for part in zip(*parts, strict=True))
        likelihood = np.exp((evidence - evidence.max(axis=1, keepdims=True)).clip(min=-60)).astype(np.float32)
        priors = (np.exp(np.float32(coupling) * around) for coupling in _COUPLINGS)
        scores = [np.log(np.einsum("ij,ij->i", prior, likelihood) / prior.sum(axis=1)).mean() for prior in priors]
        return float(_COUPLINGS[np.argmax(scores)]), float(np.mean(evidence.argmax(axis=1) != labels))

    def advance(self, step: Iteration) -> None:
        a = padded(step.a)

        def advance_block(block: int) -> np.ndarray:
            rows = self.adjacent.blocks[block]
            u, sums = self._scratch[rows], np.zeros_like(self._sums)
            self.adjacent.average(self.w, block, u)
            kernels.mean_field_step(self._next[rows], u, step.coupling, step.least, self._live, self.x[rows], a, sums)
            return sums

        self._sums = np.sum(parallel_map(advance_block, range(len(self.adjacent.blocks))), axis=0)
        self.w, self._next = self._next, self.w


def refine(field: MeanField, noise: float, scale: float, fixed_means: np.ndarray | None = None) -> list[Iteration]:
    """Run the iterations and return them.

    `noise` is the median squared difference of adjacent pixels, and `scale` multiplies the final coupling.
    """
    a, residual = field.log_likelihood(fixed_means)
    predictive, contradicting = field.diagnose(a)
    coupling = max(_TRUST * predictive, _PER_CONTRADICTION * contradicting)
    # A residual above the noise is shading, which neighbours share: their evidence is not independent.
    # That holds for many labels, which slice the shading. With few, the residual is rather each material's own grain.
    discount = max(min(residual / noise, field.c / _LABELS_PER_DISCOUNT, _MOST_DISCOUNT), 1) * scale
    iterations = []
    for temperature in np.geomspace(np.clip(discount, 1, _HOTTEST), 1, _ITERATIONS).tolist():
        a, _ = field.log_likelihood(fixed_means)
        iterations.append(Iteration(coupling * discount / temperature, -_OUTLIER / temperature, a / temperature))
        field.advance(iterations[-1])
    return iterations
