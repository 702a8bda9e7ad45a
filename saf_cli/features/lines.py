"""Filters for thin things: the ground under them, and averages that run along them.

They work in any number of dimensions, and leave out excluded pixels as if these lay outside the image. SciPy has such
filters, but they take no mask, and importing it would take a tenth of a small image's run.

Fixed by format 3: a stored model fits only these filters. tests/stored/ pins them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

_TURNS = 8  # directions in a plane


def closing(plane: np.ndarray, valid: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """The plane with each dark thing filled in that a box of these radii does not fit into (Serra 1982).

    Boxes may stick out of the valid pixels, so a ground that falls towards a border stays as it is.
    """
    radii = [min(radius, length // 2) for radius, length in zip(radii, plane.shape, strict=True)]
    filled = np.where(valid, plane, -np.inf)
    for axis, radius in enumerate(radii):
        shape = list(filled.shape)
        shape[axis] = 2 * radius
        beyond = np.full(shape, -np.inf, filled.dtype)
        filled = _running(np.maximum, np.concatenate([beyond, filled, beyond], axis), axis, 2 * radius + 1)
    for axis, radius in enumerate(radii):
        filled = _running(np.minimum, filled, axis, 2 * radius + 1)
    return np.where(valid, filled, 0)


def _running(extreme: np.ufunc, array: np.ndarray, axis: int, width: int) -> np.ndarray:
    """The extreme of each `width` entries in a row. Each pass doubles the width that is covered."""
    array, covered = array.swapaxes(0, axis), 1
    while step := min(covered, width - covered):
        array, covered = extreme(array[step:], array[:-step]), covered + step
    return array.swapaxes(0, axis)


class Averages:
    """Means over the `valid` pixels at given offsets, which reach at most `radii` along each axis."""

    def __init__(self, valid: np.ndarray, radii: Sequence[int]) -> None:
        self._valid = valid
        self._shape = np.add(valid.shape, radii)  # a gap after each line serves the next one too
        self._strides = np.cumprod((1, *self._shape[:0:-1]))[::-1]
        self._size, self._margin = int(self._shape.prod()), int(self._strides @ radii)
        self._counted = self._flat(valid, np.uint8)

    def over(self, plane: np.ndarray, windows: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """For each window, which has a row for each offset, a plane of means."""
        flat = self._flat(plane * self._valid, np.float32)
        for offsets in windows:
            total = self._sum(flat, offsets)
            total /= np.maximum(self._sum(self._counted, offsets), 1)
            yield self._view(total)

    def _view(self, flat: np.ndarray) -> np.ndarray:
        return flat[: self._size].reshape(self._shape)[tuple(map(slice, self._valid.shape))]

    def _flat(self, plane: np.ndarray, dtype: type) -> np.ndarray:
        flat: np.ndarray = np.zeros(self._size + 2 * self._margin, dtype)
        self._view(flat[self._margin :])[...] = plane
        return flat

    def _sum(self, flat: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        first, *others = (
            flat[start : start + self._size] for start in (self._margin + offsets @ self._strides).tolist()
        )
        total = first.copy()
        for shifted in others:
            total += shifted
        return total


def soften(plane: np.ndarray, valid: np.ndarray, distances: Sequence[int]) -> np.ndarray:
    """A blur with the weights 1, 2, 1, whose pixels lie these distances apart along each axis."""
    distances = [distance * (distance < length) for distance, length in zip(distances, plane.shape, strict=True)]
    averages = Averages(valid, distances)
    for step in np.diag(distances)[np.greater(distances, 0)]:
        (plane,) = averages.over(plane, [np.outer([-1, 0, 0, 1], step)])
    return plane


def segments(radii: Sequence[int]) -> list[np.ndarray]:
    """Straight runs of pixels through the origin, in all directions, that reach about as far as `radii`."""
    if len(radii) == 2:
        angles = np.arange(_TURNS) * math.pi / _TURNS
        directions = np.column_stack([np.sin(angles), np.cos(angles)])
    else:  # towards the faces, edges and corners of a cube
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
        directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    along = np.linspace(-1, 1, 2 * max(radii) + 1)
    return [np.rint(np.outer(along, direction * radii)).astype(int) for direction in directions]


def ridges(plane: np.ndarray, valid: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """How far the mean of the brightest segment through each pixel lies above that of all segments.

    On a bright line that segment runs along it, and so removes noise without blurring it (Ricci and Perfetti 2007).
    """
    windows = segments(radii)
    means = Averages(valid, radii).over(plane, windows)
    total = next(means).copy()
    most = total.copy()
    for mean in means:
        np.maximum(most, mean, out=most)
        total += mean
    return most - total / len(windows)
