"""The neighbourhood that the options ask for."""

import numpy as np

from saf_cli.compiled.layout import LANES, padded, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.neighborhoods import Neighborhood, weights
from saf_cli.neighborhoods.grid import Grid
from saf_cli.neighborhoods.windows import BoxWindow
from saf_cli.options import Options


def weighted(grid: Grid, features: np.ndarray, options: Options, bandwidth: float) -> Neighborhood:
    if options.weights == "adaptive":
        return weights.adaptive(grid, features, bandwidth)
    if options.weights == "nonlocal":
        return weights.nonlocal_means(grid, features, options.rho)
    return BoxWindow(grid)


def smooth(features: np.ndarray, neighborhood: Neighborhood, passes: int) -> np.ndarray:
    """Average the features over the neighbourhood, `passes` times. LANES channels are done at a time."""
    smoothed = np.empty_like(features)
    for start in range(0, features.shape[1], LANES):
        channels = slice(start, start + LANES)
        v = padded(features[:, channels])
        for _ in range(passes):
            v = _average(v, neighborhood)
        smoothed[:, channels] = v[:, : features.shape[1] - start]
    return smoothed


def _average(v: np.ndarray, neighborhood: Neighborhood) -> np.ndarray:
    out, blocks = zeros(*v.shape), neighborhood.blocks
    parallel_map(lambda block: neighborhood.average(v, block, out[blocks[block]]), range(len(blocks)))
    return out
