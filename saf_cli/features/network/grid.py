"""The cells of an image, and the overlapping windows of cells that the network sees one at a time.

Both are laid out on the whole image, so that its tiles get the same features. Fixed by format 3.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.picture import Picture

WINDOW = 37  # cells along each side, as DINOv2 was trained
MARGIN = 4  # cells beyond a picture that have a say in its pixels' features
_LONGEST = 50  # cells that still make one window
_OVERLAP = 8
_NATIVE = 14.0  # pixels in a cell, where the network sees the image at its own resolution
_FINEST, _COARSEST = _NATIVE / 4, _NATIVE * 8
_CELLS_BETWEEN = 3  # the strokes of two classes
_STROKE_SAMPLE = 2000


def choose_cell(shape: Sequence[int], places: np.ndarray | None = None, classes: np.ndarray | None = None) -> float:
    """A cell's width in pixels. One window holds the whole image, unless the strokes of two classes, which have these
    `places` and `classes`, would then lie too close together to be told apart."""
    whole = float(np.clip(math.sqrt(shape[-2] * shape[-1]) / WINDOW, _FINEST, _COARSEST))
    if places is None or classes is None or whole <= _NATIVE or len(np.unique(classes)) < 2:
        return whole
    from scipy.spatial import KDTree

    gaps = []
    for label in np.unique(classes):
        own, others = (
            places[rows][:: 1 + rows.sum() // _STROKE_SAMPLE, -2:] for rows in (classes == label, classes != label)
        )
        gaps.append(np.median(KDTree(others).query(own)[0]))
    return float(np.clip(min(gaps) / _CELLS_BETWEEN, _NATIVE, whole))


def block_for(cell: float) -> int:
    """The side of the blocks of pixels whose means are still fine enough for the network."""
    return max(int(cell / _NATIVE), 1)


@dataclass(frozen=True)
class Axis:
    """The cells along Y or X of an image of this `length`. They are centred on it."""

    length: int
    cell: float

    @property
    def count(self) -> int:
        return max(round(self.length / self.cell), 1)

    def edge(self, index: float) -> float:
        """Where this cell begins, in pixels from the image's edge."""
        return (self.length - self.count * self.cell) / 2 + index * self.cell

    def cells(self, start: int, stop: int) -> range:
        """Those that have a say in these pixels."""
        first, last = (math.floor((place - self.edge(0)) / self.cell) for place in (start, stop))
        return range(max(first - MARGIN, 0), min(last + 1 + MARGIN, self.count))

    def windows(self, cells: range) -> list[range]:
        """Those that hold any of these cells."""
        if self.count <= _LONGEST:
            return [range(self.count)]
        steps = math.ceil((self.count - WINDOW) / (WINDOW - _OVERLAP))
        starts = ((self.count - WINDOW) * step // steps for step in range(steps + 1))
        return [range(start, start + WINDOW) for start in starts if start < cells.stop and cells.start < start + WINDOW]

    def blocks(self, cells: range, block: int) -> range:
        """The blocks of this side that these cells are interpolated from."""
        first, last = (math.floor(self.edge(index) / block) for index in (cells.start, cells.stop))
        return range(max(first - 1, 0), min(last + 2, -(-self.length // block)))


def window_weights(cells: int) -> np.ndarray:
    """Along one side. A cell near a window's edge has seen less of its surroundings, and fades out without a seam."""
    return np.minimum(np.arange(1, cells + 1), np.arange(cells, 0, -1)).clip(max=_OVERLAP).astype(np.float32)


def block_means(picture: Picture, block: int) -> Picture:
    """The means of the valid pixels in blocks of this side along Y and X, in the picture's own type."""
    if block == 1:
        return Picture(picture.values, picture.valid)
    sums = picture.values if picture.valid is None else np.where(picture.valid[..., None], picture.values, 0)
    counts = picture.mask[..., None]
    for axis in (-3, -2):
        starts = np.arange(0, sums.shape[axis], block)
        sums, counts = (np.add.reduceat(one, starts, axis, np.float32) for one in (sums, counts))
    means, dtype = sums / counts.clip(min=1), picture.values.dtype
    return Picture((means if dtype.kind == "f" else np.rint(means)).astype(dtype), counts[..., 0] > 0)
