"""The neighbourhood that the options ask for."""

import numpy as np

from ..compiled.layout import LANES, padded, zeros
from ..compiled.threads import parallel_map
from ..options import Options
from . import Neighborhood, weights
from .box import Box
from .grid import Grid


def weighted(grid: Grid, features: np.ndarray, options: Options, tolerance: float) -> Neighborhood:
    if options.weights == "adaptive":
        return weights.adaptive(grid, features, tolerance)
    if options.weights == "nonlocal":
        return weights.nonlocal_means(grid, features, options.rho)
    return Box(grid)


def smooth(features: np.ndarray, over: Neighborhood, passes: int) -> np.ndarray:
    """Ω^passes @ features, a vector's worth of channels at a time."""
    smoothed = np.empty_like(features)
    for start in range(0, features.shape[1], LANES):
        channels = slice(start, start + LANES)
        v = padded(features[:, channels])
        for _ in range(passes):
            v = _average(v, over)
        smoothed[:, channels] = v[:, : features.shape[1] - start]
    return smoothed


def _average(v: np.ndarray, over: Neighborhood) -> np.ndarray:
    out = zeros(*v.shape)
    parallel_map(lambda block: over.average(v, block, out[over.blocks[block]]), range(len(over.blocks)))
    return out
