"""Replays the last smoothing steps that a model file of format 1 holds.

They are mean-field iterations: each pixel weighs its own evidence against the assignments of the adjacent pixels.
"""

from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.layout import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.flow import kernels
from saf_cli.flow.driver import Scratch
from saf_cli.neighborhoods import Neighborhood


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
        self.adjacent = adjacent
        self.x = zeros(n, round_up(self.dimension + 2, UNROLL))
        self.w, self._next = zeros(n, round_up(c)), zeros(n, round_up(c))
        self._live, self._scratch = padded(np.ones((1, c))), Scratch(adjacent.blocks, self.w)

        def fill(rows: slice) -> None:
            centred, x, w = features[rows] - origin, self.x[rows], self.w[rows]
            x[:, : self.dimension] = centred
            x[:, self.dimension] = np.einsum("ij,ij->i", centred, centred)
            x[:, self.dimension + 1] = 1
            w[np.arange(len(w)), labels[rows]] = 1

        parallel_map(fill, row_blocks(n))

    def advance(self, step: Iteration) -> None:
        a = padded(step.a)

        def advance_block(block: int) -> None:
            rows = self.adjacent.blocks[block]
            u = self._scratch[rows]
            self.adjacent.average(self.w, block, u)
            kernels.mean_field_step(self._next[rows], u, step.coupling, step.least, self._live, self.x[rows], a)

        parallel_map(advance_block, range(len(self.adjacent.blocks)))
        self.w, self._next = self._next, self.w
