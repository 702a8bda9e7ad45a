"""Forces: what draws a pixel to a label. It is the pixel's affinity to others, or its distance to given prototypes.

`Replay` repeats a recorded force on other pixels.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from saf_cli.affinity import Affinity
from saf_cli.compiled import zeros
from saf_cli.flow.objective import Gradient, gradient_factors


class Force(Protocol):
    needs_gram: bool
    """Whether the driver sums WᵀW, which the callbacks of a flow use too. If not, `gram` has no rows."""

    @property
    def factor(self) -> np.ndarray:
        """The tall matrix Z for which the driver sums ZᵀW as it writes W. It may have no columns."""

    def gradient(self, w: np.ndarray, cross: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """G / ρ in factored form, as X and a `Gradient`, given W, cross = ZᵀW and gram = WᵀW."""


class SelfAssignment:
    """Draws each pixel to the labels of the pixels that are like it: G = ∂E_s(W)."""

    needs_gram = True

    def __init__(self, affinity: Affinity, s: float, rho: float) -> None:
        self.affinity, self.s, self.rho = affinity, s, rho
        self.factor = affinity.factor

    def gradient(self, w: np.ndarray, cross: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, Gradient]:
        x, t, between_labels = self.affinity.product(w[:, : len(gram)], cross)
        p, q, r = gradient_factors(self.s, gram, between_labels)
        return x, Gradient(2 * t @ p / self.rho, 2 * q / self.rho, r / self.rho)


class Supervised:
    """Draws each pixel to the nearest of some given prototypes: G = −D, for the n × c distances D to them."""

    needs_gram = True

    def __init__(self, distances: np.ndarray, rho: float) -> None:
        c = distances.shape[1]
        self.distances = np.ascontiguousarray(distances, np.float32)
        self._gradient = Gradient(-np.eye(c) / rho, np.empty((0, c)), np.zeros(c))
        self.factor = zeros(len(distances), 0)

    def gradient(self, w: np.ndarray, cross: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, Gradient]:
        return self.distances, self._gradient


class Replay:
    """The gradients of an earlier run, applied to the rows X of other pixels."""

    needs_gram = False

    def __init__(self, x: np.ndarray, gradients: Iterable[Gradient]) -> None:
        self.x, self.gradients = x, iter(gradients)
        self.factor = zeros(len(x), 0)

    def gradient(self, w: np.ndarray, cross: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, Gradient]:
        return self.x, next(self.gradients)
