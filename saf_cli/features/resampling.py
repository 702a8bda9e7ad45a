"""A picture at the pixel size that a model was learned at, and its feature maps on the picture's own pixels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from saf_cli.features.maps import FeatureMap
from saf_cli.picture import Picture

Resampled = TypeVar("Resampled", bound=Picture)


def at_learned_size(picture: Resampled, stride: int = 1) -> tuple[Resampled, Callable[[FeatureMap], FeatureMap]]:
    """The picture with the zoom of its adaptation undone along Y and X, and what places a map of that on the original.

    The new pixels lie on a grid over the whole image, and begin at a multiple of `stride`, so that tiles agree.
    """
    if not picture.adaptation or (zoom := picture.adaptation.zoom) == 1:
        return picture, lambda cells: cells
    sums: Any = (
        np.concatenate([picture.values, np.ones_like(picture.values[..., :1])], axis=-1) * picture.mask[..., None]
    )
    width, firsts = max(zoom, 1), []
    for axis, origin in zip((-3, -2), picture.adaptation.origin, strict=True):
        length = sums.shape[axis]
        cells = np.arange(int(origin / zoom) // stride * stride, math.ceil((origin + length) / zoom))
        centres = (cells + 0.5) * zoom - 0.5 - origin
        taps = np.floor(centres - (width - 1) / 2).astype(int) + np.arange(math.ceil(width) + 1)[:, None]
        # Each old pixel counts by how much of it a new one covers; for smaller new ones that is linear interpolation.
        weights = ((width + 1) / 2 - np.abs(taps - centres)).clip(0, 1) * ((taps >= 0) & (taps < length))
        weights = weights.astype(np.float32).reshape(*taps.shape, *[1] * (-1 - axis))
        old, sums = sums, np.float32(0)
        for tap, weight in zip(taps, weights, strict=True):
            sums = sums + weight * old.take(tap, axis, mode="clip")
        firsts.append(centres[0])
    valid = sums[..., -1] > 0
    values = sums[..., :-1] / np.where(valid, sums[..., -1], 1)[..., None]

    def place(cells: FeatureMap) -> FeatureMap:
        return replace(cells, stride=cells.stride * zoom, origin=tuple(np.add(firsts, np.multiply(cells.origin, zoom))))

    return replace(picture, values=values, valid=None if valid.all() else valid, strokes=None, adaptation=None), place
