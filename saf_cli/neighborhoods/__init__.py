"""Ω @ V, for row-stochastic weights Ω over a box, a weighted window or the edges of a graph."""

from typing import Protocol

import numpy as np


class Neighborhood(Protocol):
    @property
    def blocks(self) -> list[slice]:
        """Consecutive ranges of rows that cover all of them: the units of parallel work."""

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        """out ← (Ω @ v)[blocks[block]], for arrays padded to whole vectors."""
