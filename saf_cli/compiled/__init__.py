"""Tools for kernels, the inner loops that Numba compiles to machine code: their cache, vectors and threads.

Kernels want arrays whose rows are padded with zeros to whole vectors, and aligned to cache lines.
"""

import numpy as np
from numpy.typing import DTypeLike

LANES = 16  # numbers in a vector, which the processor handles at once
CHUNK = 2 * LANES  # pixels that a planar kernel takes at once
UNROLL = 8  # rows or columns that a matrix kernel holds in registers at once
_CACHE_LINE = 64


def round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def zeros(rows: int, columns: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Like np.zeros, but the array starts at the start of a cache line, so that no vector lies across two lines."""
    size = rows * columns * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def padded(matrix: np.ndarray, dtype: DTypeLike = np.float32) -> np.ndarray:
    """A copy with zero columns appended, so that each row fills whole vectors."""
    copy = zeros(len(matrix), round_up(matrix.shape[1]), dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy
