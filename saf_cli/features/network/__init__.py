"""Features from a pretrained vision transformer, which describes each square *cell* of an image by what it shows.

The network sees overlapping windows of cells, one at a time. Cells and windows are laid out on the whole image, so that
its tiles get the same features. Fixed by format 3.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.maps import enlarge
from saf_cli.picture import Picture

WINDOW = 37  # cells along each side, as DINOv2 was trained
MARGIN = 4  # cells beyond a picture that have a say in its pixels' features
_LONGEST = 50  # cells that still make one window
_OVERLAP = 8
_NATIVE = 14.0  # pixels in a cell, where the network sees the image at its own resolution
_FINEST, _COARSEST = _NATIVE / 4, _NATIVE * 8
_CELLS_BETWEEN = 3  # the strokes of two classes
_STROKE_SAMPLE = 2000

# Fixed by format 3.
_BLUR, _BLUR_RADIUS = 1.0, 3  # cells
_FLAT = 0.03  # of the colours' variance; where they vary less, the features do not follow them


def choose_cell(shape: Sequence[int], places: np.ndarray | None = None, classes: np.ndarray | None = None) -> float:
    """A cell's width in pixels. One window holds the whole image, unless the strokes of two classes, which have these
    `places` and `classes`, would then lie too close together to be told apart."""
    whole = float(np.clip(math.sqrt(shape[-2] * shape[-1]) / WINDOW, _FINEST, _COARSEST))
    if places is None or classes is None or whole <= _NATIVE or len(np.unique(classes)) < 2:
        return whole
    from scipy.spatial import KDTree

    gaps = []
    for label in np.unique(classes):
        inside = classes == label
        own, others = (part[:: 1 + len(part) // _STROKE_SAMPLE, -2:] for part in (places[inside], places[~inside]))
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


@dataclass(frozen=True)
class CellFeatures:
    """`values` and `colours` have the cells' features and mean colours on their last axis. `valid` is true at the cells
    that are mostly valid. The first cell's centre lies at the picture's pixel position `origin` along Y and X."""

    values: np.ndarray
    colours: np.ndarray
    valid: np.ndarray
    cell: float
    origin: tuple[float, ...]

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "CellFeatures":
        return replace(self, values=function(self.values))

    def index(self, places: np.ndarray) -> np.ndarray:
        """The flat index of the cell at each of these pixel positions, which have a row each."""
        cells = np.rint((places[:, -2:] - self.origin) / self.cell).astype(np.intp)
        return np.ravel_multi_index((*places.T[:-2], *cells.T), self.valid.shape, mode="clip")

    def blurred(self, array: np.ndarray, sigma: float = _BLUR) -> np.ndarray:
        """The local means of an array that begins with the cells' axes. Cells that are not valid hardly count."""
        from scipy import ndimage  # slow to import

        weights = (self.valid + np.float32(1e-3)).reshape(*self.valid.shape, *[1] * (array.ndim - self.valid.ndim))
        axes, radius = (self.valid.ndim - 2, self.valid.ndim - 1), round(_BLUR_RADIUS * sigma)
        blur = partial(ndimage.gaussian_filter, sigma=sigma, mode="nearest", radius=radius, axes=axes)
        return blur(array * weights) / blur(weights)

    def at_pixels(self, colours: np.ndarray) -> np.ndarray:
        """A plane for each feature, for a picture with these colours.

        Near each cell the features are taken to be linear in the colours, as in the guided filter (He et al. 2013). So
        they change where the pixels do, and not where the cells end.
        """
        own, values = self.colours, self.values.astype(np.float32)
        mean_colours, mean_values = self.blurred(own), self.blurred(values)
        spread = self.blurred(_outer(own, own)) - _outer(mean_colours, mean_colours)
        shared = self.blurred(_outer(own, values)) - _outer(mean_colours, mean_values)
        slopes = np.linalg.solve(spread + np.float32(_FLAT) * np.eye(own.shape[-1], dtype=np.float32), shared)
        rest, depth = values - np.einsum("...k,...kd->...d", own, slopes), colours.ndim - 3
        guides = np.ascontiguousarray(np.moveaxis(colours, -1, 0))
        layout = colours.shape[:-1], [1] * depth + [self.cell] * 2, [0] * depth + list(self.origin)

        def plane(feature: int) -> np.ndarray:
            followed = (enlarge(slopes[..., k, feature], *layout) * guide for k, guide in enumerate(guides))
            return sum(followed, enlarge(rest[..., feature], *layout))

        return np.array(parallel_map(plane, range(values.shape[-1])))


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., :, None] * second[..., None, :]
