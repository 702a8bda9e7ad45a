"""Generated polished sections with known shares of pores, at any exposure."""

import numpy as np
from scipy.ndimage import gaussian_filter

LEVELS = {2: (50.0, 140.0), 3: (45.0, 105.0, 150.0)}  # of pores and matrix, and of grains
_NOISE, _GRAINS, _SIDE = 6.0, 0.3, 256


def section(seed: int, pores: float, gain: float, offset: float, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit image and its classes from 0. In odd seeds the noise follows the gain, and in even ones it does not."""
    random, truth = np.random.default_rng(seed), np.ones((_SIDE, _SIDE), np.uint8)
    for label, share in ((2, _GRAINS * (phases > 2)), (0, pores)):
        field = gaussian_filter(random.normal(size=truth.shape), 5)
        truth[field < np.quantile(field, share)] = label
    noise = random.normal(0, _NOISE * gain ** (seed % 2), truth.shape)
    return np.rint(gain * np.take(LEVELS[phases], truth) + offset + noise).clip(0, 255).astype(np.uint8), truth
