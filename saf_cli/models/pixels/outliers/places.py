"""Where suspect pixels lie. A real class is spread over the image; scale bars, frames and corners keep to its rim."""

from collections.abc import Sequence

import numpy as np

from saf_cli.models.pixels.outliers.rule import MOST_OUTLIERS, Outliers
from saf_cli.picture import Picture, count_valid

FEW = 0.02  # of the pixels
_RIM = 0.7  # of the way from the centre to the inscribed ellipse
_RIM_OF_FEW = 0.5
_MOSTLY = 0.9
_CELLS = 8  # along each side


def share_and_aside(suspects: Outliers, pictures: Sequence[Picture]) -> tuple[float, bool]:
    """The suspects' share of the pixels, and whether they keep to the rim.

    The crops of a large image have no rim, so among many pictures it also counts if most have no suspects.
    """
    found = [suspects.find(picture) for picture in pictures]
    counts = np.array([np.count_nonzero(one) for one in found])
    share = counts.sum() / count_valid(pictures)
    if not 0 < share <= MOST_OUTLIERS:
        return share, False
    radius = _RIM_OF_FEW if share < FEW else _RIM
    outside = sum(np.count_nonzero(one & _beyond(one.shape, radius)) for one in found)
    at_rim = outside >= _MOSTLY * counts.sum() and not (share < FEW and all(map(_is_scattered, found)))
    return share, bool(at_rim or np.mean(counts > 0) < 0.5)


def _is_scattered(found: np.ndarray) -> bool:
    """Whether most inner cells of a coarse grid hold some, as with the saturated edges of a real phase."""
    held = np.zeros((_CELLS, _CELLS), bool)
    y, x = np.nonzero(found)[-2:]
    held[y * _CELLS // found.shape[-2], x * _CELLS // found.shape[-1]] = True
    return bool(held[1:-1, 1:-1].mean() > 0.5)


def _beyond(shape: tuple[int, ...], radius: float) -> np.ndarray:
    y, x = (np.square((2 * np.arange(length) + 1) / length - 1) for length in shape[-2:])
    return x > radius**2 - y[:, None]
