"""Strokes dealt into folds for cross-validation. A stroke stays whole, since its pixels are nearly alike."""

from collections.abc import Sequence

import numpy as np

FOLDS = 5
_LEAST_STROKES = 3  # of a class; fewer are cut up
_MOST_CELLS = 2**22


def number_strokes(places: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each pixel, which stroke of its class it belongs to, from 0. In a large image, close strokes count as one."""
    from scipy import ndimage

    numbers = np.zeros(len(places), np.int32)
    for label in np.unique(classes):
        cells = places[classes == label] - places[classes == label].min(axis=0)
        while np.prod(cells.max(axis=0) + 1.0) > _MOST_CELLS:
            cells //= 2
        marked = np.zeros(cells.max(axis=0) + 1, bool)
        marked[*cells.T] = True
        numbers[classes == label] = ndimage.label(marked, np.ones((3,) * marked.ndim))[0][*cells.T] - 1
    return numbers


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
