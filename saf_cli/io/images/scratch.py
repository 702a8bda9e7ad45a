"""Uncompressed arrays on disk: within an image's file, or as scratch for results that are larger than the memory."""

import math
import operator
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import write_piece, writing
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.axes import box_shape, complete_box, cut, overlap
from saf_cli.picture import Box

# Reading this much and throwing it away is cheaper than seeking past it.
_SKIPPED_BYTES = 4096


class RawArray:
    """An array in C order that starts at `offset` in a file.

    It is read without a memory map, because every page of one that was touched would count as memory in use.
    """

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        require_bytes(offset + math.prod(shape) * dtype.itemsize, path.stat().st_size)
        self.path, self.offset, self.shape, self.dtype = path, offset, shape, dtype
        self._strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]

    def _bytes_to(self, index: Iterable[int]) -> int:
        return sum(map(operator.mul, index, self._strides))

    def read(self, key: Box) -> np.ndarray:
        block = np.empty(box_shape(key), self.dtype)
        if not block.size:
            return block
        # One read covers the key's range on this axis, and all of every later axis.
        axis = next(
            axis
            for axis, stride in enumerate(self._strides)
            if stride <= _SKIPPED_BYTES or block.shape[axis + 1 :] == self.shape[axis + 1 :]
        )
        run_shape = (block.shape[axis], *self.shape[axis + 1 :])
        scratch = None if run_shape == block.shape[axis:] else np.empty(run_shape, self.dtype)
        start = self.offset + self._bytes_to(part.start for part in key[: axis + 1])
        with self.path.open("rb") as file:
            for index in np.ndindex(block.shape[:axis]):
                run = block[index] if scratch is None else scratch
                file.seek(start + self._bytes_to(index))
                read_into(run, file)
                if scratch is not None:
                    block[index] = scratch[:, *key[axis + 1 :]]
        return block


def read_into(values: np.ndarray, stream: Any) -> None:
    if stream.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
        raise damaged("it ends within the pixels")


class ScratchArray(RawArray):
    """An array in a new file, read and written by boxes over its first axes."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        with writing(path), path.open("wb") as file:
            file.truncate(math.prod(shape) * dtype.itemsize)
        super().__init__(path, 0, shape, dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        complete, steps = complete_box(box, self.shape)
        return self.read(complete)[steps]

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        block = np.ascontiguousarray(block, self.dtype)
        corner = self._bytes_to(part.start for part in box)
        with writing(self.path), self.path.open("r+b", buffering=0) as file:
            for line in np.ndindex(block.shape[: len(box) - 1]):
                file.seek(corner + self._bytes_to(line))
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
        for tile in cut(self.shape, self._size, complete):
            in_tile, in_block = overlap(tile, complete)
            block[in_block] = RawArray(self._file(tile), 0, box_shape(tile), self.dtype).read(in_tile)
        return block[steps]

    def __setitem__(self, tile: Box, block: np.ndarray) -> None:
        content = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8).data
        with writing(self._path):
            write_piece(self._file(complete_box(tile, self.shape)[0]), content, self._path.parent)

    def _file(self, tile: Box) -> Path:
        return self._path.with_name("-".join([self._path.name, *(str(part.start) for part in tile)]))
