"""Affinities: the n × n matrix K of how alike two pixels or nodes are.

The flow needs only the product K @ W, so K may be approximated, computed on the fly, dense or sparse. The symbols are
explained in flow/__init__.py.

The Nyström sketch approximates K ≈ Z Zᵀ from the affinities to a few sample pixels, the landmarks. C holds the
affinities of all pixels to the landmarks, and the core those among the landmarks themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from saf_cli.compiled import UNROLL, round_up, zeros
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import gaussian_kernel

_CUTOFF = 1e-6  # of the largest eigenvalue; weaker directions cost time and leave the labels alone
_BLOCK_ROWS = 1024  # a block of affinities to 100 landmarks stays in the level-2 cache
_LARGEST_GROUP = 256  # of equal pixels, whose shares are summed in float32


class LowRank(NamedTuple):
    """K = Z Zᵀ, of which only the thin `factor` Z is stored: in float32, and padded to a multiple of UNROLL columns.
    `groups` has each pixel's row of Z, or is None if each has its own."""

    factor: np.ndarray
    groups: np.ndarray | None = None


Affinity = LowRank | Callable[[np.ndarray], np.ndarray]
"""Any other symmetric matrix is given as the function W ↦ K @ W, at least as precise as W."""


@kernel
def _group(groups: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, slots: np.ndarray, bits: np.ndarray) -> int:
    # A slot of the hash table remembers only its latest group, so a collision merely starts another.
    count = 0
    for i in range(len(bits)):
        key = np.uint64(0)
        for word in bits[i]:
            key = (key ^ word) * np.uint64(0x9E3779B97F4A7C15)
        slot = (key >> np.uint64(32)) % np.uint64(len(slots))
        group = slots[slot]
        joins = 0 < sizes[group] < _LARGEST_GROUP
        for j in range(bits.shape[1]):
            joins = joins and bits[i, j] == bits[firsts[group], j]
        if not joins:
            group = slots[slot] = count
            firsts[group] = i
            count += 1
        groups[i] = group
        sizes[group] += 1
    return count


def group_equal(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups of equal rows: the first row of each, and each row's group. Equal rows may be spread over several."""
    groups, firsts, sizes = np.zeros((3, len(features)), np.uint32)
    bits = np.ascontiguousarray(features).view(np.uint32)
    count = _group(groups, firsts, sizes, np.zeros(2 * len(features), np.uint32), bits)
    return features[firsts[:count]], groups.copy()


def whitening(core: np.ndarray) -> np.ndarray:
    """The matrix T with Z = C T. T Tᵀ is the pseudo-inverse of the core.

    If `core` is indefinite, eigenvalues up to a quarter of the most negative one's size are as meaningless as the
    negative ones, and inverting them would blow the sketch up.
    """
    eigenvalues, vectors = np.linalg.eigh(core)
    kept = eigenvalues > max(_CUTOFF * eigenvalues[-1], -eigenvalues[0] / 4)
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept]))[:, ::-1]


def sketch_factor(columns: Callable[[slice], np.ndarray], n: int, transform: np.ndarray) -> np.ndarray:
    """Z = C T, padded for the driver; `columns(rows)` returns those rows of C."""
    rank = transform.shape[1]
    z = zeros(n, round_up(rank, UNROLL))

    def fill(rows: slice) -> None:
        z[rows, :rank] = columns(rows) @ transform

    parallel_map(fill, row_blocks(n, _BLOCK_ROWS))
    return z


def powered_factor(columns: np.ndarray, multiply: Callable[[np.ndarray], np.ndarray], power: int) -> np.ndarray:
    """Z for the sketch C = K^q S, A = Sᵀ K^(2q−1) S with q ≥ 2, from columns = K S and the product with K.

    S selects the landmarks' columns, and q is `power`.
    The sketch depends only on the span of K^(q−1) S, so an orthonormal basis stands in for it and keeps A well scaled.
    """
    basis = columns
    for _ in range(power - 1):
        basis = np.ascontiguousarray(np.linalg.qr(columns)[0])
        columns = multiply(basis)
    return sketch_factor(lambda rows: columns[rows], len(columns), whitening(basis.T @ columns))


def uniform_landmarks(n: int, count: int, seed: int) -> np.ndarray:
    """The paper's choice: indices drawn without replacement."""
    return np.random.default_rng(seed).choice(n, min(count, n), replace=False)


def pivoted_landmarks(points: np.ndarray, sigma: float, count: int, tolerance: float) -> np.ndarray:
    """Indices by pivoted Cholesky: each is the point that the earlier ones explain worst. No chance is involved."""
    cholesky = np.zeros((min(count, len(points)), len(points)))
    residual = np.ones(len(points))
    pivots: list[int] = []
    while len(pivots) < len(cholesky) and residual[pivot := int(residual.argmax())] > tolerance:
        done = cholesky[: len(pivots)]
        column = gaussian_kernel(points, points[[pivot]], sigma)[:, 0] - done[:, pivot] @ done
        cholesky[len(pivots)] = column / np.sqrt(residual[pivot])
        residual -= cholesky[len(pivots)] ** 2
        pivots.append(pivot)
    return np.array(pivots)
