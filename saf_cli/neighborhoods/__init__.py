"""Neighbourhoods: averaging each row of V over its neighbours, which is the product Ω @ V.

The neighbours lie in a box, in a weighted window, or along the edges of a graph. Each row of the weights Ω sums to 1.
"""

from typing import Protocol

import numpy as np


class Neighborhood(Protocol):
    @property
    def blocks(self) -> list[slice]:
        """Consecutive ranges of rows that cover all of them: the units of parallel work."""

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        """out ← (Ω @ v)[blocks[block]], for arrays padded to whole vectors."""
