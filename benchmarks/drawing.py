"""Strokes generated from known classes, for images that come without any."""

import numpy as np
from scipy import ndimage

from benchmarks.scores import NOT_SCORED

_STROKES, _LENGTH, _MARGIN = 5, 40, 3


def draw_strokes(truth: np.ndarray) -> np.ndarray:
    """Five winding strokes within each class, clear of its boundary. They hold the class + 1, and 0 is unmarked."""
    random, strokes = np.random.default_rng(0), np.zeros(truth.shape, np.uint8)
    for label in np.unique(truth[truth != NOT_SCORED]):
        depth = ndimage.distance_transform_edt(np.pad(truth == label, 1))[1:-1, 1:-1]
        inside, line = depth >= min(_MARGIN, depth.max()), np.zeros(truth.shape, bool)
        for point in random.choice(np.argwhere(inside), _STROKES).astype(float):
            for angle in random.uniform(0, 2 * np.pi) + random.normal(0, 0.15, _LENGTH).cumsum():
                pixel = tuple(np.rint(point).astype(int).clip(0, np.array(truth.shape) - 1))
                if not inside[pixel]:
                    break
                line[pixel] = True
                point += np.sin(angle), np.cos(angle)
        strokes[ndimage.binary_dilation(line) & (truth == label)] = label + 1
    return strokes
