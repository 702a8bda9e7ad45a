"""Affinities: the n × n matrix K of how alike two pixels or nodes are.

The flow needs only the product K @ W, so K may be approximated, computed on the fly, dense or sparse. The symbols are
explained in flow/__init__.py.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from saf_cli.compiled.layout import zeros


class Affinity(Protocol):
    @property
    def factor(self) -> np.ndarray:
        """Z where K = Z Zᵀ, in float32 and padded to a multiple of UNROLL columns; else a matrix with no columns."""

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """K W as two factors X and T, and then WᵀKW. `cross` is ZᵀW, which the driver has already summed."""


class LowRank:
    """K = Z Zᵀ, of which only the thin matrix Z is stored."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.factor, cross, cross.T @ cross


class Operator:
    """Any symmetric n × n matrix, given as the function W ↦ K @ W, at least as precise as W."""

    def __init__(self, n: int, multiply: Callable[[np.ndarray], np.ndarray]) -> None:
        self.factor, self.multiply = zeros(n, 0), multiply

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kw = self.multiply(w)
        return np.ascontiguousarray(kw, w.dtype), np.eye(w.shape[1]), w.astype(np.float64).T @ kw
