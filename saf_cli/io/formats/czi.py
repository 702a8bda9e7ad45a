"""Zeiss CZI, through czifile. A scene is put together from the subblocks that a box touches.

Python 3.11 has only czifile's release of 2019, whose interface differs. `_block` serves both.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.formats.arrays import Array, Scenes, require_decodable, scene_names
from saf_cli.io.images.axes import box_shape, overlap
from saf_cli.picture import Box

# Blocks, views, illuminations, rotations and phases are frames, like times.
_DIMENSIONS, _AXES = "BVIRHTCZYX", "TTTTTTCZYXS"
_ZSTD = (5, 6)
_OLD_COMPRESSIONS = (0, 1, 4, *_ZSTD)  # none, JPEG and JPEG XR
_UNEVEN = "some channels lack planes or tiles, and are 0 there; leave them out with --channels"
_SPLIT_BYTES = b"\x03\x01\x01"  # before Zstandard data in which all low bytes precede all high ones


class _Subblock(NamedTuple):
    """One tile of one plane. `start` and `shape` follow `_AXES`."""

    scene: int
    tile: int
    start: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    decode: Callable[[], np.ndarray]


def scenes_of(path: Path, axes: str | None, resources: ExitStack) -> Scenes:
    file = czifile.CziFile(resources.enter_context(path.open("rb")))
    if file.header.file_part or any(entry.file_part for entry in file.subblock_directory):
        raise SafError("it is spread over several files, which saf does not read; save it as one file in ZEN")
    # The others are the coarser levels of a pyramid.
    entries = [entry for entry in file.subblock_directory if entry.shape == entry.stored_shape]
    if file.subblock_directory and not entries:
        raise NotImplementedError("CZI that is stored at another resolution, as from PALM or fast Airyscan")
    by_scene = defaultdict(list)
    for block in sorted((_block(file, entry) for entry in entries), key=lambda block: (block.scene, block.tile)):
        by_scene[block.scene].append(block)
    metadata = ElementTree.fromstring(file.metadata() or "<none/>")
    stated = {scene.get("Index"): scene.get("Name") for scene in metadata.iterfind(".//Dimensions/S/Scenes/Scene")}
    names = scene_names([stated.get(str(index)) for index in by_scene])
    return {name: partial(_array, blocks, metadata) for name, blocks in zip(names, by_scene.values(), strict=True)}


def _block(file: Any, entry: Any) -> _Subblock:
    is_old = hasattr(entry, "data_segment")
    letters = entry.axes[:-1] if is_old else entry.dims[:-1]
    starts, lengths = dict(zip(letters, entry.start, strict=False)), dict(zip(letters, entry.shape, strict=False))
    start = (*(starts.get(letter, 0) for letter in _DIMENSIONS), 0)
    shape = (*(lengths.get(letter, 1) for letter in _DIMENSIONS), entry.shape[-1])
    if "F" in str(entry.dtype):
        raise NotImplementedError("CZI with complex values")
    dtype = np.dtype(entry.dtype).base

    def decode() -> np.ndarray:
        require_decodable(np.prod(shape, dtype=float) * dtype.itemsize)
        values = _decode_old(entry, dtype) if is_old else entry.read_segment_data(file).data()
        return values.reshape(*shape[:-1], -1)

    scene = starts.get("S", 0) if is_old else max(entry.scene_index, 0)
    return _Subblock(scene, entry.mosaic_index or 0, start, shape, dtype, decode)


def _decode_old(entry: Any, dtype: np.dtype) -> np.ndarray:
    """The old release lacks Zstandard, with which ZEN now compresses."""
    if entry.compression not in _OLD_COMPRESSIONS:
        raise NotImplementedError(f"CZI with compression {entry.compression}")
    if entry.compression not in _ZSTD:
        values = entry.data_segment().data()
        # It swaps red and blue even where the decoder has done so.
        return values[..., ::-1] if entry.compression == 1 else values
    packed = entry.data_segment().data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD[1] else b""
    size = int(np.prod(entry.shape)) * dtype.itemsize
    data = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :], out=size), np.uint8)
    data = data.reshape(2, -1).T.ravel() if header == _SPLIT_BYTES and dtype.itemsize == 2 else data
    return data.view(dtype).reshape(entry.shape)[..., 2::-1]


def _array(blocks: list[_Subblock], metadata: ElementTree.Element) -> Array:
    if len({block.shape[-1] for block in blocks}) > 1:
        raise NotImplementedError("CZI with both colour and grey channels in one scene")
    starts, lengths = np.array([block.start for block in blocks]), np.array([block.shape for block in blocks])
    lengths[:, -1] = np.minimum(lengths[:, -1], 3)  # Zeiss ignores alpha
    corner = starts.min(axis=0)
    starts -= corner
    stops = starts + lengths
    shape, dtype = tuple(stops.max(axis=0).tolist()), np.result_type(*{block.dtype for block in blocks})

    def touched(key: Box) -> Iterator[tuple[_Subblock, Box, Box]]:
        """The subblocks in a box, each with their common part: within the box, and within the subblock."""
        meets = (starts < [part.stop for part in key]) & (stops > [part.start for part in key])
        for i in np.flatnonzero(meets.all(axis=1)).tolist():
            yield blocks[i], *overlap(key, tuple(map(slice, starts[i], stops[i])))

    def read(key: Box) -> np.ndarray:
        values = np.zeros(box_shape(key), dtype)
        for block, place, part in touched(key):
            values[place] = block.decode()[part]
        return values

    def recorded(key: Box) -> np.ndarray:
        filled = np.zeros(box_shape(key), bool)
        for _, place, _ in touched(key):
            filled[place] = True
        return filled

    steps = {
        _DIMENSIONS.index(axis): (metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "ZYX"
    }
    steps[_DIMENSIONS.index("T")] = (metadata.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    image, c = "Metadata/Information/Image", _DIMENSIONS.index("C")
    names = [channel.get("Name", "") for channel in metadata.iterfind(f"{image}/Dimensions/Channels/Channel")]
    bits = metadata.findtext(f"{image}/ComponentBitCount", "")
    is_uneven = len(set(Counter(starts[:, c]).values())) > 1
    return Array(
        "CZI",
        _AXES,
        shape,
        dtype,
        read,
        steps,
        names[corner[c] :][: shape[c]],
        bits=int(bits) if bits.isdecimal() else None,
        chunks=tuple(lengths.max(axis=0).tolist()),
        recorded=recorded,
        warning=_UNEVEN if is_uneven else None,
    )
