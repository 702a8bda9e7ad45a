"""The affinity of a graph's nodes: its edge weights, or any precomputed kernel."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse, sparray, spmatrix

from saf_cli.errors import SafError

Matrix: TypeAlias = ArrayLike | sparray | spmatrix


def as_symmetric(given: Matrix, name: str, *, signed: bool) -> csr_array:
    """A caller's dense or sparse matrix M as (M + Mᵀ) / 2, in float64 and without stored zeros."""
    try:
        source: Any = given if issparse(given) else np.asarray(given)
    except ValueError as error:
        raise SafError(f"{name} must be a square matrix of numbers, with rows of equal length") from error
    shape, dtype = source.shape, source.dtype
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0] or dtype.kind not in "biuf":
        raise SafError(f"{name} must be a square matrix of real numbers, not {dtype} of shape {shape}")
    matrix = csr_array(source.astype(np.float64))
    matrix.sum_duplicates()
    wrong = np.flatnonzero(~np.isfinite(matrix.data) | ((matrix.data < 0) & (not signed)))
    if len(wrong):
        row, column = np.searchsorted(matrix.indptr, wrong[0], side="right") - 1, matrix.indices[wrong[0]]
        rule = "finite" if signed else "finite and not negative"
        raise SafError(f"{name}[{row}, {column}] is {matrix.data[wrong[0]]:g}; entries must be {rule}")
    matrix.data /= 2
    return (matrix + matrix.T).tocsr()


def unit_peak(matrix: csr_array) -> csr_array:
    """The matrix divided by its largest magnitude, so that sums cannot overflow, whatever the weights' unit."""
    data = matrix.data / np.abs(matrix.data).max(initial=np.finfo(np.float64).tiny)
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
