"""Overlays: what was drawn over an image, such as a data bar, a frame, padding, a scale bar or a caption.

They lie in an image that has noise, but have neither noise nor blur, and they have a drawn shape. A real region that is
clipped has no noise either, but its neighbours lead up to its value, and its outline is not ruled.

They are looked for in `planes` of C × Y × X floats. An `ink` is a drawn colour.
"""

import functools
from collections.abc import Sequence

import numpy as np

from saf_cli.picture import Box, Picture

CRISP = 0.75  # of an edge's step, that is taken at once
RIPPLE = 0.25  # of an edge's step, by which compression may move the pixels beside it


def few_channels(picture: Picture, channels: Sequence[int] | None = None) -> Picture:
    """The chosen channels; if they are more than three, the means of three groups."""
    picture = picture.pick(channels)
    if picture.channels <= 3:
        return picture
    with np.errstate(all="ignore"):
        means = [group.mean(axis=-1, dtype=np.float32) for group in np.array_split(picture.values, 3, axis=-1)]
    return Picture(np.stack(means, axis=-1), picture.valid)


def as_planes(picture: Picture) -> np.ndarray:
    """Excluded pixels get the values of random others, so that they form no shape."""
    planes = np.moveaxis(few_channels(picture).values, -1, 0).astype(np.float32, order="C")
    if picture.values.dtype.kind == "f":  # beyond the range of 32 bits
        np.nan_to_num(planes, copy=False, posinf=0, neginf=0)
    if count := np.count_nonzero(~picture.mask):
        planes[:, ~picture.mask] = np.random.default_rng(0).choice(planes[:, picture.mask], count, axis=1)
    return planes


def apart(planes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The distance of colours. `others` may lack the last axes, as an ink does."""
    others = others.reshape(others.shape + (1,) * (planes.ndim - others.ndim))
    differences = map(np.asarray, map(np.subtract, planes, others))
    distances = (np.abs(one, out=one) for one in differences)
    return functools.reduce(lambda most, one: np.maximum(most, one, out=most), distances)


def bounds(where: np.ndarray) -> Box:
    rows, columns = np.flatnonzero(where.any(axis=1)), np.flatnonzero(where.any(axis=0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def grown(box: Box, by: int) -> Box:
    return tuple(slice(max(part.start - by, 0), part.stop + by) for part in box)
