"""Where the flow starts."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..compiled.layout import round_up, zeros
from ..compiled.threads import parallel_map, row_blocks

PAPER_PERTURBATION = 0.01


def greedy_k_center(distances_to: Callable[[int], np.ndarray], first: int, c: int) -> list[int]:
    """Up to c points, each the farthest from those before it; fewer once every point coincides with one of them."""
    chosen = [first]
    nearest = distances_to(first)
    while len(chosen) < c and nearest[farthest := int(nearest.argmax())] > 0:
        chosen.append(farthest)
        nearest = np.minimum(nearest, distances_to(farthest))
    return chosen


def k_center(points: np.ndarray, c: int) -> np.ndarray:
    """The greedy k-center points, beginning with the one farthest from the mean."""

    def distances(centre: np.ndarray) -> np.ndarray:
        offsets = points - centre.astype(np.float64)
        return np.einsum("ij,ij->i", offsets, offsets)

    first = int(distances(points.mean(axis=0, dtype=np.float64)).argmax())
    return points[greedy_k_center(lambda point: distances(points[point]), first, c)]


def softmin_start(costs: Callable[[slice], np.ndarray], n: int, c: int, dtype: DTypeLike) -> np.ndarray:
    """W = softmax(−costs), padded for the driver; `costs` gives a range of the n × c matrix's rows."""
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
