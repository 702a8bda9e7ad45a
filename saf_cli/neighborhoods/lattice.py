"""The memory layout of the default flow: one flat array, called a plane, for each feature or label.

A pixel's neighbour is always the same number of entries away, so the kernels need no table of neighbours. A stencil is
the set of those steps, and its dilation is how many pixels away the neighbours are.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from saf_cli.compiled import CHUNK, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks, thread_count
from saf_cli.features.sampling import Turn, spread_indices
from saf_cli.neighborhoods import CALIBRATION_NEIGH, window_radii
from saf_cli.neighborhoods.windows import adjacent_stencil
from saf_cli.picture import Picture

_BLOCK_CHUNKS = 2048  # the unit of parallel work
_BAND_CHUNKS = 1024  # what one thread takes at a time in a sweep
_PAGE = 1024  # floats
_SAMPLE = 3000
_LEAST_GAP = 2  # edges are measured two pixels to either side

Pass = Callable[[tuple[int, int]], None]
"""Works on a range of chunks."""


def dilations(radii: Sequence[int], dilation: int) -> list[int]:
    """A dilation in pixels along each axis, scaled to these window radii. Saved models rely on this formula."""
    return [1 if dilation == 1 else max(round(dilation * radius / (CALIBRATION_NEIGH // 2)), 1) for radius in radii]


def _staggered(places: int) -> int:
    """A plane's length. Planes that lay whole pages apart would compete for the same sets of the cache."""
    return round_up(places, _PAGE) + 3 * CHUNK


class Lattice:
    """The pictures, stacked along their first axis, with gaps of zeros that no stencil up to `dilation` crosses.

    A *place* is an index into a plane, gaps included. A *row* is an index among the valid pixels only, as in
    `gather_all`. `valid` is true at the places of valid pixels. `blocks` are the units of parallel work: ranges of
    chunks, each of CHUNK places.
    """

    def __init__(self, pictures: Sequence[Picture], neigh: int, dilation: int) -> None:
        self.pictures = pictures
        extents = np.max([picture.shape for picture in pictures], axis=0).tolist()
        radii = window_radii(neigh, len(extents), pictures[0].spacing)
        self.radii = tuple(radius * (extent > 1) for radius, extent in zip(radii, extents, strict=True))
        self._gaps = np.maximum(np.minimum(dilations(self.radii, dilation), extents), _LEAST_GAP)
        self._tops = np.cumsum([0, *(picture.shape[0] + self._gaps[0] for picture in pictures)])
        self._shape = (int(self._tops[-1]), *np.add(extents, self._gaps)[1:].tolist())
        self.strides = np.cumprod((1, *self._shape[:0:-1]))[::-1]
        self._margin = round_up(int(self._gaps @ self.strides) + CHUNK, CHUNK)
        chunks, first = -(-math.prod(self._shape) // CHUNK), self._margin // CHUNK
        self.blocks = [(first + part.start, first + part.stop) for part in row_blocks(chunks, _BLOCK_CHUNKS)]
        self.size = _staggered(chunks * CHUNK + 2 * self._margin)
        self.valid = np.zeros(self.size, bool)
        for picture, view in zip(pictures, self.views(self.valid), strict=True):
            view[...] = True if picture.valid is None else picture.valid
        self.count = int(np.count_nonzero(self.valid))

    def views(self, plane: np.ndarray) -> list[np.ndarray]:
        """Each picture's part of a plane, in its own shape."""
        stack = plane[self._margin : self._margin + math.prod(self._shape)].reshape(self._shape)
        placed = zip(self.pictures, self._tops, strict=False)
        return [stack[top:][tuple(map(slice, picture.shape))] for picture, top in placed]

    def paste(self, plane: np.ndarray, column: np.ndarray) -> None:
        """Write `column`, which has a value for each valid pixel, into a plane."""
        if any(picture.valid is not None for picture in self.pictures):
            plane[self.valid] = column
            return
        for view in self.views(plane):
            view[...], column = column[: view.size].reshape(view.shape), column[view.size :]

    def gather(self, plane: np.ndarray) -> np.ndarray:
        """The inverse of `paste`."""
        parts = [picture.gather(view) for picture, view in zip(self.pictures, self.views(plane), strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def planes(self, features: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The planes X = (1, f − origin) for features f with a row for each pixel. All are 0 in the gaps."""
        x = zeros(1 + len(origin), self.size)
        x[0] = self.valid
        parallel_map(lambda k: self.paste(x[1 + k], features[:, k] - origin[k]), range(len(origin)))
        return x

    def stencil(self, dilation: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The steps to a pixel itself, which comes first, and to its neighbours; and their weights."""
        offsets, weights = adjacent_stencil((0,) * (3 - len(self.radii)) + self.radii)
        return offsets[:, -len(self.radii) :] @ (self.lengths(dilation) * self.strides), weights

    def lengths(self, dilation: int) -> np.ndarray:
        """A dilation as pixels along each axis."""
        return np.minimum(dilations(self.radii, dilation), self._gaps)

    def cracks(self, labels: np.ndarray, step: int) -> np.ndarray:
        """True where two valid places, this one and that a step further, have different labels."""
        return self.valid[:-step] & self.valid[step:] & (labels[:-step] != labels[step:])

    def reach(self, dilation: int = 1) -> int:
        """How many chunks away the stencil ends."""
        return -(-int(self.stencil(dilation)[0].max()) // CHUNK)

    def span(self, passes: int) -> int:
        """How many places of a plane are in use at once during a sweep of so many passes at dilation 1."""
        chunks = thread_count() * _BAND_CHUNKS + (passes + 1) * self.reach()
        return min(_staggered(chunks * CHUNK), self.size)

    def sweep(self, passes: Sequence[Pass], dilation: int = 1) -> None:
        """Runs each pass on all chunks, a range at a time, while that part of the planes is in the processor's cache.

        A pass may read the result of the one before it through a stencil up to `dilation`, and overwrite what that one
        has read. So each stays that far behind (time skewing), and the result is that of whole passes in turn.
        """
        if len(passes) < 2:  # nothing is read again, so the threads need not wait for each other
            for run in passes:
                parallel_map(run, self.blocks)
            return
        first, end, band = self.blocks[0][0], self.blocks[-1][1], thread_count() * _BAND_CHUNKS
        reach = self.reach(dilation)
        for front in range(first, end + reach * len(passes), band):
            for done, run in enumerate(passes):
                start, stop = max(front - done * reach, first), min(front - done * reach + band, end)
                if start < stop:
                    parts = row_blocks(stop - start, _BAND_CHUNKS)
                    parallel_map(run, [(start + part.start, start + part.stop) for part in parts])

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Those of all valid pixels. A flip or a quarter turn of a single picture leaves their order as it is."""
        if len(self.pictures) > 1:
            return np.flatnonzero(self.valid)
        (picture,), (view,) = self.pictures, self.views(np.arange(self.size, dtype=np.uint32))
        turn = Turn.upright(picture)
        turned = turn.view(view, view.ndim)
        return turned.ravel() if picture.valid is None else turned[turn.view(picture.valid, view.ndim)]

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """The places of some valid pixels, evenly spread."""
        return self.places[spread_indices(self.count, _SAMPLE)].astype(np.intp)
