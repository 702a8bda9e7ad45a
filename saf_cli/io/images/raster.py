"""A result on its way into a file. The writer of each format asks it for the values to store, box by box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from saf_cli.io.images.axes import Layout, box_shape, flat_indices
from saf_cli.io.images.source import Source
from saf_cli.picture import Box

# Marks a file as saf's own: a PNG text chunk, TIFF's Software tag, NIfTI's description or a Zarr attribute.
SOFTWARE = "saf-cli"

OutputFormat = Literal["auto", "png", "tif"]


class Sliceable(Protocol):
    """An array, or a lazy stand-in for one, that is indexed with one slice for each spatial axis, and perhaps one for
    its channels."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, box: Box, /) -> Any: ...


class LookedUp:
    """table[indices], computed box by box."""

    def __init__(self, indices: Sliceable, table: np.ndarray) -> None:
        self._indices, self._table = indices, table
        self.shape, self.dtype = (*indices.shape, *table.shape[1:]), table.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        ndim = len(self._indices.shape)
        return self._table[:, *box[ndim:]].take(self._indices[box[:ndim]], axis=0)


@dataclass(frozen=True)
class Raster:
    """One array for each frame of `source`.

    Frames with only spatial axes are ids, where 0 means excluded. With `palette` (N × 3 uint8; row i colours id i, so
    that row 0 is for the excluded) they are written indexed; without it, as grey of their own width.
    A `chosen` TIFF is grey too, with the palette as a lookup table, so that every library reads ids from it.
    `graded` frames are stored like ids, but are not declared to be labels. `piecewise` ones are never held whole.

    Frames with a channel axis, of length 1 for grey, are pixel values. If any pixel is excluded, pass `valid`: one
    spatial array for each frame, non-zero at the pixels that count, for which the labels will do. The others become
    the source's nodata value, NaN in floats, transparent in PNG and RGB TIFF, and otherwise 0. `prototypes` are the
    values that the frames are made of, a row for each class; they tell whether TIFF may round doubles.
    """

    frames: Sequence[Sliceable]
    source: Source
    palette: np.ndarray | None = None
    valid: Sequence[Sliceable] | None = None
    piecewise: bool = False
    chosen: OutputFormat = "auto"
    graded: bool = False
    prototypes: np.ndarray | None = None

    @property
    def axes(self) -> str:
        return self.source.frames[0].axes

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(frame.shape[: len(self.axes)]) for frame in self.frames]

    @property
    def holds_ids(self) -> bool:
        """Whether the frames hold labels or other ids, which have no channel axis, and not pixel values."""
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
        if self.source.nodata is None and self.dtype.kind == "f" and (self.valid is not None or self.dead_bands):
            return np.nan
        return self.source.nodata

    @cached_property
    def shows_channels(self) -> bool:
        """Whether its channels are the source's, so that their names and scales apply."""
        return not self.holds_ids and (self.channels, self.dtype) == (self.source.channels, self.source.dtype)

    @cached_property
    def dead_bands(self) -> tuple[int, ...]:
        return self.source.dead_bands if self.shows_channels else ()

    @property
    def channel_names(self) -> tuple[str, ...]:
        names = self.source.channel_names
        return names if self.shows_channels and len(names) == self.channels and any(names) else ()

    def layout_like(self, stored: Layout) -> Layout:
        """The source's stored axes, with the lengths that this raster's frames and channels need."""
        shape = list(stored.shape)
        for letter, count in (("T", len(self.frames)), ("C", self.channels)):
            if stored.length(letter) != count:
                for place in stored.places(letter):
                    shape[place], count = count, 1
        return Layout(stored.axes, tuple(shape))

    def block(self, layout: Layout, key: Box) -> np.ndarray:
        """A part of the array that holds all frames in this layout."""
        times, channels = (flat_indices(key, layout.shape, layout.places(letter)) for letter in "TC")
        box = tuple(key[layout.axes.index(axis)] for axis in self.axes)
        span, within = slice(channels[0], channels[-1] + 1), np.subtract(channels, channels[0])
        block = np.stack([self.samples(index, box, channels=span)[..., within] for index in times])
        order = sorted(range(len(key)), key=lambda place: "TZYXC".index(layout.axes[place]))
        return block.reshape([box_shape(key)[place] for place in order]).transpose(np.argsort(order))

    def samples(self, index: int, box: Box, *, alpha: bool = False, channels: slice | None = None) -> np.ndarray:
        """A box of one frame, always with a channel axis, and with `alpha` as one more channel."""
        channels = slice(0, self.channels) if channels is None else channels
        key = box if channels == slice(0, self.channels) else (*box, channels)
        values = np.asarray(self.frames[index][key]).astype(self.dtype, copy=False)
        if self.holds_ids:
            return values[..., None]
        if self.dead_bands:
            dead = np.isin(range(self.channels)[channels], self.dead_bands)
            values = np.where(dead, self.dtype.type(self.nodata or 0), values)
        if self.valid is None:
            return values
        keep = np.asarray(self.valid[index][box])[..., None] != 0
        values = np.where(keep, values, self.dtype.type(self.nodata or 0))
        if alpha:
            return np.concatenate([values, keep * self.dtype.type(np.iinfo(self.dtype).max)], axis=-1)
        return values
