"""An order of the nodes that follows from the graph's structure, and not from how they are numbered."""

import numpy as np
from scipy.sparse import csr_array

_MOST_ROUNDS = 16


def canonical_order(matrix: csr_array) -> np.ndarray:
    """The nodes, sorted by colour refinement (Weisfeiler and Leman 1968). Those that it cannot tell apart keep order.

    Colours are 64-bit hashes, whose sums are exact in any order. Weights enter by rank, so their unit does not matter.
    """
    ranks = _mix(np.unique(matrix.data, return_inverse=True)[1].astype(np.uint64))
    edges = csr_array((ranks | np.uint64(1), matrix.indices, matrix.indptr), matrix.shape)
    colours, distinct = np.ones(matrix.shape[0], np.uint64), 1
    for _ in range(_MOST_ROUNDS):
        colours = _mix(_mix(colours) + edges @ colours)
        before, distinct = distinct, len(np.unique(colours))
        if distinct in (before, len(colours)):
            break
    return np.argsort(colours, kind="stable")


def _mix(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash (Steele, Lea and Flood 2014)."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
