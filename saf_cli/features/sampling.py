"""Samples that do not depend on chance."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2


def spread_indices(n: int, count: int) -> np.ndarray:
    """About `count` increasing indices below n, one from each equal stretch; all of them if there are no more.

    The position within a stretch follows the golden ratio, so the sample cannot lock on to columns or stripes.
    """
    if n <= count:
        return np.arange(n)
    stretch = np.arange(count)
    return np.unique(((stretch + stretch * _GOLDEN % 1) * (n / count)).astype(np.intp).clip(max=n - 1))
