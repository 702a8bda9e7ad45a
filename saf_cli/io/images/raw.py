"""Reads parts of an uncompressed array from a file.

It uses no memory map, because every page of one that was touched would count as memory in use.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.axes import box_shape
from saf_cli.picture import Box

# Reading this much and throwing it away is cheaper than seeking past it.
_SKIPPED_BYTES = 4096


@dataclass(frozen=True)
class RawArray:
    """An array in C order that starts at `offset` in a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __post_init__(self) -> None:
        require_bytes(self.offset + math.prod(self.shape) * self.dtype.itemsize, self.path.stat().st_size)

    def read(self, key: Box) -> np.ndarray:
        block = np.empty(box_shape(key), self.dtype)
        if not block.size:
            return block
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(key))]
        # One read covers the key's range on this axis, and all of every later axis.
        axis = next(
            axis
            for axis, stride in enumerate(strides)
            if stride <= _SKIPPED_BYTES or block.shape[axis + 1 :] == self.shape[axis + 1 :]
        )
        run_shape = (block.shape[axis], *self.shape[axis + 1 :])
        scratch = None if run_shape == block.shape[axis:] else np.empty(run_shape, self.dtype)
        start = self.offset + sum(part.start * stride for part, stride in zip(key[: axis + 1], strides, strict=False))
        with self.path.open("rb") as file:
            for index in np.ndindex(block.shape[:axis]):
                run = block[index] if scratch is None else scratch
                file.seek(start + sum(step * stride for step, stride in zip(index, strides, strict=False)))
                if file.readinto(run.reshape(-1).view(np.uint8).data) != run.nbytes:
                    raise damaged("it ends within the pixels")
                if scratch is not None:
                    block[index] = scratch[:, *key[axis + 1 :]]
        return block
