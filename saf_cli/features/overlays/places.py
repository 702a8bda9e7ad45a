"""Where the overlays of an image or a volume lie. They are found in bounded memory, and held in little."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.overlays import as_planes, bounds
from saf_cli.features.overlays.bars import find_bars, find_captions
from saf_cli.features.overlays.borders import find_padding, within_bands
from saf_cli.picture import Box, Picture

_CORNER = 720  # pixels; a plane of more than four such squares is seen in its corners, and thinned out
_MOST_THINNED = 2**25  # pixels; a larger plane is read whole only if its corners give a reason

Read = Callable[[Box], Picture]
"""Gives a box, which may have steps, in at most three channels."""

_LEAST_SIDE = 48  # pixels; a smaller image has no room for overlays
_MOST_DRAWN = 0.6  # of an image
_BLOCK = 8  # pixels, as in JPEG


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
    if min(shape[-2:]) < _LEAST_SIDE:
        return None
    if len(shape) == 2:
        return Overlays(shape, [bitmaps]) if (bitmaps := _in_plane(shape, read)) else None

    def in_slice(z: int) -> tuple[_Bitmap, ...]:
        def read_slice(box: Box) -> Picture:
            picture = read((slice(z, z + 1), *box))
            return Picture(picture.values[0], picture.mask[0])

        return _in_plane(shape[1:], read_slice)

    seen = {z: in_slice(z) for z in {0, shape[0] // 2, shape[0] - 1}}
    if not any(seen.values()):
        return None
    if len({b"".join(bitmap.switches.tobytes() for bitmap in bitmaps) for bitmaps in seen.values()}) == 1:
        return Overlays(shape, [seen[0]] * shape[0])
    return Overlays(shape, [seen[z] if z in seen else in_slice(z) for z in range(shape[0])])


def _in_plane(shape: tuple[int, ...], read: Read) -> tuple[_Bitmap, ...]:
    step = math.ceil(math.sqrt(math.prod(shape)) / (2 * _CORNER))
    if step == 1:
        return tuple(_in_thinned(shape, read, step))
    if math.prod(shape) > _MOST_THINNED:
        found, padded = _in_corners(shape, read)
        return (*found, *_in_thinned(shape, read, step)) if found or padded else ()
    searches = [lambda: _in_corners(shape, read)[0], lambda: _in_thinned(shape, read, step)]
    return tuple(itertools.chain(*parallel_map(operator.call, searches)))


def _in_thinned(shape: tuple[int, ...], read: Read, step: int) -> list[_Bitmap]:
    drawn = find_overlays(read(tuple(slice(0, length, step) for length in shape)))
    if step > 1:  # what lies between two samples goes with the drawn one
        drawn[:-1] |= drawn[1:]
        drawn[:, :-1] |= drawn[:, 1:]
    return _bitmaps(drawn, *(np.arange(0, length, step) for length in shape))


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


@np.errstate(all="ignore")
def find_overlays(picture: Picture, whole: bool = True) -> np.ndarray:
    """Which pixels of a 2-D picture are drawn. Excluded ones are not looked at, nor is padding unless it is `whole`."""
    found, valid = np.zeros(picture.shape, bool), picture.mask
    if not valid.any() or min(valid[box := bounds(valid)].shape) < _LEAST_SIDE:
        return found
    planes, drawn = as_planes(picture.crop(box)), np.ones_like(valid[box])
    low, high = np.quantile(planes[:, ::5, ::5], (0.0005, 0.9995)).tolist()
    if low == high:
        return found
    inner = within_bands(planes, low, high)
    if drawn[inner].size < (1 - _MOST_DRAWN) * drawn.size:
        return found
    marks = find_bars(planes[:, *inner], high - low)
    marks |= find_captions(planes[:, *inner], marks)
    drawn[inner] = marks | find_padding(planes[:, *inner], marks) if whole else marks
    if 0 < drawn.mean() < _MOST_DRAWN and _has_noise(planes, valid[box] & ~drawn):
        found[box] = drawn
    return found & valid


def _has_noise(planes: np.ndarray, rest: np.ndarray) -> bool:
    """Whether the `rest` was recorded. A diagram varies only in blocks that hold an edge, even after compression."""

    def blocks(array: np.ndarray) -> np.ndarray:
        return sliding_window_view(array, (_BLOCK, _BLOCK))[::_BLOCK, ::_BLOCK]

    pixels = blocks(planes.mean(axis=0))[blocks(rest).all(axis=(2, 3))]
    steps = np.array([np.diff(pixels, axis=1), np.diff(pixels, axis=2).swapaxes(1, 2)])
    grainy = np.mean([steps > 0, steps < 0], axis=(3, 4)).min(axis=(0, 1)) > 0.15  # it rises and falls, both ways
    sizes = np.abs(steps[:, grainy])
    steepest = sizes.max(axis=(0, 2, 3))
    edgeless = np.count_nonzero((steepest < 5 * sizes.mean(axis=(0, 2, 3))) & (steepest < 0.3 * np.ptp(planes)))
    return bool(len(steepest) > 0.6 * len(pixels) or edgeless > 3 + 0.1 * len(steepest))
