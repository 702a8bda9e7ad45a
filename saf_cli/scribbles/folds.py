"""Strokes dealt into folds for cross-validation. A stroke stays whole, since its pixels are nearly alike."""

import itertools
from collections.abc import Sequence

import numpy as np

FOLDS = 5
_LEAST_STROKES = 3  # of a class; fewer are cut up
_MOST_CELLS = 20_000  # marked ones


def number_strokes(places: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each pixel, which stroke of its class it belongs to, from 0. In a large image, close strokes count as one."""
    numbers = np.zeros(len(places), np.int32)
    for label in np.unique(classes):
        cells = places[classes == label].astype(np.int64)
        while True:
            strides = np.cumprod([1, *(cells.max(axis=0)[:0:-1] + 2)])[::-1]
            marked, members = np.unique(cells @ strides, return_inverse=True)
            if len(marked) <= _MOST_CELLS:
                break
            cells //= 2
        numbers[classes == label] = _connected(marked, strides)[members]
    return numbers


def _connected(cells: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The component of each of these sorted flat indices, where corners connect too. Importing SciPy for this would
    take a tenth of a small image's run."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(strides)))) @ strides
    wanted, roots = cells[:, None] + steps, np.arange(len(cells))
    found = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
    neighbours = np.where(cells[found] == wanted, found, roots[:, None])
    while ((least := roots[neighbours].min(axis=1)) != roots).any():
        np.minimum.at(least, roots, least.copy())  # a root follows the least that any of its cells has seen
        roots = least[least]
    return np.unique(roots, return_inverse=True)[1]


def deal_folds(places: Sequence[np.ndarray], classes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For the stroke pixels of each of several pictures, their folds."""
    everywhere, labels = np.concatenate(places), np.concatenate(classes)
    numbers = np.concatenate([number_strokes(*pair) for pair in zip(places, classes, strict=True)])
    pictures, folds = np.repeat(np.arange(len(places)), list(map(len, places))), np.zeros(len(labels), np.uint8)
    for label in np.unique(labels):
        own = labels == label
        strokes = np.unique(pictures[own] * (numbers.max() + 1) + numbers[own], return_inverse=True)[1]
        for new in range(strokes.max() + 1, _LEAST_STROKES):
            largest = np.flatnonzero(strokes == np.bincount(strokes).argmax())
            points = everywhere[own][largest]
            along = points[:, np.ptp(points, axis=0).argmax()]
            strokes[largest[along > np.median(along)]] = new
        folds[own] = strokes % FOLDS
    return np.split(folds, np.cumsum(list(map(len, places)))[:-1])
