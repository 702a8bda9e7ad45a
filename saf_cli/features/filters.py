"""Filters: extremes and means over windows, the ground under thin things, and averages that run along them.

They work in any number of dimensions, and leave out excluded pixels as if these lay outside the image. SciPy has such
filters, but they take no mask, and importing it would take a tenth of a small image's run.

Fixed by format 3: a stored model fits only these filters. tests/stored/ pins them.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from saf_cli.compiled import LANES, round_up
from saf_cli.compiled.jit import kernel
from saf_cli.compiled.lanes import load, maximum, splat, store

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


def extremes(extreme: np.ufunc, plane: np.ndarray, radius: int) -> np.ndarray:
    """The maximum or minimum within this radius along each axis."""
    plane = np.pad(plane, radius, "edge")
    for axis in range(plane.ndim):
        plane = _running(extreme, plane, axis, 2 * radius + 1)
    return plane


def _running(extreme: np.ufunc, array: np.ndarray, axis: int, width: int) -> np.ndarray:
    """The extreme of each `width` entries in a row. Each pass doubles the width that is covered."""
    array, covered = array.swapaxes(0, axis), 1
    while step := min(covered, width - covered):
        array, covered = extreme(array[step:], array[:-step]), covered + step
    return array.swapaxes(0, axis)


class Flat:
    """Planes as the `rows` of an array, in which a pixel's neighbour is always the same number of entries away.

    Each line is followed by a gap that holds `fill`, so offsets up to the `radii` lead to no other pixel. The pixels
    lie from the entry `margin` on, which is also the room that is left after them.
    """

    def __init__(self, planes: Sequence[np.ndarray], radii: Sequence[int] | np.ndarray, fill: float = 0) -> None:
        self._inner, self._shape = tuple(map(slice, planes[0].shape)), np.add(planes[0].shape, radii).tolist()
        self.strides, self._size = np.cumprod((1, *self._shape[:0:-1]))[::-1], math.prod(self._shape)
        self.margin = int(self.strides @ radii)
        self.rows = np.full((len(planes), round_up(self._size) + 2 * self.margin), fill, np.float32)
        for row, plane in zip(self.rows, planes, strict=True):
            self.plane(row)[...] = plane

    def plane(self, row: np.ndarray) -> np.ndarray:
        """The pixels of a row of this layout, in their own shape."""
        return row[self.margin : self.margin + self._size].reshape(self._shape)[self._inner]


@kernel
def _means_over(out: np.ndarray, rows: np.ndarray, margin: int, windows: np.ndarray) -> None:
    """out[0] ← the average of the windows' means, and any second row ← the largest of them.

    A window's mean is Σ rows[0, i + steps] / max(Σ rows[1, i + steps], 1).
    """
    for at in range(margin, rows.shape[1] - margin, LANES):
        average, best = splat(out, 0), splat(out, -np.inf)
        for steps in windows:
            total = count = splat(out, 0)
            for step in steps:
                total, count = total + load(rows, 0, at + step), count + load(rows, 1, at + step)
            mean = total / maximum(count, 1)
            average, best = average + mean, maximum(best, mean)
        store(out, len(out) - 1, at, best)
        store(out, 0, at, average / len(windows))


def soften(plane: np.ndarray, valid: np.ndarray, distances: Sequence[int]) -> np.ndarray:
    """A blur with the weights 1, 2, 1, whose pixels lie these distances apart along each axis. Excluded ones get 0."""
    distances = [distance * (distance < length) for distance, length in zip(distances, plane.shape, strict=True)]
    flat = Flat([plane * valid, valid], distances)
    means = np.zeros_like(flat.rows[:1])
    for step in filter(None, flat.strides * distances):
        _means_over(means, flat.rows, flat.margin, step * np.array([[-1, 0, 0, 1]]))
        np.multiply(means[0], flat.rows[1], out=flat.rows[0])
    return flat.plane(flat.rows[0])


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
    windows = np.array(segments(radii))
    flat = Flat([plane * valid, valid], np.abs(windows).max(axis=(0, 1)))
    _means_over(means := np.empty_like(flat.rows), flat.rows, flat.margin, windows @ flat.strides)
    average, best = map(flat.plane, means)
    return best - average
