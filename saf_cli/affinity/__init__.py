"""K @ W, for affinity matrices K that are sketched, computed on the fly, dense or sparse."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from saf_cli.compiled.layout import zeros


class Affinity(Protocol):
    @property
    def factor(self) -> np.ndarray:
        """Z where K = Z Zᵀ, in float32 and padded to a multiple of UNROLL columns; else a matrix with no columns."""

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X and T with K W = X T, and WᵀKW, given W and cross = ZᵀW."""


class LowRank:
    """K = Z Zᵀ. The product is never formed."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.factor, cross, cross.T @ cross


class Operator:
    """Any symmetric n × n matrix, given as the function W ↦ K @ W in float64."""

    def __init__(self, n: int, multiply: Callable[[np.ndarray], np.ndarray]) -> None:
        self.factor, self.multiply = zeros(n, 0), multiply

    def product(self, w: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        exact = np.ascontiguousarray(w, np.float64)
        kw = self.multiply(exact)
        return np.ascontiguousarray(kw, w.dtype), np.eye(w.shape[1]), exact.T @ kw
