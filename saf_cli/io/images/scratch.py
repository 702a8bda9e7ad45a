"""Uncompressed arrays on disk: within an image's file, or as scratch for results that are larger than the memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.files.atomic import write_piece, writing
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.axes import box_shape, complete_box
from saf_cli.picture import Box

# Reading this much and throwing it away is cheaper than seeking past it.
_SKIPPED_BYTES = 4096


@dataclass(frozen=True)
class RawArray:
    """An array in C order that starts at `offset` in a file.

    It is read without a memory map, because every page of one that was touched would count as memory in use.
    """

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


class ScratchArray:
    """An array in a file, read and written by boxes over its first axes. Like RawArray, it uses no memory map."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        with writing(path), path.open("wb") as file:
            file.truncate(math.prod(shape) * dtype.itemsize)
        self._raw = RawArray(path, 0, shape, dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        complete, steps = complete_box(box, self.shape)
        return self._raw.read(complete)[steps]

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        block = np.ascontiguousarray(block, self.dtype)
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(box))]
        corner = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        with writing(self._raw.path), self._raw.path.open("r+b", buffering=0) as file:
            for line in np.ndindex(block.shape[: len(box) - 1]):
                file.seek(corner + sum(step * stride for step, stride in zip(line, strides, strict=False)))
                rest = block[line].reshape(-1).view(np.uint8).data
                while rest:  # an unbuffered write may be partial
                    rest = rest[file.write(rest) :]


class ScratchTiles:
    """An array with a file for each tile of `size`, so that several machines can write it at once.

    It is written a whole tile at a time, and read by any box. The files' names begin with `path`.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, size: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, dtype
        self._path, self._size = path, (*size, *shape[len(size) :])

    def __getitem__(self, box: Box) -> np.ndarray:
        complete, steps = complete_box(box, self.shape)
        block = np.empty(box_shape(complete), self.dtype)
        for overlaps in itertools.product(*map(_overlaps, complete, self._size, self.shape)):
            tile, in_tile, in_block = zip(*overlaps, strict=True)
            block[in_block] = RawArray(self._file(tile), 0, box_shape(tile), self.dtype).read(in_tile)
        return block[steps]

    def __setitem__(self, tile: Box, block: np.ndarray) -> None:
        content = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8).data
        with writing(self._path):
            write_piece(self._file(complete_box(tile, self.shape)[0]), content, self._path.parent)

    def _file(self, tile: Box) -> Path:
        return self._path.with_name("-".join([self._path.name, *(str(part.start) for part in tile)]))


def _overlaps(part: slice, side: int, length: int) -> Iterator[tuple[slice, slice, slice]]:
    """Along one axis: each tile that `part` meets, and where their overlap lies in the tile and in `part`."""
    for corner in range(part.start - part.start % side, part.stop, side):
        start, stop = max(corner, part.start), min(corner + side, part.stop)
        tile = slice(corner, min(corner + side, length))
        yield tile, slice(start - corner, stop - corner), slice(start - part.start, stop - part.start)
