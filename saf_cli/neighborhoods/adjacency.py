"""The edges of a graph as neighbourhoods, with the paper's weights."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, splat, store
from saf_cli.compiled.layout import LANES
from saf_cli.compiled.threads import row_blocks


@kernel
def _sparse_average(
    out: np.ndarray, v: np.ndarray, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    # out[i] = Σ_k weights[k] · v[columns[k]], for k from starts[i] up to starts[i + 1]
    for i in range(len(out)):
        for j in range(0, v.shape[1], LANES):
            total = splat(v, 0)
            for k in range(starts[i], starts[i + 1]):
                total = total + load(v, columns[k], j) * weights[k]
            store(out, i, j, total)


class GraphNeighborhood:
    """Ω ∝ A + Diag(A1): a node counts as much as all its neighbours together. One without edges keeps its value."""

    def __init__(self, adjacency: csr_array) -> None:
        degrees = adjacency.sum(axis=1)
        omega = (adjacency + diags_array(np.where(degrees > 0, degrees, 1.0))).tocsr()
        self.blocks = row_blocks(len(degrees))
        self._weights = omega.data / np.repeat(omega.sum(axis=1), np.diff(omega.indptr))
        # Unsigned, which spares the kernel Numba's test for negative indices.
        self._starts, self._columns = omega.indptr.astype(np.uint64), omega.indices.astype(np.uint32)

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        rows = self.blocks[block]
        _sparse_average(out, v, self._starts[rows.start : rows.stop + 1], self._columns, self._weights)
