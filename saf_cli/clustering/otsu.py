"""Otsu's threshold on values that are already sorted, with no histogram."""

import numpy as np


def explained_by_cuts(ordered: np.ndarray) -> np.ndarray:
    """For ascending values with a mean of 0: the variance that a cut after each but the last one explains."""
    below = np.arange(1, len(ordered))
    return np.cumsum(ordered)[:-1] ** 2 / (below * (len(ordered) - below))
