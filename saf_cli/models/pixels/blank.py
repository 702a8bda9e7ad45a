"""Whether the classes that were found in some pictures are nothing but noise."""

from collections.abc import Sequence

import numpy as np

from saf_cli.features.sampling import spread_indices
from saf_cli.picture import Picture

BLANK = "it shows nothing but noise, so it has no two classes and its labels mean nothing"
_SAMPLE, _LEAST_SAMPLE = 60_000, 1000
_CLASS_SAMPLE = 2000
_LAG = 2  # demosaicing and compression leave adjacent pixels alike
_CORRELATION = 0.01  # beyond three standard errors
_DISTINCT = 0.5  # standard deviations


def is_blank(pictures: Sequence[Picture], labels: Sequence[np.ndarray]) -> bool:
    """True if nearby pixels are no more alike than any two, and no class stands out, however small.

    A class is judged by its pixels' neighbours, since its own were picked for their values.
    """
    count = _SAMPLE // len(pictures) + 1
    pairs = [_pairs(one, ids, spread_indices(ids.size, count)) for one, ids in zip(pictures, labels, strict=True)]
    here, there = np.concatenate(pairs, axis=1, dtype=np.float64)
    if len(here) < _LEAST_SAMPLE or not (variance := here.var(axis=0).sum()):
        return False
    mean = here.mean(axis=0)
    if np.sum((here - mean) * (there - mean)) / len(here) / variance > _CORRELATION + 3 / np.sqrt(len(here)):
        return False
    for picture, ids in zip(pictures, labels, strict=True):
        for label in range(1, int(ids.max()) + 1):
            own = np.flatnonzero(ids == label)
            near = _pairs(picture, ids, own[spread_indices(len(own), _CLASS_SAMPLE)])[1]
            if len(near) and np.square(near.mean(axis=0) - mean).sum() > (_DISTINCT**2 + 9 / len(near)) * variance:
                return False
    return True


def _pairs(picture: Picture, ids: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values at those flat `places`, and a little to their left, where both have a label."""
    here = np.array(np.unravel_index(places, ids.shape))
    here = here[:, here[-1] >= _LAG]
    there = here - _LAG * (np.arange(len(here)) == len(here) - 1)[:, None]
    both = (ids[*here] > 0) & (ids[*there] > 0)
    return np.array([picture.values[*here[:, both]], picture.values[*there[:, both]]])
