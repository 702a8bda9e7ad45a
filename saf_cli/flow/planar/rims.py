"""Rims: the blur between two classes passes through the level of a third, and would put that one around every object.

The values rise across a rim as steeply as across the image's other edges. A real layer slows their rise.
"""

import math
from collections.abc import Iterator

import numpy as np

from saf_cli.features.sampling import LEAST_SQUARE, spread_places
from saf_cli.neighborhoods.lattice import Lattice

WIDEST_RIM = 8  # pixels
_ASIDE = 0.25  # of the distance between two classes, by which a third may lie off the line that joins them
_STEEP = 0.6  # of the rise of a typical edge; rims have more, and layers of twice the blur's deviation less
_LEFT = 0.3  # of each class; one that lies mostly in rims is a layer
_BULK = 4  # pixels of one label on either side of an edge that is measured
_LEAST_EDGES, _MOST_EDGES = 20, 2000


def rim_width(lattice: Lattice, x: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> int:
    """How wide the rims of this plane of labels may be; 0 if it has none, or has layers in their place."""
    if not _between(centres).any() or (rise := _edge_rise(lattice, x, labels, centres)) <= 0:
        return 0
    widest = min(math.ceil(1 / rise) + 1, WIDEST_RIM)
    runs = _thin_runs(lattice, x, labels, centres, widest)
    rises = np.concatenate([[], *((shares[-1] - shares[0]) / (len(shares) - 1) for _, shares in runs)])
    if len(rises) < _LEAST_EDGES or np.median(rises) < _STEEP * rise:
        return 0
    planes = labels, without_rims(lattice, x, labels, centres, widest)
    before, after = (np.bincount(plane[lattice.valid], minlength=len(centres)) for plane in planes)
    return widest if (after >= _LEFT * before).all() else 0


def without_rims(lattice: Lattice, x: np.ndarray, labels: np.ndarray, centres: np.ndarray, widest: int) -> np.ndarray:
    """The plane of labels, in which each pixel of a rim has the nearer of the classes on its two sides."""
    if not widest:
        return labels
    cleared = labels.copy()
    for places, shares in _thin_runs(lattice, x, labels, centres, widest):
        cleared[places[1:-1]] = np.where(shares[1:-1] < 0.5, labels[places[0]], labels[places[-1]])
    return cleared


def _thin_runs(
    lattice: Lattice, x: np.ndarray, labels: np.ndarray, centres: np.ndarray, widest: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis and width, the runs of a class that lies between those at their ends, in place and in value.

    Each run is a column of places, with one more at either end, and a column of their `_shares`.
    """
    between, marked = _between(centres), np.where(lattice.valid, labels, len(centres)).astype(np.uint8)
    for step in lattice.strides[np.flatnonzero(lattice.radii)].tolist():
        first = np.flatnonzero(marked[step:] != marked[:-step]) + step
        first = first[np.any(between, axis=2)[marked[first - step], marked[first]]]
        for width in range(1, widest + 1):
            own, before, after = marked[first], marked[first - step], marked[first + width * step]
            rims = np.flatnonzero(between[before, own, after])
            places = first[rims] + step * np.arange(-1, width + 1)[:, None]
            yield places, _shares(x, places, centres[before[rims]], centres[after[rims]])
            first = first[after == own]


def _edge_rise(lattice: Lattice, x: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> float:
    """The share of its height that a typical edge between two wide regions rises in one pixel; 0 if there are few."""
    rises = []
    for step in lattice.strides[-2:].tolist():
        cracks = spread_places(labels[step:] != labels[:-step], _MOST_EDGES)
        across = (cracks + step * np.arange(1 - _BULK, 1 + _BULK)[:, None]).clip(0, lattice.size - 1)
        runs = labels[across].reshape(2, _BULK, -1)
        sides = across[
            _BULK - 1 : _BULK + 1, lattice.valid[across].all(axis=0) & (runs == runs[:, :1]).all(axis=(0, 1))
        ]
        before, after = _shares(x, sides, *centres[labels[sides]])
        rises += (after - before).tolist()
    return float(np.median(rises)) if len(rises) >= _LEAST_EDGES else 0.0


def _shares(x: np.ndarray, places: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far the features at each column of places lie on the way from that column's `low` centre to its `high`."""
    axes = (high - low) / np.square(high - low).sum(axis=1, keepdims=True)
    return np.einsum("fkn,nf->kn", x[1 : 1 + low.shape[1], places] - low.T[:, None], axes)


def _between(centres: np.ndarray) -> np.ndarray:
    """Entry (a, m, b) says whether class m lies between a and b. One more index stands for excluded pixels."""
    start, middle, end = centres[:, None, None], centres[None, :, None], centres[None, None]
    squares = np.square(end - start).sum(axis=-1) + LEAST_SQUARE
    along = ((middle - start) * (end - start)).sum(axis=-1) / squares
    aside = np.square(middle - start).sum(axis=-1) / squares - along**2
    return np.pad((np.abs(along - 0.5) < 0.499) & (aside < _ASIDE**2), (0, 1))
