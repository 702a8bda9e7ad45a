"""Edges, and the pixels on either side of them, on the planes (1, f) of a lattice.

`quantum` is the step between two values of the image's type, in the features' units. Noise below it cannot be measured.
"""

from typing import NamedTuple

import numpy as np

from saf_cli.features.sampling import LEAST_SQUARE, spread_indices
from saf_cli.flow.planar.averaging import BANDWIDTH, Averaging, average, blur
from saf_cli.neighborhoods.lattice import Lattice

_BLURS = ((), (1,), (1, 2))  # the dilations of each scale, on top of the scale before
_SIGNIFICANT = 5.0  # standard deviations
_NOISE = 12.0  # times the median squared difference, beyond which one is no noise
_FOOT = 0.1  # of an edge's steepest step, where it ends
_REACH = 6  # pixels to either side
_SAMPLE = 500  # for each scale and axis


class Edges(NamedTuple):
    """`plane` is true on the edges. `sides` has the two ends of a sample of them, as two rows of places, and each
    stands for one of the `lengths` of edge. `broad` is the number of pixels on edges at the coarsest scale."""

    plane: np.ndarray
    sides: np.ndarray
    lengths: np.ndarray
    broad: int


def _rises(lattice: Lattice, x: np.ndarray, step: int) -> np.ndarray:
    """From each place to the one a step further; 0 unless both are valid."""
    return (x[1:, step:] - x[1:, :-step]) * (lattice.valid[step:] & lattice.valid[:-step])


def _sampled_squares(lattice: Lattice, x: np.ndarray, step: int) -> np.ndarray:
    here = lattice.sample[lattice.valid[lattice.sample + step]]
    return np.square(x[1:, here + step] - x[1:, here]).sum(axis=0) if len(here) else np.zeros(1)


def _steps(lattice: Lattice, dilation: int = 1) -> list[int]:
    return (lattice.strides * lattice.lengths(dilation))[np.flatnonzero(lattice.radii)].tolist()


def noise(lattice: Lattice, x: np.ndarray, quantum: float) -> float:
    """The mean squared difference of adjacent pixels, which edges hardly raise, however many there are."""
    squares = np.concatenate([_sampled_squares(lattice, x, step) for step in lattice.strides[-2:]])
    return max(float(squares.clip(max=_NOISE * max(np.median(squares), quantum**2 / 4)).mean()), LEAST_SQUARE)


def denoised(lattice: Lattice, x: np.ndarray, quantum: float) -> np.ndarray:
    """The flow's averaging, with a bandwidth that follows the noise alone."""
    for dilation in (1, 1, 2, 4):
        x = average(lattice, x, [Averaging(dilation, BANDWIDTH * noise(lattice, x, quantum))])[0]
    return x


def slopes(lattice: Lattice, x: np.ndarray) -> np.ndarray:
    """How far each pixel lies between two opposite neighbours: the product of the steps to it and on from it.

    It is positive on an edge, and not on a plateau, a ridge or a peak.
    """
    products = np.zeros(lattice.size, np.float32)
    for step in (*_steps(lattice), *_steps(lattice, 2)):
        rises, inner = _rises(lattice, x, step), products[step:-step]
        np.maximum(inner, np.einsum("ij,ij->j", rises[:, step:], rises[:, :-step]), out=inner)
    return products


def find_edges(lattice: Lattice, x: np.ndarray, quantum: float) -> Edges:
    sides, lengths, steep_places = [np.empty((2, 0), np.intp)], [np.empty(0)], np.zeros(lattice.size, bool)
    for scale, dilations in enumerate(_BLURS):
        x, least = blur(lattice, x, dilations), quantum**2 / 16**scale
        found = 0
        for step in _steps(lattice):
            # The cube root of a sum of squares is nearly Gaussian, for any number of channels (Wilson and Hilferty).
            low, middle = np.quantile(np.cbrt(_sampled_squares(lattice, x, step) + least / 4), (0.25, 0.5))
            limit = max((middle + _SIGNIFICANT * (middle - low) / 0.674) ** 3, 9 * least, LEAST_SQUARE)
            rises = _rises(lattice, x, step)
            steep = np.flatnonzero(np.einsum("ij,ij->j", rises, rises) > limit)
            steep_places[steep] = steep_places[steep + step] = True
            found += len(steep)
            sampled = steep[spread_indices(len(steep), _SAMPLE)]
            sides.append(_ends(rises, sampled, step))
            lengths.append(np.full(sides[-1].shape[1], len(steep) / max(len(sampled), 1) / 2**scale))
    return Edges(steep_places, np.hstack(sides), np.concatenate(lengths), found)


def _ends(rises: np.ndarray, places: np.ndarray, step: int) -> np.ndarray:
    """Follows each edge up and down. Places far from its steepest step are passed over."""

    def unbroken(rising: np.ndarray) -> list[np.ndarray]:
        return [np.logical_and.accumulate(half) for half in (rising[_REACH:], rising[_REACH::-1])]

    along = (places + step * np.arange(-_REACH, _REACH + 1)[:, None]).clip(0, rises.shape[1] - 1)
    steps = np.einsum("ikj,ij->kj", rises[:, along], rises[:, places])
    up, down = unbroken(steps > 0)
    steepest = np.maximum(steps[_REACH:] * up, steps[_REACH::-1] * down).max(axis=0)
    up, down = (half.sum(axis=0) for half in unbroken(steps > _FOOT * steepest))
    return np.array([places + step * up, places - step * (down - 1)])[:, steps[_REACH] >= steepest / 2]
