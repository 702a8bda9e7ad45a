"""An array on disk, for results that are larger than the memory."""

import math
from pathlib import Path

import numpy as np

from saf_cli.files.atomic import writing
from saf_cli.io.images.axes import complete_box
from saf_cli.io.images.raw import RawArray
from saf_cli.picture import Box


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
