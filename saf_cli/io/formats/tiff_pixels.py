"""Parts of a TIFF series, from just the tiles or strips that they touch."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats.tiff_tags import page_nodata
from saf_cli.io.images.axes import box_shape, cut, flat_indices, overlap
from saf_cli.io.images.calibration import Calibration
from saf_cli.io.images.scratch import RawArray
from saf_cli.picture import Box


class Series:
    """Pages of one kind, seen as an array of `shape`: first the axes that count pages, then those of a page.

    `axes` has tifffile's letters. `offset` is where the whole array starts, if it lies in the file as it would in
    memory. `index` is its place in the file's metadata, which may state a `calibration`.
    """

    index = 0
    calibration = Calibration()

    def __init__(self, pages: Any, keyframe: Any, axes: str, shape: tuple[int, ...], offset: int | None = None) -> None:
        self.pages, self.keyframe, self.axes, self.shape = pages, keyframe, axes, shape
        if keyframe.dtype is None:
            raise NotImplementedError(f"{keyframe.bitspersample}-bit samples of format {keyframe.sampleformat}")
        self.dtype = np.dtype(keyframe.dtype)
        self._stored_dtype = self.dtype.newbyteorder(keyframe.parent.byteorder)
        self._raw = None if offset is None else RawArray(_path(keyframe), offset, shape, self._stored_dtype)
        keyframe.parent.filehandle.set_lock(True)  # tifffile reads the headers of pages on demand
        # tifffile gives every page five axes: planes, depth, height, width and interleaved samples.
        self._page_axes = [axis for axis, length in enumerate(keyframe.shaped) if length != 1]
        long_axes = [axis for axis, length in enumerate(shape) if length != 1]
        split = len(long_axes) - len(self._page_axes)
        self._outer_axes, self._inner_axes = long_axes[:split], long_axes[split:]
        _, _, height, width, samples = keyframe.shaped
        if keyframe.is_tiled:
            self._segment = (1, keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth, samples)
        else:
            self._segment = (1, 1, min(keyframe.rowsperstrip or height, height), width, samples)
        self._grid = [-(-length // step) for length, step in zip(keyframe.shaped, self._segment, strict=True)]
        if self._raw is None and len(keyframe.dataoffsets) < math.prod(self._grid):
            raise damaged(f"it lists {len(keyframe.dataoffsets):,} of its {math.prod(self._grid):,} tiles or strips")

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The extent of one tile or strip along each axis; None if any part can be read by itself."""
        if self._raw is not None or self._is_raw(self.keyframe):
            return None
        chunks = [1] * len(self.shape)
        for axis, page_axis in zip(self._inner_axes, self._page_axes, strict=True):
            chunks[axis] = self._segment[page_axis]
        return tuple(chunks)

    def read(self, key: Box) -> np.ndarray:
        if self._raw is not None:
            return self._raw.read(key)
        page_key = [slice(0, 1)] * 5
        for axis, page_axis in zip(self._inner_axes, self._page_axes, strict=True):
            page_key[page_axis] = key[axis]
        numbers = flat_indices(key, self.shape, self._outer_axes)
        block = np.empty((len(numbers), *box_shape(tuple(page_key))), self.dtype)
        for number, out in zip(numbers, block, strict=True):
            self._read_page(number, tuple(page_key), out)
        return block.reshape(box_shape(key))

    def _is_raw(self, page: Any) -> bool:
        return len(page.dataoffsets) == 1 and self.keyframe.is_final and page.databytecounts[0] > 0

    def _read_page(self, number: int, key: Box, out: np.ndarray) -> None:
        with self.keyframe.parent.filehandle.lock:
            page = self.pages[number]
            if page is None:
                raise SafError(f"plane {number + 1} is missing; copy the whole file, and all others of its set")
            decode = page.keyframe.decode
        if self._is_raw(page):
            out[...] = RawArray(_path(page), page.dataoffsets[0], self.keyframe.shaped, self._stored_dtype).read(key)
            return
        with _path(page).open("rb") as file:
            for tile in cut(self.keyframe.shaped, self._segment, key):
                cell = [part.start // step for part, step in zip(tile, self._segment, strict=True)]
                index = int(np.ravel_multi_index(cell, self._grid))
                in_tile, target = overlap(tile, key)
                offset, count = page.dataoffsets[index], page.databytecounts[index]
                if not (offset and count):
                    # Sparse files leave out the tiles that hold only nodata.
                    out[target] = page_nodata(self.keyframe) or 0
                    continue
                file.seek(offset)
                data = file.read(count)
                if len(data) < count:
                    raise damaged("it ends within the pixels")
                if self.keyframe.compression == COMPRESSION.LERC:
                    segment = self._decode_lerc(data)
                else:
                    segment, _, _ = decode(data, index, jpegtables=page.jpegtables, jpegheader=page.keyframe.jpegheader)
                out[target] = segment[None][in_tile]

    def _decode_lerc(self, data: bytes) -> np.ndarray:
        """LERC keeps NaN, and an alpha of 0 and 255, as a mask, which tifffile drops."""
        import imagecodecs

        values, valid = imagecodecs.lerc_decode(data, masks=True)
        width, samples = self._segment[-2:]
        if valid is not None and valid.ndim == 3:  # a mask for each band, and the bands come first
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values = values.reshape(1, len(values), width, -1)
        valid = np.ones((*values.shape[:-1], 1), bool) if valid is None else valid.reshape(*values.shape[:-1], -1)
        if values.shape[-1] == samples - 1:
            return np.concatenate([values, valid * values.dtype.type(255)], axis=-1)
        return np.where(valid, values, values.dtype.type(np.nan)) if values.dtype.kind == "f" else values


def _path(page: Any) -> Path:
    # The planes of an OME-TIFF may lie in other files.
    return Path(page.parent.filehandle.path)
