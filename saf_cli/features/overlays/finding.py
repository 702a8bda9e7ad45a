"""All overlays of one plane."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_cli.features.overlays.bars import find_bars
from saf_cli.features.overlays.borders import find_padding, within_bands
from saf_cli.features.overlays.lettering import find_captions
from saf_cli.features.overlays.planes import as_planes, bounds
from saf_cli.picture import Picture

LEAST_SIDE = 48  # pixels; a smaller image has no room for overlays
_MOST_DRAWN = 0.6  # of an image
_BLOCK = 8  # pixels, as in JPEG


@np.errstate(all="ignore")
def find_overlays(picture: Picture, whole: bool = True) -> np.ndarray:
    """Which pixels of a 2-D picture are drawn. Excluded ones are not looked at, nor is padding unless it is `whole`."""
    found, valid = np.zeros(picture.shape, bool), picture.mask
    if not valid.any() or min(valid[box := bounds(valid)].shape) < LEAST_SIDE:
        return found
    planes, drawn = as_planes(picture.crop(box)), np.ones_like(valid[box])
    low, high = np.quantile(planes[:, ::5, ::5], (0.0005, 0.9995)).tolist()
    if low == high:
        return found
    inner = within_bands(planes, low, high)
    if drawn[inner].size < (1 - _MOST_DRAWN) * drawn.size:
        return found
    marks = find_bars(planes[:, *inner], high - low)
    marks |= find_captions(planes[:, *inner], marks)
    drawn[inner] = marks | find_padding(planes[:, *inner], marks) if whole else marks
    if 0 < drawn.mean() < _MOST_DRAWN and _has_noise(planes, valid[box] & ~drawn):
        found[box] = drawn
    return found & valid


def _has_noise(planes: np.ndarray, rest: np.ndarray) -> bool:
    """Whether the `rest` was recorded. A diagram varies only in blocks that hold an edge, even after compression."""

    def blocks(array: np.ndarray) -> np.ndarray:
        return sliding_window_view(array, (_BLOCK, _BLOCK))[::_BLOCK, ::_BLOCK]

    pixels = blocks(planes.mean(axis=0))[blocks(rest).all(axis=(2, 3))]
    steps = np.array([np.diff(pixels, axis=1), np.diff(pixels, axis=2).swapaxes(1, 2)])
    grainy = np.mean([steps > 0, steps < 0], axis=(3, 4)).min(axis=(0, 1)) > 0.15  # it rises and falls, both ways
    sizes = np.abs(steps[:, grainy])
    steepest = sizes.max(axis=(0, 2, 3))
    edgeless = np.count_nonzero((steepest < 5 * sizes.mean(axis=(0, 2, 3))) & (steepest < 0.3 * np.ptp(planes)))
    return bool(len(steepest) > 0.6 * len(pixels) or edgeless > 3 + 0.1 * len(steepest))
