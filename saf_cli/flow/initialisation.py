"""Where the flow starts."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from saf_cli.compiled import round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks

PAPER_PERTURBATION = 0.01  # how far the paper's start is from equal shares; saved models rely on this value


def softmin_start(costs: Callable[[slice], np.ndarray], n: int, c: int, dtype: DTypeLike) -> np.ndarray:
    """W = softmax(−costs), padded for the driver. `costs(rows)` returns those rows of the n × c matrix of costs."""
    w = zeros(n, round_up(c), dtype)

    def fill(rows: slice) -> None:
        block = costs(rows)
        weights = np.exp(block.min(axis=1, keepdims=True) - block)
        w[rows, :c] = weights / weights.sum(axis=1, keepdims=True)

    parallel_map(fill, row_blocks(n))
    return w


def barycentre(n: int, c: int) -> np.ndarray:
    w = zeros(n, round_up(c))
    w[:, :c] = 1 / c
    return w
