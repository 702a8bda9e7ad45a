"""Neighbourhoods: averaging each row of V over its neighbours, which is the product Ω @ V.

The neighbours lie in a box, in a weighted window, or along the edges of a graph. Each row of the weights Ω sums to 1.
A `Grid` says which pixel of which image each row belongs to.
"""

import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from saf_cli.compiled.threads import BLOCK_ROWS, row_blocks
from saf_cli.picture import Picture

EXCLUDED = -1
CALIBRATION_NEIGH = 7  # constants that scale with the window were tuned at this width; it need not be the default


class Neighborhood(Protocol):
    @property
    def blocks(self) -> list[slice]:
        """Consecutive ranges of rows that cover all of them: the units of parallel work."""

    def average(self, v: np.ndarray, block: int, out: np.ndarray) -> None:
        """out ← (Ω @ v)[blocks[block]], for arrays padded to whole vectors."""


def window_radii(neigh: int, ndim: int, spacing: Sequence[float] | None) -> tuple[int, ...]:
    """The window is `neigh` pixels wide along the finest axis, and about as long along the others."""
    sizes = spacing or (1.0,) * ndim
    return tuple(int(neigh // 2 * min(sizes) / size + 0.5) for size in sizes)


class Grid:
    """One or more masks, stacked along z so far apart that no window reaches from one into the next.

    `index[z, y, x]` is the pixel's row, or EXCLUDED. Rows count the valid pixels in row-major order, mask after mask.
    A line is a run along x, numbered z · Y + y. Block k holds the lines `lines[k]`, which are the rows `blocks[k]`.
    """

    def __init__(self, masks: Sequence[np.ndarray], radii: Sequence[int]) -> None:
        volumes = [mask.reshape((1,) * (3 - mask.ndim) + mask.shape) for mask in masks]
        extents = np.max([volume.shape for volume in volumes], axis=0)
        depth, height, width = np.minimum((0,) * (3 - len(radii)) + tuple(radii), extents - 1).tolist()
        self.radii, self.extents = (depth, height, width), tuple(extents.tolist())
        tops = np.cumsum([0] + [len(volume) + depth for volume in volumes])
        valid = np.zeros((tops[-1] - depth, *extents[1:]), bool)
        for top, volume in zip(tops[:-1], volumes, strict=True):
            valid[top : top + len(volume), : volume.shape[1], : volume.shape[2]] = volume
        self.index = np.full(valid.shape, EXCLUDED, np.int32)
        self.size = int(valid.sum())
        self.index[valid] = np.arange(self.size, dtype=np.int32)

        first_rows = np.concatenate([[0], np.cumsum(valid.sum(axis=2).ravel())])
        # A box filter starts afresh in each block, so a block should have about as many lines as the window, or more.
        targets = [rows.start for rows in row_blocks(self.size, max(BLOCK_ROWS, valid.shape[2] * height))]
        edges = sorted({*np.searchsorted(first_rows, targets).tolist(), len(first_rows) - 1})
        self.lines = list(itertools.pairwise(edges))
        self.blocks = [slice(int(first_rows[start]), int(first_rows[stop])) for start, stop in self.lines]

    @classmethod
    def of(cls, pictures: Sequence[Picture], neigh: int) -> "Grid":
        first = pictures[0]
        return cls([picture.mask for picture in pictures], window_radii(neigh, len(first.shape), first.spacing))
