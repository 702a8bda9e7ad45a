"""Filters: extremes and means over windows, the ground under thin things, and averages that run along them.

They work in any number of dimensions, and leave out excluded pixels as if these lay outside the image. SciPy has such
filters, but they take no mask, and importing it would take a tenth of a small image's run.

Fixed by format 3: a stored model fits only these filters. tests/stored/ pins them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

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


@kernel
def _mean_of_shifted(out: np.ndarray, flats: np.ndarray, starts: np.ndarray) -> None:
    # out[i] = Σ flats[0, i + starts] / max(Σ flats[1, i + starts], 1)
    for at in range(0, out.shape[1], LANES):
        total = count = splat(out, 0)
        for start in starts:
            total, count = total + load(flats, 0, at + start), count + load(flats, 1, at + start)
        store(out, 0, at, total / maximum(count, 1))


def window_means(plane: np.ndarray, valid: np.ndarray, windows: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """For each window, which has a row for each offset, a plane of the means over its `valid` pixels."""
    radii, inner = np.abs(np.vstack(windows)).max(axis=0), tuple(map(slice, plane.shape))
    shape = np.add(plane.shape, radii).tolist()  # a gap after each line serves the next one too
    strides, size = np.cumprod((1, *shape[:0:-1]))[::-1], math.prod(shape)
    flats = np.zeros((2, size + 2 * (margin := strides @ radii) + LANES), np.float32)
    for flat, own in zip(flats, (plane * valid, valid), strict=True):
        flat[margin : margin + size].reshape(shape)[inner] = own
    for offsets in windows:
        _mean_of_shifted(means := np.empty((1, round_up(size)), np.float32), flats, margin + offsets @ strides)
        yield means[0, :size].reshape(shape)[inner]


def soften(plane: np.ndarray, valid: np.ndarray, distances: Sequence[int]) -> np.ndarray:
    """A blur with the weights 1, 2, 1, whose pixels lie these distances apart along each axis."""
    distances = [distance * (distance < length) for distance, length in zip(distances, plane.shape, strict=True)]
    for step in np.diag(distances)[np.greater(distances, 0)]:
        (plane,) = window_means(plane, valid, [np.outer([-1, 0, 0, 1], step)])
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
    means = window_means(plane, valid, windows)
    total = next(means).copy()
    most = total.copy()
    for mean in means:
        np.maximum(most, mean, out=most)
        total += mean
    return most - total / len(windows)
