"""Features on a grid that may be coarser than the picture's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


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

    def at_pixels(self, shape: Sequence[int]) -> np.ndarray:
        """The features at each pixel of a picture of this shape, on the last axis."""
        values = np.moveaxis(np.asarray(self.values), 0, -1)
        if self.stride == 1:
            return values
        depth = len(shape) - 2
        return enlarge(values, shape, [1] * depth + [self.stride] * 2, [0] * depth + np.resize(self.origin, 2).tolist())


def enlarge(cells: np.ndarray, shape: Sequence[int], strides: Sequence[float], origins: Sequence[float]) -> np.ndarray:
    """Interpolate linearly between cells that lie at the pixel positions origin + k · stride along each axis."""
    for axis, (length, stride, origin) in enumerate(zip(shape, strides, origins, strict=True)):
        if (stride, origin, length) == (1, 0, cells.shape[axis]):
            continue
        below, rest = np.divmod(np.arange(length) - origin, stride)
        low, high = (cells.take(below.astype(int) + step, axis, mode="clip") for step in (0, 1))
        cells = low + (high - low) * (rest / stride).astype(np.float32).reshape(-1, *[1] * (cells.ndim - 1 - axis))
    return cells
