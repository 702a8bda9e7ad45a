"""A local descriptor for regions that differ in pattern: statistics of the window around each pixel.

Most of them vary as much within a texture as between textures, so clustering/spatial.py picks the directions.

Fixed by format 1: a stored model's projection fits only these filters. Other filters belong in a new descriptor, under
a new format version. tests/test_formats.py pins them.
"""

from functools import partial
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_cli.compiled import round_up
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.maps import FeatureMap

# Pixels `step` apart are compared after a Gaussian blur, as (blur, step). Volumes have over twice as many directions,
# and so take only the first two scales.
SCALES = ((0, 1), (1, 2), (2, 4))
# The Gaussian window's standard deviation. It must span a few periods of a pattern; a wider one rounds off corners.
WINDOW = 8
TRUNCATE = 2.5
STRIDE = 4  # averages over so wide a window change little from one pixel to the next, and are interpolated
# A pixel's descriptor depends on nothing farther away than this along any axis.
REACH = round(TRUNCATE * WINDOW) + max(round(TRUNCATE * blur) + step for blur, step in SCALES)
_BAND, _HALO = 256, round_up(REACH, STRIDE)  # rows that are described at once, so that they stay in the cache

# Contrast is on a log scale above one 8-bit level, and on a linear scale below it, where it is mostly rounding.
LEAST_CONTRAST = 1 / 255
GREY_BINS = 8
COLOURS = 3
# These make a clear change of colour or histogram about as large as a clear change of log contrast.
COLOUR_WEIGHT = 6
HISTOGRAM_WEIGHT = 2


def describe(values: np.ndarray, valid: np.ndarray | None = None, stride: int = STRIDE) -> FeatureMap:
    """The statistics around every `stride`th pixel of a channel-last image or volume that is scaled to about 0..1.

    Excluded pixels count as lying outside the image.
    """
    valid = np.ones(values.shape[:-1], bool) if valid is None else valid

    def band(top: int) -> np.ndarray:
        start = max(top - _HALO, 0)
        rows, first = slice(start, top + _BAND + _HALO), (top - start) // stride
        planes = _statistics(values[..., rows, :, :], valid[..., rows, :], stride)
        return planes[..., first : None if top == tops[-1] else first + _BAND // stride, :]

    tops = range(0, max(valid.shape[-2] - _HALO, 1), _BAND)
    return FeatureMap("texture", np.concatenate(parallel_map(band, tops), axis=-2), stride)


def _statistics(values: np.ndarray, valid: np.ndarray, stride: int) -> np.ndarray:
    groups = np.array_split(np.moveaxis(values, -1, 0), min(COLOURS, values.shape[-1]))
    colours = np.where(valid, np.stack([group.mean(0, dtype=np.float32) for group in groups]), 0)
    average = partial(_averages, sigma=WINDOW, stride=stride)
    level = colours.mean(0).clip(0, 1) * (GREY_BINS - 1)

    def histogram(centre: int) -> np.ndarray:
        return _window_sums(np.maximum(1 - np.abs(level - centre), 0) * valid, WINDOW, stride)

    def contrasts(blurred: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The average slope and curvature along this offset, and each pixel's own curvature."""
        ahead, behind = _shift(blurred, offset), _shift(blurred, -offset)
        known = valid & _shift(valid, offset) & _shift(valid, -offset)
        slope, curvature = ahead - behind, ahead + behind - 2 * blurred
        return average(np.stack([_log_contrast(slope), _log_contrast(curvature)]), known), known * sum(curvature)

    bins = np.stack([histogram(centre) for centre in range(GREY_BINS)])
    planes = [*COLOUR_WEIGHT * average(colours, valid), *HISTOGRAM_WEIGHT * bins / bins.sum(0).clip(min=1e-30)]
    for blur, step in SCALES if valid.ndim == 2 else SCALES[:2]:
        blurred = _averages(colours, valid, blur) if blur else colours
        offsets = [step * direction for direction in _directions(valid.ndim)]
        averages, curvatures = zip(*(contrasts(blurred, offset) for offset in offsets), strict=True)
        # Contrast alone cannot tell bright spots on a dark ground from dark spots on a bright one.
        bulge = 2 * np.tanh(sum(curvatures) / np.float32(16 * LEAST_CONTRAST * len(colours)))
        planes += [*np.concatenate(averages), *average(bulge[None], valid)]
    return np.stack(planes)


def _directions(ndim: int) -> list[np.ndarray]:
    """The axes, and the diagonals between each two of them."""
    axes = list(np.eye(ndim, dtype=int))
    return axes + [first + sign * second for first, second in combinations(axes, 2) for sign in (1, -1)]


def _log_contrast(differences: np.ndarray) -> np.ndarray:
    """The logarithm is taken before averaging, so that a strong edge does not dominate a weak texture beside it."""
    size = np.abs(differences[0]) if len(differences) == 1 else np.sqrt(np.square(differences).mean(0))
    return np.log(1 + size / np.float32(LEAST_CONTRAST))


def _shift(array: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """At each position, the entry that lies `offset` away along the last axes; zero beyond the edge."""
    target, source = ([slice(max(-by, 0), min(-by, 0) or None) for by in way] for way in (offset, -offset))
    shifted = np.zeros_like(array)
    shifted[..., *target] = array[..., *source]
    return shifted


def _averages(planes: np.ndarray, known: np.ndarray, sigma: float, stride: int = 1) -> np.ndarray:
    """Each plane's Gaussian average over the known pixels; zero where none is near."""
    weights = _window_sums(known, sigma, stride).clip(min=1e-30)
    return np.stack([_window_sums(plane * known, sigma, stride) for plane in planes]) / weights


def _window_sums(plane: np.ndarray, sigma: float, stride: int) -> np.ndarray:
    """Weighted by a Gaussian, around every `stride`th position along Y and X, up to the first beyond the last pixel."""
    radius, depth = round(TRUNCATE * sigma), plane.ndim - 2
    weights = np.exp(-np.square(np.arange(-radius, radius + 1, dtype=np.float32) / sigma) / 2)
    for step in [1] * depth + [stride] * 2:  # each round moves the first axis to the end
        framed = np.zeros((len(plane) + 2 * radius + step - 1, *plane.shape[1:]), np.float32)
        framed[radius : radius + len(plane)] = plane
        windows = sliding_window_view(framed.reshape(len(framed), -1), len(weights), axis=0)[::step]
        plane = np.moveaxis((windows @ weights).reshape(-1, *plane.shape[1:]), 0, -1)
    return plane
