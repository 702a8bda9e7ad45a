"""Features on a grid that may be coarser than the picture's pixels, and pictures at another pixel size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from saf_cli.picture import Box, Picture

Resampled = TypeVar("Resampled", bound=Picture)


@dataclass(frozen=True)
class FeatureMap:
    """`values` has a plane for each feature. A cell of a plane covers `stride` pixels along Y and along X, and the
    centre of the first cell lies at the pixel position `origin` along both, or each. A volume keeps all its slices."""

    name: str
    values: np.ndarray | Sequence[np.ndarray]
    stride: float = 1
    origin: float | tuple[float, ...] = 0

    def at(self, places: np.ndarray) -> np.ndarray:
        """The features of the cells nearest to these pixel positions, a row for each."""
        *slices, y, x = places.T
        cells = np.rint((np.array([y, x]) - np.reshape(self.origin, (-1, 1))) / self.stride).astype(int)
        cells = cells.clip(0, np.array(self.values[0].shape[-2:])[:, None] - 1)
        return np.stack([plane[*slices, *cells] for plane in self.values], axis=1)

    def at_pixels(self, shape: Sequence[int], grid: Box = ()) -> np.ndarray:
        """The features at each pixel of a picture of this shape, or at those of a `grid`, on the last axis."""
        values = np.asarray(self.values)
        if self.stride == 1:
            return np.moveaxis(values, 0, -1)[grid]
        *depth, y, x = grid or [slice(None)] * len(shape)
        values = values[:, *depth]
        for axis, part, origin in zip((-1, -2), (x, y), np.resize(self.origin, 2)[::-1], strict=True):
            values = _interpolate(values, (np.arange(shape[axis])[part] - origin) / self.stride, axis)
        return np.moveaxis(values, 0, -1)


def _interpolate(cells: np.ndarray, positions: np.ndarray, axis: int) -> np.ndarray:
    """Linearly, at positions that count cells along this axis."""
    below, rest = np.divmod(positions, 1)
    low, high = (cells.take(below.astype(int) + step, axis, mode="clip") for step in (0, 1))
    high -= low
    high *= rest.astype(np.float32).reshape(-1, *[1] * (cells.ndim - 1 - axis % cells.ndim))
    return np.add(low, high, out=high)


def enlarge(cells: np.ndarray, shape: Sequence[int], strides: Sequence[float], origins: Sequence[float]) -> np.ndarray:
    """Interpolate between cells that lie at the pixel positions origin + k · stride along each axis."""
    for axis, (length, stride, origin) in enumerate(zip(shape, strides, origins, strict=True)):
        if (stride, origin, length) != (1, 0, cells.shape[axis]):
            cells = _interpolate(cells, (np.arange(length) - origin) / stride, axis)
    return cells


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
