"""The blank check: whether pictures hold only noise and smooth shading.

Differences of adjacent blocks of pixels take out the shading. What is left of a blank picture is Gaussian, for blocks
of any size. Edges, spots and textures make some differences large, which raises their kurtosis. Things that fill the
picture may not, but unlike noise they do not fade as the blocks grow, or their values have two modes.
"""

import math
from collections.abc import Sequence

import numpy as np

from saf_cli.features.sampling import LEAST_SQUARE

_SIDES = (1, 2, 4, 8, 16)  # pixels
_ORDER = 4  # of the differences that no shading is left in
_LEAST_PIXELS, _LEAST_BLOCKS = 4096, 100
_EXCESS, _DARK = 0.1, 4.0  # of kurtosis: beyond chance; and of small blocks that count few photons
_CHANCE = 5.0  # standard errors, which noise does not reach
_VALLEY = 0.9  # of the lower mode
_MOST_HOT = 5e-4  # of the pixels


def is_blank(planes: list[np.ndarray]) -> bool:
    """For one feature of some pictures, with NaN at excluded pixels. Too few pixels are never called blank."""
    if sum(np.count_nonzero(np.isfinite(plane)) for plane in planes) < _LEAST_PIXELS:
        return False
    planes, variance, kept = _without_hot_pixels(planes), 0.0, np.inf
    if _has_valley(planes):
        return False
    for side in _SIDES:
        blocks = [_block_means(plane, side) for plane in planes]
        orders = [_differences(blocks, order) for order in range(1, _ORDER + 1)]
        if (count := len(orders[-1][0])) < _LEAST_BLOCKS:
            return side > 4
        variances = [squares.mean() + LEAST_SQUARE for squares, _ in orders]
        # White noise keeps a quarter of its variance from one size to the next. Grainy noise keeps more, but ever less.
        if variance and side < _SIDES[-1]:
            most, kept = max(kept, 1 / 4) * (1 + _EXCESS + _CHANCE * math.sqrt(3 / count)), variances[-1] / variance
            if kept > most:
                return False
        # A low order sees steps best. Shading shows in that it leaves less to the next order than noise does.
        order = next((k for k in range(_ORDER - 1) if variances[k + 1] > 2 * variances[k]), None)
        if order is not None and not _is_gaussian(*orders[order], _EXCESS + _DARK / side**3):
            return False
        variance = variances[-1]
    return True


def _without_hot_pixels(planes: list[np.ndarray]) -> list[np.ndarray]:
    """A few lone pixels are the camera's. Many are a class."""
    steps = np.abs(np.diff(planes[0][..., ::4, :]))
    limit, found = _CHANCE * np.sqrt(np.square(steps[np.isfinite(steps)]).sum() / max(steps.size, 1)), []
    for plane in planes:
        along_y, along_x = (
            np.abs(np.diff(plane, axis=axis, prepend=np.inf, append=np.inf)) > limit for axis in (-2, -1)
        )
        found.append(along_y[..., 1:, :] & along_y[..., :-1, :] & along_x[..., 1:] & along_x[..., :-1])
    if sum(map(np.count_nonzero, found)) > _MOST_HOT * sum(plane.size for plane in planes):
        return planes
    return [np.where(hot, np.nan, plane) for hot, plane in zip(found, planes, strict=True)]


def _has_valley(planes: list[np.ndarray], side: int = _SIDES[-1]) -> bool:
    """Whether the histogram of the pixels less their block's mean has just two modes.

    Single photons make more than two. Clipped pixels would make one, and so are left out.
    """
    parts = [np.empty((2, 0))]
    for plane in planes:
        means = _block_means(plane, side).repeat(side, axis=-1).repeat(side, axis=-2)
        parts.append(np.reshape([plane[..., : means.shape[-2], : means.shape[-1]], means], (2, -1)))
    values, means = (both := np.hstack(parts))[:, np.isfinite(both[1])]
    if len(levels := np.unique(values)) < 4:
        return False
    rest, step = (values - means)[(values > levels[0]) & (values < levels[-1])], np.median(np.diff(levels))
    width = step * np.ceil(rest.std() / 3 / step + 1e-9)  # whole steps, so that counted photons leave no bin empty
    counts = np.bincount(((rest - rest.min()) / width).astype(int))
    rims = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    low = _VALLEY * rims - counts > _CHANCE * np.sqrt(rims)
    return bool(np.count_nonzero(low[1:] > low[:-1]) == 1)


def _block_means(plane: np.ndarray, side: int) -> np.ndarray:
    """Within each slice."""
    height, width = (length // side * side for length in plane.shape[-2:])
    rows = sum(plane[..., start:height:side, :width] for start in range(side))
    return np.asarray(sum(np.asarray(rows)[..., start::side] for start in range(side))) / side**2


def _differences(planes: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Their squares along Y and X, and the level at each."""
    views = [view for plane in planes for view in (plane, plane.swapaxes(-1, -2)) if view.shape[-1] > order]
    squares = np.concatenate([[], *(np.square(np.diff(view, order)).ravel() for view in views)])
    levels = np.concatenate([[], *((view[..., order:] + view[..., :-order]).ravel() for view in views)])
    return squares[np.isfinite(squares)], levels[np.isfinite(squares)]


def _is_gaussian(squares: np.ndarray, levels: np.ndarray, excess: float) -> bool:
    if not squares.any():
        return True
    levels = levels.clip(*np.quantile(levels, (0.05, 0.95)))
    levels, squares = levels - levels.mean(), squares / squares.mean()
    squares /= (1 + levels * (levels @ squares) / (levels @ levels + LEAST_SQUARE)).clip(0.25, 4)  # shot noise
    kurtosis, count = np.square(squares).mean() / squares.mean() ** 2 - 3, len(squares)
    largest = math.sqrt(2 * math.log(count)) + 1.5 + excess
    return bool(kurtosis < excess + _CHANCE * math.sqrt(24 / count) and squares.max() < largest**2)
