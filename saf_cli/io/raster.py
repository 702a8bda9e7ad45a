"""What the format writers are handed: frames that yield their stored samples box by box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from saf_cli.io.source import Source
from saf_cli.picture import Box

# Marks a file as saf's own: a PNG text chunk, TIFF's Software tag or a Zarr attribute.
SOFTWARE = "saf-cli"


class Sliceable(Protocol):
    """An array, or a lazy stand-in for one, that is indexed with one slice for each spatial axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, box: Box, /) -> Any: ...


@dataclass(frozen=True)
class Raster:
    """The arguments of `write_raster`, and how they turn into samples."""

    frames: Sequence[Sliceable]
    source: Source
    palette: np.ndarray | None
    valid: Sequence[Sliceable] | None

    @property
    def axes(self) -> str:
        return self.source.frames[0].axes

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(frame.shape[: len(self.axes)]) for frame in self.frames]

    @property
    def holds_ids(self) -> bool:
        return len(self.frames[0].shape) == len(self.axes)

    @property
    def channels(self) -> int:
        return 1 if self.holds_ids else self.frames[0].shape[-1]

    @property
    def colour(self) -> bool:
        return self.channels == 3 and self.source.colour

    @property
    def dtype(self) -> np.dtype:
        if self.palette is not None:
            return np.min_scalar_type(len(self.palette) - 1)
        dtype = np.dtype(self.frames[0].dtype)
        return np.dtype(f"u{dtype.itemsize}") if self.holds_ids else dtype

    @property
    def nodata(self) -> float | None:
        """The value that marks an excluded pixel, if there is one."""
        if self.holds_ids:
            return 0
        if self.source.nodata is None and self.valid is not None and self.dtype.kind == "f":
            return np.nan
        return self.source.nodata

    def samples(self, index: int, box: Box, *, alpha: bool = False) -> np.ndarray:
        """A box of one frame, always with a channel axis, and with `alpha` as one more channel."""
        values = np.asarray(self.frames[index][box]).astype(self.dtype, copy=False)
        if self.holds_ids:
            return values[..., None]
        if self.valid is None:
            return values
        keep = np.asarray(self.valid[index][box])[..., None] != 0
        values = np.where(keep, values, self.dtype.type(self.nodata or 0))
        if alpha:
            return np.concatenate([values, keep * self.dtype.type(np.iinfo(self.dtype).max)], axis=-1)
        return values
