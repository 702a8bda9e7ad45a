"""The part of an image in which objects can be seen whole, and how likely one of a given size is to lie in it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from saf_cli.picture import Box

_MOST_CELLS = 2**20
_MOST_TRIALS = 2**15  # positions at which a box is tried


class Window:
    """An image less what its mask hides. The mask is kept in cells, which in a large image are coarser than pixels."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = np.array(shape)
        self._cell = _thinning(self.shape, _MOST_CELLS)
        self._hidden = np.zeros(-(-self.shape // self._cell), bool)

    def hide(self, box: Box, hidden: np.ndarray) -> None:
        places = zip(np.nonzero(hidden), box, self._cell, strict=True)
        self._hidden[tuple((along + part.start) // cell for along, part, cell in places)] = True

    def weights(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """For how many objects of its size each one stands, given their bounding boxes (Miles and Lantuéjoul).

        That is 0 unless the box, with a pixel all around, lies within the window. Otherwise it is the window's size
        over the number of positions at which such a box would.
        """
        starts, stops = starts - 1, stops + 1
        whole = np.flatnonzero(((starts >= 0) & (stops <= self.shape)).all(axis=1))
        weights, starts, stops = np.zeros(len(starts)), starts[whole], stops[whole]
        if not self._hidden.any():
            weights[whole] = (self.shape / (self.shape - (stops - starts) + 1)).prod(axis=1)
            return weights
        sums = np.pad(self._hidden, (1, 0)).astype(np.int32)
        for axis in range(sums.ndim):
            sums.cumsum(axis, out=sums)
        starts, stops = starts // self._cell, -(-stops // self._cell)
        clear = _hidden_within(sums, starts.T, stops.T) == 0
        sizes, kinds = np.unique((stops - starts)[clear], axis=0, return_inverse=True)
        positions = np.array([_clear_positions(sums, size) for size in sizes])
        weights[whole[clear]] = np.count_nonzero(~self._hidden) / positions[kinds.ravel()]
        return weights


def _thinning(shape: np.ndarray, most: int) -> np.ndarray:
    """A step along each axis that leaves at most this many places. Short axes are thinned last."""
    steps = np.ones(len(shape), int)
    while math.prod((lengths := -(-shape // steps)).tolist()) > most:
        steps[lengths.argmax()] *= 2
    return steps


def _hidden_within(sums: np.ndarray, starts: Sequence | np.ndarray, stops: Sequence | np.ndarray) -> np.ndarray:
    """The number of hidden cells in boxes, from the summed-area table. Corners are an index or slice for each axis."""
    signed = [((start, -1), (stop, 1)) for start, stop in zip(starts, stops, strict=True)]
    corners = (zip(*corner, strict=True) for corner in itertools.product(*signed))
    return np.asarray(sum(math.prod(signs) * sums[index] for index, signs in corners))


def _clear_positions(sums: np.ndarray, size: np.ndarray) -> float:
    """At about how many positions a box of this many cells holds no hidden one. It is known to fit somewhere."""
    room = sums.shape - size
    steps = _thinning(room, _MOST_TRIALS)
    starts = [slice(step // 2, end, step) for end, step in zip(room, steps, strict=True)]
    stops = [slice(side + step // 2, None, step) for side, step in zip(size, steps, strict=True)]
    clear = _hidden_within(sums, starts, stops) == 0
    return max(int(clear.sum()), 1) * math.prod(room.tolist()) / clear.size
