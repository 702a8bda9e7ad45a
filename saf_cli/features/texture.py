"""A local descriptor for regions that differ in pattern: statistics of the window around each pixel.

Most of them vary as much within a texture as between textures, so clustering/spatial.py picks the directions.

Fixed by format 1: a stored model's projection fits only these filters. Other filters belong in a new descriptor, under
a new format version. tests/test_formats.py pins them.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter

# Pixels `step` apart are compared after a Gaussian blur, as (blur, step). Volumes have over twice as many directions,
# and so take only the first two scales.
SCALES = ((0, 1), (1, 2), (2, 4))
# The Gaussian window's standard deviation. It must span a few periods of a pattern; a wider one rounds off corners.
WINDOW = 8
TRUNCATE = 2.5
# A pixel's descriptor depends on nothing farther away than this along any axis.
REACH = round(TRUNCATE * WINDOW) + max(round(TRUNCATE * blur) + step for blur, step in SCALES)

# Contrast is on a log scale above one 8-bit level, and on a linear scale below it, where it is mostly rounding.
LEAST_CONTRAST = 1 / 255
GREY_BINS = 8
COLOURS = 3
# These make a clear change of colour or histogram about as large as a clear change of log contrast.
COLOUR_WEIGHT = 6
HISTOGRAM_WEIGHT = 2


def describe(values: np.ndarray, valid: np.ndarray | None = None) -> np.ndarray:
    """The statistics around each pixel of a channel-last image or volume that is scaled to about 0..1.

    Excluded pixels count as lying outside the image, and their own descriptors are zero.
    """
    valid = np.ones(values.shape[:-1], bool) if valid is None else valid
    groups = np.array_split(np.where(valid[..., None], values, 0), min(COLOURS, values.shape[-1]), axis=-1)
    colours = np.stack([group.mean(-1, dtype=np.float32) for group in groups])
    scales = SCALES if valid.ndim == 2 else SCALES[:2]
    count = len(colours) + GREY_BINS + len(scales) * (2 * len(_directions(valid.ndim)) + 1)
    descriptor = np.empty((count, *valid.shape), np.float32)
    for plane, statistic in zip(descriptor, _statistics(colours, valid, scales), strict=True):
        np.multiply(statistic, valid, out=plane)
    return np.moveaxis(descriptor, 0, -1)


def _statistics(colours: np.ndarray, valid: np.ndarray, scales: Sequence[tuple[int, int]]) -> Iterator[np.ndarray]:
    yield from _averages(COLOUR_WEIGHT * colours, valid, WINDOW)
    level = colours.mean(0).clip(0, 1) * (GREY_BINS - 1)
    bins = (HISTOGRAM_WEIGHT * np.maximum(1 - np.abs(level - centre), 0) for centre in range(GREY_BINS))
    yield from _averages(bins, valid, WINDOW)
    for blur, step in scales:
        blurred = np.stack(list(_averages(colours, valid, blur)))
        bulge = np.zeros(valid.shape, np.float32)
        for direction in _directions(valid.ndim):
            offset = step * direction
            ahead, behind = _shift(blurred, offset), _shift(blurred, -offset)
            known = valid & _shift(valid, offset) & _shift(valid, -offset)
            slope, curvature = ahead - behind, ahead + behind - 2 * blurred
            bulge += known * curvature.mean(0)
            yield from _averages([_log_contrast(slope), _log_contrast(curvature)], known, WINDOW)
        # Contrast alone cannot tell bright spots on a dark ground from dark spots on a bright one.
        yield from _averages([2 * np.tanh(bulge / (16 * LEAST_CONTRAST))], valid, WINDOW)


def _directions(ndim: int) -> list[np.ndarray]:
    """The axes, and the diagonals between each two of them."""
    axes = list(np.eye(ndim, dtype=int))
    return axes + [first + sign * second for first, second in combinations(axes, 2) for sign in (1, -1)]


def _log_contrast(differences: np.ndarray) -> np.ndarray:
    """The logarithm is taken before averaging, so that a strong edge does not dominate a weak texture beside it."""
    return np.log1p(np.sqrt(np.square(differences).mean(0)) / LEAST_CONTRAST)


def _shift(array: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """At each position, the entry that lies `offset` away along the last axes; zero beyond the edge."""
    widths = [(0, 0)] * (array.ndim - len(offset)) + [(max(-by, 0), max(by, 0)) for by in offset]
    box = tuple(slice(after, after + size) for (_, after), size in zip(widths, array.shape, strict=True))
    return np.pad(array, widths)[box]


def _averages(planes: Iterable[np.ndarray], known: np.ndarray, sigma: float) -> Iterator[np.ndarray]:
    """Each plane's Gaussian average over the known pixels; zero where none is near."""

    def blur(plane: np.ndarray) -> np.ndarray:
        return gaussian_filter(plane, sigma, output=np.float32, mode="constant", radius=round(TRUNCATE * sigma))

    weights = blur(known.astype(np.float32))
    weights[weights == 0] = 1
    return (blur(plane * known) / weights for plane in planes)
