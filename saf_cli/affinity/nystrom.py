"""The Nyström sketch: an approximation K ≈ Z Zᵀ from the affinities to a few sample pixels, the landmarks.

C holds the affinities of all pixels to the landmarks, and the core those among the landmarks themselves.
"""

from collections.abc import Callable

import numpy as np

from saf_cli.compiled.layout import UNROLL, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import gaussian_kernel

_CUTOFF = 1e-6  # of the largest eigenvalue; weaker directions cost time and leave the labels alone
_BLOCK_ROWS = 1024  # a block of affinities to 100 landmarks stays in the level-2 cache


def whitening(core: np.ndarray) -> np.ndarray:
    """The matrix T with Z = C T. T Tᵀ is the pseudo-inverse of the core.

    If `core` is indefinite, eigenvalues up to a quarter of the most negative one's size are as meaningless as the
    negative ones, and inverting them would blow the sketch up.
    """
    eigenvalues, vectors = np.linalg.eigh(core)
    kept = eigenvalues > max(_CUTOFF * eigenvalues[-1], -eigenvalues[0] / 4)
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept]))[:, ::-1]


def factor(columns: Callable[[slice], np.ndarray], n: int, transform: np.ndarray) -> np.ndarray:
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
    return factor(lambda rows: columns[rows], len(columns), whitening(basis.T @ columns))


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
