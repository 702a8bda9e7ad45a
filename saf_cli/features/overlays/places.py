"""Where the overlays of an image or a volume lie. They are found in bounded memory, and held in little."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from saf_cli.features.overlays.finding import LEAST_SIDE, find_overlays
from saf_cli.picture import Box, Picture

_CORNER = 720  # pixels; a plane of more than four such squares is seen in its corners, and thinned out
_MOST_THINNED = 2**25  # pixels; a larger plane is read whole only if its corners give a reason

Read = Callable[[Box], Picture]
"""Gives a box, which may have steps, in at most three channels."""


@dataclass(frozen=True)
class _Bitmap:
    """Cells that begin at these `rows` and `columns`. Counted row by row, they turn on and off at the `switches`."""

    rows: np.ndarray
    columns: np.ndarray
    switches: np.ndarray

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        rows, columns = np.searchsorted(self.rows, y, "right") - 1, np.searchsorted(self.columns, x, "right") - 1
        return np.searchsorted(self.switches, rows[:, None] * len(self.columns) + columns, "right") % 2 == 1


@dataclass(frozen=True)
class Overlays:
    """The bitmaps of each slice, of which an image has one."""

    shape: tuple[int, ...]
    slices: Sequence[tuple[_Bitmap, ...]]

    def covers(self, box: Box | None = None) -> np.ndarray:
        parts = (*(box or ()), *[slice(None)] * len(self.shape))
        *depth, y, x = (np.arange(*part.indices(length)) for part, length in zip(parts, self.shape, strict=False))
        covered = np.zeros((len(depth[0]) if depth else 1, len(y), len(x)), bool)
        for plane, z in zip(covered, depth[0].tolist() if depth else [0], strict=True):
            for bitmap in self.slices[z]:
                plane |= bitmap.at(y, x)
        return covered if depth else covered[0]

    def exclude(self, picture: Picture, box: Box | None = None) -> Picture:
        """`picture` is this box of the image."""
        covered = self.covers(box)
        return Picture(picture.values, picture.mask & ~covered, picture.spacing) if covered.any() else picture

    def of_slice(self, z: int) -> "Overlays":
        return Overlays(self.shape[1:], [self.slices[z]])

    @property
    def share(self) -> float:
        """Of all pixels. In a large image it is estimated from a grid."""
        step = max(round((math.prod(self.shape) / 2**22) ** (1 / len(self.shape))), 1) | 1
        return float(self.covers((slice(0, None, step),) * len(self.shape)).mean())


def locate_overlays(shape: tuple[int, ...], read: Read) -> Overlays | None:
    """Of a volume, the first, middle and last slice are looked at, and the others only if these differ."""
    if min(shape[-2:]) < LEAST_SIDE:
        return None
    if len(shape) == 2:
        return Overlays(shape, [bitmaps]) if (bitmaps := _in_plane(shape, read)) else None

    def in_slice(z: int) -> tuple[_Bitmap, ...]:
        return _in_plane(shape[1:], partial(_read_slice, read, z))

    seen = {z: in_slice(z) for z in {0, shape[0] // 2, shape[0] - 1}}
    if not any(seen.values()):
        return None
    if len({b"".join(bitmap.switches.tobytes() for bitmap in bitmaps) for bitmaps in seen.values()}) == 1:
        return Overlays(shape, [seen[0]] * shape[0])
    return Overlays(shape, [seen[z] if z in seen else in_slice(z) for z in range(shape[0])])


def _read_slice(read: Read, z: int, box: Box) -> Picture:
    picture = read((slice(z, z + 1), *box))
    return Picture(picture.values[0], picture.mask[0])


def _in_plane(shape: tuple[int, ...], read: Read) -> tuple[_Bitmap, ...]:
    step, found = math.ceil(math.sqrt(math.prod(shape)) / (2 * _CORNER)), list[_Bitmap]()
    if step > 1:
        found, padded = _in_corners(shape, read)
        if math.prod(shape) > _MOST_THINNED and not (found or padded):
            return ()
    drawn = find_overlays(read(tuple(slice(0, length, step) for length in shape)))
    if step > 1:  # what lies between two samples goes with the drawn one
        drawn[:-1] |= drawn[1:]
        drawn[:, :-1] |= drawn[:, 1:]
    return (*found, *_bitmaps(drawn, *(np.arange(0, length, step) for length in shape)))


def _in_corners(shape: tuple[int, ...], read: Read) -> tuple[list[_Bitmap], bool]:
    """What shows once the four corners are joined, and whether two of them begin with a flat area."""
    cuts = [(min(_CORNER, length // 2), max(length - _CORNER, length // 2), length) for length in shape]
    rows, columns = ((slice(0, end), slice(start, length)) for end, start, length in cuts)
    parts = [[read((y, x)) for x in columns] for y in rows]
    values = np.concatenate([np.concatenate([part.values for part in row], axis=1) for row in parts])
    valid = np.block([[part.mask for part in row] for row in parts])
    del parts
    drawn, starts = find_overlays(Picture(values, valid), whole=False), []
    for axis, (end, start, length) in enumerate(cuts):  # a band goes on between the corners
        drawn = np.insert(drawn, end, drawn.all(axis), axis)
        starts.append(np.r_[: end + 1, start:length])
    tips = [(y, x) for y in (slice(8), slice(-8, None)) for x in (slice(8), slice(-8, None))]
    flat = sum(valid[tip].all() and (values[tip] == values[tip][0, 0]).all() for tip in tips)
    return _bitmaps(drawn, *starts), bool(flat > 1)


def _bitmaps(drawn: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> list[_Bitmap]:
    """One, or none if nothing is drawn."""
    return [_Bitmap(rows, columns, np.flatnonzero(np.diff(drawn.ravel(), prepend=False)))] if drawn.any() else []
