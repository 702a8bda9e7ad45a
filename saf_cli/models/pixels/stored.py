"""The arrays of a stored pixel model."""

from collections.abc import Mapping

import numpy as np

from saf_cli.options import Options


class Stored:
    """A file's arrays, checked as they are taken, because the kernels check no bounds."""

    def __init__(self, arrays: Mapping[str, np.ndarray], options: Options) -> None:
        self.arrays, self.options = arrays, options
        self.sizes: dict[str, int] = {}

    def real(self, name: str, *shape: int | str) -> np.ndarray:
        """A length that is given by a name must be positive, and the same wherever that name is used."""
        array, sizes = self.arrays[name], self.sizes
        pairs = zip(shape, array.shape, strict=False)
        wanted = tuple(sizes.setdefault(size, have or 1) if isinstance(size, str) else size for size, have in pairs)
        fits = array.ndim == len(shape) and array.shape == wanted
        if not (fits and array.dtype.kind in "fiu" and array.itemsize <= 8 and np.isfinite(array).all()):
            raise ValueError(f"'{name}' has the wrong shape or values")
        return array

    def single(self, name: str, *shape: int | str) -> np.ndarray:
        """In float32, and small enough that its squares do not overflow."""
        if np.abs(array := self.real(name, *shape)).max() > 1e8:
            raise ValueError(f"'{name}' is out of range")
        return array.astype(np.float32)

    def integer(self, name: str, least: int, most: int, *shape: int | str) -> np.ndarray:
        array = self.real(name, *shape)
        if array.dtype.kind == "f" or array.min() < least or array.max() > most:
            raise ValueError(f"'{name}' is out of range")
        return array
