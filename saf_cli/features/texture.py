"""A local descriptor for regions that differ in pattern: statistics of the window around each pixel.

Most of them vary as much within a texture as between textures, so clustering/spatial.py picks the directions.

Fixed by format 1: a stored model's projection fits only these filters. Other filters belong in a new descriptor, under
a new format version. tests/test_formats.py pins them.
"""

from collections.abc import Iterable
from functools import partial
from itertools import combinations

import numpy as np

from saf_cli.compiled import LANES, round_up
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, log, splat, sqrt, store
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.filters import Flat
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
    bins = (np.maximum(1 - np.abs(level - centre), 0) * valid for centre in range(GREY_BINS))
    histogram = np.stack([_window_sums(one, WINDOW, stride) for one in bins])
    planes = [
        *COLOUR_WEIGHT * average(colours, valid),
        *HISTOGRAM_WEIGHT * histogram / histogram.sum(0).clip(min=1e-30),
    ]
    for blur, step in SCALES if valid.ndim == 2 else SCALES[:2]:
        flat = Flat([valid, *(_averages(colours, valid, blur) if blur else colours)], [step] * valid.ndim)
        known, *contrasts, curvature = map(flat.plane, out := np.zeros((4, flat.rows.shape[1]), np.float32))
        for direction in _directions(valid.ndim):
            _contrasts(out, flat.rows, flat.margin, step * int(direction @ flat.strides))
            planes += list(average(contrasts, known))
        # Contrast alone cannot tell bright spots on a dark ground from dark spots on a bright one.
        planes += list(average([2 * np.tanh(curvature / np.float32(16 * LEAST_CONTRAST * len(colours)))], valid))
    return np.stack(planes)


def _directions(ndim: int) -> list[np.ndarray]:
    """The axes, and the diagonals between each two of them."""
    axes = list(np.eye(ndim, dtype=int))
    return axes + [first + sign * second for first, second in combinations(axes, 2) for sign in (1, -1)]


@kernel
def _contrasts(out: np.ndarray, rows: np.ndarray, margin: int, step: int) -> None:
    """From the valid pixels and their colours: whether both neighbours at this step are known, and there the log slope
    and curvature. The last row of `out` gains the signed curvature.

    The logarithm is taken before averaging, so that a strong edge does not dominate a weak texture beside it.
    """
    for at in range(margin, rows.shape[1] - margin, LANES):
        known = load(rows, 0, at - step) * load(rows, 0, at) * load(rows, 0, at + step)
        slopes = curvatures = signed = splat(rows, 0)
        for j in range(1, len(rows)):
            ahead, behind = load(rows, j, at + step), load(rows, j, at - step)
            slope, curvature = ahead - behind, ahead + behind - 2 * load(rows, j, at)
            slopes, curvatures, signed = slopes + slope * slope, curvatures + curvature * curvature, signed + curvature
        gain = known * (1 / LEAST_CONTRAST / (len(rows) - 1) ** 0.5)
        store(out, 0, at, known)
        store(out, 1, at, log(1 + gain * sqrt(slopes)))
        store(out, 2, at, log(1 + gain * sqrt(curvatures)))
        store(out, 3, at, load(out, 3, at) + known * signed)


def _averages(planes: Iterable[np.ndarray], known: np.ndarray, sigma: float, stride: int = 1) -> np.ndarray:
    """Each plane's Gaussian average over the known pixels; zero where none is near. Planes are 0 at the others."""
    weights = _window_sums(known, sigma, stride).clip(min=1e-30)
    return np.stack([_window_sums(plane, sigma, stride) for plane in planes]) / weights


def _window_sums(plane: np.ndarray, sigma: float, stride: int) -> np.ndarray:
    """Weighted by a Gaussian, around every `stride`th position along Y and X, up to the first beyond the last pixel."""
    radius, depth = round(TRUNCATE * sigma), plane.ndim - 2
    weights = np.exp(-np.square(np.arange(-radius, radius + 1, dtype=np.float32) / sigma) / 2)
    for step in [1] * depth + [stride] * 2:  # each round moves the first axis to the end
        lines = np.ascontiguousarray(plane, np.float32).reshape(len(plane), -1)
        # Columns of rows that lie whole pages apart would be slow to read.
        sums = np.zeros((-(-(len(plane) - 1) // step) + 1, lines.shape[1] + LANES), np.float32)
        _sum_lines(sums, lines, weights, step)
        plane = np.moveaxis(sums[:, :-LANES].reshape(-1, *plane.shape[1:]), 0, -1)
    return plane


@kernel
def _sum_lines(sums: np.ndarray, lines: np.ndarray, weights: np.ndarray, step: int) -> None:
    # sums[i] += Σ_k weights[k] · lines[i · step + k − radius], over the lines that there are
    for i in range(len(sums)):
        first, own = i * step - len(weights) // 2, sums[i]
        for k in range(max(-first, 0), min(len(weights), len(lines) - first)):
            line, weight = lines[first + k], weights[k]
            for x in range(len(line)):
                own[x] += weight * line[x]
