"""Whether pictures hold nothing but noise and smooth shading, so that any classes found in them are made up.

In such a picture the differences between adjacent blocks of pixels are Gaussian at every size of block. Edges make a
few of them large, which raises their kurtosis; two classes that fill the picture lower that of the blocks themselves.
"""

import math
from collections.abc import Sequence

import numpy as np

from saf_cli.picture import Picture, count_valid

BLANK = "it shows no edges, only noise and shading, so it seems to have no two classes"
_SIDES = (2, 4, 8)  # pixels
_LEAST_PIXELS, _LEAST_BLOCKS = 8000, 100
_EDGES, _TWO_MODES = 0.1, -0.6  # of excess kurtosis; the first beyond chance
_CHANCE = 4  # standard errors


def is_blank(pictures: Sequence[Picture]) -> bool:
    """For pictures of features. Too small a picture is never called blank."""
    if count_valid(pictures) < _LEAST_PIXELS:
        return False
    for side in _SIDES:
        blocks = [_block_sums(picture, side) for picture in pictures]
        steps = [np.diff(one, axis=axis).reshape(-1, one.shape[-1]) for one in blocks for axis in (-3, -2)]
        if len(differences := _known(steps)) < _LEAST_BLOCKS:
            return False
        if not np.all(np.abs(_kurtosis(differences)) < _EDGES + _CHANCE * math.sqrt(24 / len(differences))):
            return False
    return bool(np.all(_kurtosis(_known([one.reshape(-1, one.shape[-1]) for one in blocks])) > _TWO_MODES))


def _block_sums(picture: Picture, side: int) -> np.ndarray:
    """Within each slice, and NaN where a block has an excluded pixel."""
    values = picture.values if picture.valid is None else np.where(picture.valid[..., None], picture.values, np.nan)
    *slices, height, width = picture.shape
    values = values[..., : height - height % side, : width - width % side, :]
    return (
        values.reshape(*slices, height // side, side, width // side, side, picture.channels).sum(axis=-4).sum(axis=-2)
    )


def _known(parts: Sequence[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(parts, dtype=np.float64)
    return rows[np.isfinite(rows).all(axis=1)]


def _kurtosis(rows: np.ndarray) -> np.ndarray:
    """The excess over a Gaussian's, for each column. It is NaN for one that is constant."""
    squares = np.square(rows - rows.mean(axis=0))
    with np.errstate(invalid="ignore"):
        return np.square(squares).mean(axis=0) / np.square(squares.mean(axis=0)) - 3
