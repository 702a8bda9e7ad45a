"""The weights of a window: the paper's non-local ones, adaptive ones, and those of mean-field iterations.

Do not change these offsets and constants. Saved models do not store them, and would label differently. Other
values belong in new functions, under a new format version. tests/test_formats.py pins them.
"""

import functools
import itertools

import numpy as np

from saf_cli.compiled.jit import kernel
from saf_cli.compiled.threads import parallel_map
from saf_cli.neighborhoods import Grid, Neighborhood
from saf_cli.neighborhoods.windows import BoxWindow, Taps, WeightedWindow
from saf_cli.options import Options

NONLOCAL_PATCH_RADIUS = 2  # the paper compares 5 × 5 patches
_FAR = np.float32(1e30)
_NEGLIGIBLE = np.float32(-30)  # the exponent at which a weight becomes exactly zero, and not a slow subnormal
_SELF = 0.5  # a pixel's own weight; without it, updating all pixels at once flips between two chequerboards
_DIAGONAL = 0.2  # the diagonal neighbours' weight; it rounds off the staircases that the nearest four leave


@kernel
def _pixel_distances(
    out: np.ndarray, features: np.ndarray, rows: np.ndarray, present: np.ndarray, places: np.ndarray, taps: np.ndarray
) -> None:
    # out[i, k] = |features[i] − features at tap k|², where `taps` begins with the centre
    for i in range(len(places)):
        centre = features[rows[places[i] + taps[0]]]
        for k in range(len(taps)):
            other = features[rows[places[i] + taps[k]]]
            total = np.float32(0)
            if len(centre) == 3:  # a loop this short costs more than its arithmetic
                total = (centre[0] - other[0]) ** 2 + (centre[1] - other[1]) ** 2 + (centre[2] - other[2]) ** 2
            else:
                for channel in range(len(centre)):
                    total += (centre[channel] - other[channel]) ** 2
            out[i, k] = total if present[places[i] + taps[k]] else _FAR


def _offsets(radii: tuple[int, ...]) -> np.ndarray:
    """Every offset of a box, nearest first."""
    offsets = np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]


def star_offsets(radii: tuple[int, ...]) -> np.ndarray:
    """Offsets along the box's axes and diagonals, so that adaptive weights cost the same at any window size.

    They lie at up to three distances: 1, half the radius, and the radius. That makes 25 in 2-D. In 3-D the diagonals
    stop short of the corners, which makes 51.
    """
    ranks = _offsets(tuple(min(radius, 3) for radius in radii))
    size, farthest = np.abs(ranks), np.abs(ranks).max(axis=1)
    straight = ((size == 0) | (size == farthest[:, None])).all(axis=1)
    ranks = ranks[straight & (farthest + (size > 0).sum(axis=1) <= (4 if all(radii) else 5))]
    distances = [np.array([0, 1, max((radius + 1) // 2, 2), radius]) for radius in radii]
    return np.sign(ranks) * np.column_stack([table[abs(rank)] for table, rank in zip(distances, ranks.T, strict=True)])


def _distances(out: np.ndarray, features: np.ndarray, taps: Taps, places: np.ndarray) -> None:
    _pixel_distances(out, features, taps.rows, taps.present, places, taps.steps)
    out[:, taps.count :] = _FAR


def _exponentiate_and_normalise(exponents: np.ndarray) -> None:
    np.exp(exponents.clip(_NEGLIGIBLE, 0, out=exponents), out=exponents)
    exponents -= np.exp(_NEGLIGIBLE)
    exponents *= 1 / (exponents @ np.ones((exponents.shape[1], 1), np.float32))


def adaptive(grid: Grid, features: np.ndarray, bandwidth: float) -> WeightedWindow:
    """Weights that keep edges: a neighbour counts less the more its features differ.

    w ∝ exp(−max(d − d̃, 0) / d̃), for the squared difference d of two pixels and the bandwidth d̃.
    """
    taps = Taps(grid, star_offsets(grid.radii))
    weights = np.empty((grid.size, len(taps.steps)), np.float32)

    def fill(rows: slice) -> None:
        block = weights[rows]
        _distances(block, features, taps, taps.places[rows])
        with np.errstate(over="ignore"):
            block *= np.float32(-1 / bandwidth)
        block += 1
        _exponentiate_and_normalise(block)

    parallel_map(fill, grid.blocks)
    return WeightedWindow(grid, taps, weights)


def nonlocal_means(grid: Grid, features: np.ndarray, rho: float) -> WeightedWindow:
    """The paper's non-local weights: w ∝ exp(−|P_i − P_k|² / ρ), for the patches P around two pixels.

    Where a border or a mask cuts a patch, the missing pixel pairs count as the mean of the others.
    """
    # Stacked volumes lie only one window radius apart, so a patch reaches no farther than that along z.
    reach = (grid.radii[0], grid.extents[1] - 1, grid.extents[2] - 1)
    patch = _offsets(tuple(min(NONLOCAL_PATCH_RADIUS, most) for most in reach))
    taps = Taps(grid, _offsets(grid.radii), NONLOCAL_PATCH_RADIUS)
    weights = np.empty((grid.size, len(taps.steps)), np.float32)

    def fill(rows: slice) -> None:
        block = weights[rows]
        total, pairs = np.zeros_like(block), np.zeros_like(block)
        for shift in patch[::-1] @ taps.strides:  # the centre comes last, and leaves `exists` for the pixels themselves
            places = (taps.places[rows].view(np.int64) + shift).view(np.uint64)
            _distances(block, features, taps, places)
            exists = (block < _FAR) & taps.present[places + taps.steps[0], None]
            total += block * exists
            pairs += exists
        block[...] = np.where(exists, total / pairs.clip(min=1) * (-len(patch) / rho), -np.inf)
        _exponentiate_and_normalise(block)

    parallel_map(fill, grid.blocks)
    return WeightedWindow(grid, taps, weights)


@functools.cache
def adjacent_stencil(radii: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The offsets along z, y and x of a pixel and of those that touch it, and weights that sum to 1.

    An axis counts in proportion to the window's radius along it, which reflects the voxel spacing.
    """
    offsets = _offsets(tuple(min(radius, 1) for radius in radii))
    axes = np.count_nonzero(offsets, axis=1)
    strength = np.where(offsets != 0, np.array(radii) / max(*radii, 1), 1).prod(axis=1)
    strength *= (axes == 0) * _SELF + (axes == 1) + (axes == 2) * (_DIAGONAL if not all(radii) else 0)
    offsets, strength = offsets[strength > 0], strength[strength > 0]
    return offsets, (strength / strength.sum()).astype(np.float32)


def weighted(grid: Grid, features: np.ndarray, options: Options, bandwidth: float) -> Neighborhood:
    """The neighbourhood that the options ask for."""
    if options.weights == "adaptive":
        return adaptive(grid, features, bandwidth)
    if options.weights == "nonlocal":
        return nonlocal_means(grid, features, options.rho)
    return BoxWindow(grid)
