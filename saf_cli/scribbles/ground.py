"""What a painted picture looked like before it was painted on."""

from collections.abc import Callable
from functools import partial

import numpy as np

from saf_cli.errors import SafError

Ground = Callable[[np.ndarray], np.ndarray]
"""From rows of the image's values to rows of 8-bit RGB, as floats."""

_KNOTS = 48
_CLOSE = 6.0  # a distance in RGB


def find_ground(painted: np.ndarray, image: np.ndarray) -> tuple[Ground, float]:
    """The ground, and how far most unpainted pixels lie from it; from a sample with a row for each pixel.

    It is the image itself; or one plain colour; or the image as a viewer showed it, each channel through a curve.
    """

    def misfit(ground: Ground, quantile: float) -> float:
        return float(np.quantile(np.linalg.norm(painted - ground(image), axis=1), quantile))

    plain = partial(_plain, np.median(painted, axis=0))
    grounds: list[Ground] = [plain]
    if image.dtype == np.uint8 and image.shape[1] in (1, 3):
        grounds.insert(0, lambda rows: np.broadcast_to(rows, (len(rows), 3)).astype(np.float32))
    if min(misfit(ground, 0.6) for ground in grounds) > _CLOSE:
        grounds.append(partial(_through_curves, [_curve(channel, image) for channel in painted.T]))
    best = min(grounds, key=lambda ground: misfit(ground, 0.6))
    if misfit(best, 0.5) > max(_CLOSE, misfit(plain, 0.5) / 2):
        raise SafError(
            "it is neither a label image, nor strokes on a transparent or plain ground, nor a painted copy of the "
            "image; draw on a new layer, and save that as PNG"
        )
    return best, misfit(best, 0.6)


def _plain(colour: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.broadcast_to(colour.astype(np.float32), (len(rows), 3))


def _curve(shown: np.ndarray, image: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The image's channel that explains `shown` best, and the knots of a curve through the medians."""
    curves = []
    for channel, values in enumerate(image.T.astype(np.float64)):
        parts = np.array_split(np.argsort(values, kind="stable"), min(_KNOTS, len(values)))
        x, y = np.array([(np.median(values[part]), np.median(shown[part])) for part in parts]).T
        x, first = np.unique(x, return_index=True)
        y = y[first]
        if len(x) > 1:  # go on straight at both ends, where few pixels lie
            far = 100 * np.ptp(x)
            ends = y[[0, -1]] + far * (y[[0, -1]] - y[[1, -2]]) / np.abs(x[[0, -1]] - x[[1, -2]])
            x, y = np.r_[x[0] - far, x, x[-1] + far], np.r_[ends[0], y, ends[1]]
        curves.append((np.median(np.abs(np.interp(values, x, y) - shown)), (channel, x, y)))
    return min(curves, key=lambda curve: curve[0])[1]


def _through_curves(curves: list[tuple[int, np.ndarray, np.ndarray]], rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(rows[:, channel], x, y) for channel, x, y in curves]).clip(0, 255)
