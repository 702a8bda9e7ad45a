"""Where the rows of W lie in space."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..compiled.threads import BLOCK_ROWS, row_blocks

EXCLUDED = -1


def window_radii(neigh: int, ndim: int, spacing: Sequence[float] | None) -> tuple[int, ...]:
    """The window is `neigh` pixels wide along the finest axis, and as near to that length as it can along the others."""
    sizes = spacing or (1.0,) * ndim
    return tuple(int(neigh // 2 * min(sizes) / size + 0.5) for size in sizes)


class Grid:
    """One or more masks, stacked along z so far apart that no window reaches from one into the next.

    `index[z, y, x]` is the pixel's row, or EXCLUDED. Rows count the valid pixels in row-major order, mask after mask.
    A line is a run along x, numbered z · Y + y. Block k holds the lines `lines[k]`, which are the rows `blocks[k]`.
    """

    def __init__(self, masks: Sequence[np.ndarray], radii: Sequence[int]) -> None:
        self.shapes = [(1,) * (3 - mask.ndim) + mask.shape for mask in masks]
        extents = np.max(self.shapes, axis=0)
        depth, height, width = np.minimum((0,) * (3 - len(radii)) + tuple(radii), extents - 1).tolist()
        self.radii = (depth, height, width)
        self._tops = np.cumsum([0] + [shape[0] + depth for shape in self.shapes])
        valid = self.stack([mask[..., None] for mask in masks])[..., 0]
        self.index = np.full(valid.shape, EXCLUDED, np.int32)
        self.size = int(valid.sum())
        self.index[valid] = np.arange(self.size, dtype=np.int32)

        first_rows = np.concatenate([[0], np.cumsum(valid.sum(axis=2).ravel())])
        # A box filter starts afresh in each block, so a block should not be much lower than the window.
        targets = [rows.start for rows in row_blocks(self.size, max(BLOCK_ROWS, valid.shape[2] * height))]
        edges = sorted({*np.searchsorted(first_rows, targets).tolist(), len(first_rows) - 1})
        self.lines = list(itertools.pairwise(edges))
        self.blocks = [slice(int(first_rows[start]), int(first_rows[stop])) for start, stop in self.lines]

    def stack(self, images: Sequence[np.ndarray]) -> np.ndarray:
        """Channel-last images, one per mask, laid out like `index`."""
        if len(images) == 1:
            return images[0].reshape(*self.shapes[0], -1)
        _, height, width = np.max(self.shapes, axis=0)
        canvas = np.zeros((self._tops[-1] - self.radii[0], height, width, images[0].shape[-1]), images[0].dtype)
        for image, top, shape in zip(images, self._tops, self.shapes, strict=False):
            canvas[top : top + shape[0], : shape[1], : shape[2]] = image
        return canvas
