"""Whether the classes that were found are spurious: made up in a blank picture, or spent on a few specks.

A blank picture holds only noise and smooth shading. In it the differences between adjacent blocks of pixels are
Gaussian at every size of block. Edges make a few of them large, which raises their kurtosis; two classes that fill the
picture lower that of the blocks themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.features.sampling import median_difference
from saf_cli.models.pixels.outliers.rule import widened
from saf_cli.models.pixels.selection import sample_crops
from saf_cli.picture import Picture, count_valid, gather_all

_SPECKS = "one class is only a few specks, while the rest has structure; if they are dust, mask them or raise --c"
_RARE = 0.02  # of an equal share
_UNEVEN = 4.0  # the variance of a class, over the noise
_BLANK = "it shows no edges, only noise and shading, so it seems to have no two classes"
_SIDES = (2, 4, 8)  # pixels
_LEAST_PIXELS, _LEAST_BLOCKS = 8000, 100
_EDGES, _TWO_MODES = 0.1, -0.6  # of excess kurtosis; the first beyond chance
_CHANCE = 4  # standard errors


def doubt_about(pictures: Sequence[Picture], labels: Sequence[np.ndarray], sizes: np.ndarray) -> str | None:
    """For pictures of features, their label maps, and the sizes of labels 1 and up."""
    if _is_blank(sample_crops(pictures)):
        return _BLANK
    if sizes[sizes > 0].min() >= _RARE * sizes.mean():
        return None
    # Pores in a uniform solid are rare too, but they leave nothing else to be found.
    inside = (~widened(ids != sizes.argmax() + 1) for ids in labels)
    largest = sample_crops([replace(one, valid=valid) for one, valid in zip(pictures, inside, strict=True)])
    if count_valid(largest) < _LEAST_PIXELS or _is_blank(largest):
        return None
    return _SPECKS if gather_all(largest).var(axis=0).sum() > _UNEVEN * median_difference(largest) else None


def _is_blank(pictures: Sequence[Picture]) -> bool:
    """Too small a picture is never called blank."""
    if count_valid(pictures) < _LEAST_PIXELS:
        return False
    for side in _SIDES:
        blocks = [_block_sums(picture, side) for picture in pictures]
        steps = [np.diff(one, axis=axis).reshape(-1, one.shape[-1]) for one in blocks for axis in (-3, -2)]
        if len(differences := _known(steps)) < _LEAST_BLOCKS:
            return False
        if not np.all(np.abs(_kurtosis(differences)) < _EDGES + _CHANCE * math.sqrt(24 / len(differences))):
            return False
        if not np.all(_kurtosis(_known([one.reshape(-1, one.shape[-1]) for one in blocks])) > _TWO_MODES):
            return False
    return True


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
