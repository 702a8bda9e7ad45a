"""Writing Zarr chunk by chunk, in the source's conventions."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from saf_cli.files.atomic import write_piece
from saf_cli.io.formats.zarr import Dataset, Multiscale, ZarrStorage, naming_options
from saf_cli.io.images.axes import Layout, cut
from saf_cli.io.images.calibration import ratio, unit_name
from saf_cli.io.images.raster import SOFTWARE, Raster
from saf_cli.picture import Box

_CHUNK_BYTES = 16 * 2**20

Content = Iterator[tuple[Any, Callable[[Box], np.ndarray]]]
"""New arrays, each with what gives any part of its values. Each must be filled before the next is asked for."""


class _SharedStore(zarr.storage.LocalStore):
    """Holds only whole files, even if a writer is killed or two write the same chunk. Zarr's own would keep remains."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(write_piece, self.root / key, value.to_bytes(), self.root.parent)


def save_zarr(path: Path, raster: Raster, mapper: Callable[..., Iterable[None]]) -> None:
    storage, store = raster.source.storage, _SharedStore(path)
    assert isinstance(storage, ZarrStorage)
    if storage.multiscale:
        layout = _with_all_axes(raster, storage.layout)
        content = _multiscale(store, raster, storage.multiscale, layout, storage.zarr_format)
    elif storage.dataset:
        content = _dataset(store, raster, storage.dataset, storage.layout, storage.zarr_format)
    else:
        content = _bare_array(store, raster, storage.zarr_format)
    for array, block in content:
        for _ in mapper(partial(_write_chunk, array, block), cut(array.shape, array.chunks)):
            pass


def _bare_array(store: Any, raster: Raster, zarr_format: Any) -> Content:
    lengths = dict(zip(raster.axes, raster.shapes[0], strict=True), T=len(raster.frames), C=raster.channels)
    axes = "".join(axis for axis in "TZYXC" if axis in raster.axes or lengths.get(axis, 1) > 1)
    layout = Layout(axes, tuple(lengths[axis] for axis in axes))
    options = _array_options(raster, layout, list(axes.lower()), zarr_format)
    yield zarr.create_array(store, zarr_format=zarr_format, **options), partial(raster.block, layout)


def _with_all_axes(raster: Raster, stored: Layout) -> Layout:
    layout = raster.layout_like(stored)
    assert layout.length("C") == raster.channels, "an output with several channels needs a channel axis"
    return layout


def _multiscale(store: Any, raster: Raster, multiscale: Multiscale, layout: Layout, zarr_format: Any) -> Content:
    """OME-Zarr with the image's axes and levels. Labels need those to be valid in the image's labels/ folder."""
    attributes = {"software": SOFTWARE, **_ome_attributes(multiscale, raster, layout, zarr_format)}
    group = zarr.create_group(store, zarr_format=zarr_format, attributes=attributes)
    names, finer = [axis["name"] for axis in multiscale.axes], None
    for index, shape in enumerate(multiscale.level_shapes(layout)):
        array = group.create_array(str(index), **_array_options(raster, Layout(layout.axes, shape), names, zarr_format))
        yield array, partial(raster.block, layout) if finer is None else partial(_nearest, finer, shape)
        finer = array


def _ome_attributes(multiscale: Multiscale, raster: Raster, layout: Layout, zarr_format: int) -> dict[str, Any]:
    """The OME-Zarr description of an output: version 0.5 for Zarr format 3, and 0.4 for format 2."""
    axes, factors, shifts = _changes(multiscale, raster, layout)
    datasets = []
    for index, (_, scale, start) in enumerate(multiscale.levels):
        steps = {"scale": scale * factors, "translation": start * factors + shifts}
        listed = [{"type": kind, kind: values.tolist()} for kind, values in steps.items()]
        datasets.append({"path": str(index), "coordinateTransformations": listed})
    version = {"version": "0.4"} if zarr_format == 2 else {}
    ome: dict[str, Any] = {"multiscales": [{"name": "", "axes": axes, "datasets": datasets, **version}]}
    if raster.shows_channels and len(multiscale.omero.get("channels", ())) == raster.channels:
        ome["omero"] = {"channels": [_channel_defaults(raster) | channel for channel in multiscale.omero["channels"]]}
    if raster.holds_ids and not raster.graded:
        ome["image-label"] = dict(version)
    if raster.palette is not None:
        rows = enumerate(raster.palette.tolist())
        ome["image-label"]["colors"] = [{"label-value": i, "rgba": [*row, 255]} for i, row in rows if i]
    return ome if zarr_format == 2 else {"ome": {"version": "0.5", **ome}}


def _changes(multiscale: Multiscale, raster: Raster, layout: Layout) -> tuple[list[dict], np.ndarray, np.ndarray]:
    """The output's axes, and the factor and the shift by which --pixel-size and --frame change each."""
    source, axes = raster.source, [dict(axis) for axis in multiscale.axes]
    factors, shifts = np.ones(len(axes)), np.zeros(len(axes))
    _, scale, start = multiscale.levels[0]
    given, own = source.frames[0].calibration, multiscale.calibration(layout.axes)
    for place, letter in enumerate(layout.axes):
        if letter in given.sizes and given != own:
            factors[place] = given.sizes[letter] / (scale[place] or 1)
            shifts[place] = own.origin.get(letter, 0) * ratio(own.unit, given.unit) - start[place] * factors[place]
            axes[place]["unit"] = unit_name(str(given.unit))
        elif letter == "T" and source.picked_frame and layout.axes.count("T") == 1:
            shifts[place] = scale[place] * (source.picked_frame - 1)
    return axes, factors, shifts


def _channel_defaults(raster: Raster) -> dict[str, Any]:
    """What the specification requires of a channel."""
    peak = raster.source.frames[0].peak or 1
    return {"color": "FFFFFF", "window": {"min": 0, "max": peak, "start": 0, "end": peak}}


def _nearest(finer: Any, shape: tuple[int, ...], key: Box) -> np.ndarray:
    """A part of a coarser level, from the nearest pixels of the finer one. Averaging would invent labels."""
    spans = zip(key, finer.shape, shape, strict=True)
    indices = [(2 * np.arange(part.start, part.stop) + 1) * fine // (2 * coarse) for part, fine, coarse in spans]
    block = finer[tuple(slice(int(own[0]), int(own[-1]) + 1) for own in indices)]
    return block[np.ix_(*(own - own[0] for own in indices))]


def _dataset(store: Any, raster: Raster, dataset: Dataset, stored: Layout, zarr_format: Any) -> Content:
    """A group with the image's coordinates and one array, "labels" or "values"."""
    full, source = _with_all_axes(raster, stored), raster.source
    kept = [
        place for place, axis in enumerate(full.axes) if axis != "C" or raster.shows_channels or full.shape[place] > 1
    ]
    layout = Layout("".join(full.axes[place] for place in kept), tuple(full.shape[place] for place in kept))
    names, picked = [dataset.dimensions[place] for place in kept], {}
    if source.picked_frame:
        times = [place for place, axis in enumerate(stored.axes) if axis == "T"]
        cell = np.unravel_index(source.picked_frame - 1, [stored.shape[place] for place in times]) if times else ()
        picked = {dataset.dimensions[place]: int(index) for place, index in zip(times, cell, strict=True)}
    group = zarr.create_group(store, zarr_format=zarr_format, attributes={"software": SOFTWARE})
    attributes = dataset.copy_coordinates(group, store.root, set(dataset.dimensions) - set(names), picked)
    # With a fill value, xarray would turn ids into floats.
    fill = None if raster.holds_ids else raster.nodata
    attributes |= dataset.value_attributes(fill) if raster.shows_channels else {}
    options = _array_options(raster, layout, names, zarr_format, attributes)
    if zarr_format == 2:
        options |= {"fill_value": fill, "config": {"write_empty_chunks": True}}
    name = "labels" if raster.holds_ids and not raster.graded else "values"
    yield group.create_array(name, **options), partial(raster.block, layout)
    zarr.consolidate_metadata(store)


def _array_options(
    raster: Raster, layout: Layout, names: list[str], zarr_format: int, attributes: dict[str, Any] | None = None
) -> dict[str, Any]:
    ndim = len(raster.axes)
    side = 512 if ndim == 2 else 64
    while side**ndim * raster.channels * raster.dtype.itemsize > _CHUNK_BYTES:
        side //= 2
    sides = {"T": 1, "C": raster.channels}
    attributes = {"software": SOFTWARE, **(attributes or {})}
    if raster.nodata is not None and math.isfinite(raster.nodata):
        attributes["nodata"] = raster.nodata
    return {
        "shape": layout.shape,
        "chunks": tuple(min(sides.get(axis, side), n) for axis, n in zip(layout.axes, layout.shape, strict=True)),
        "dtype": raster.dtype,
        "fill_value": 0,
        **naming_options(names, zarr_format, attributes),
        **({"chunk_key_encoding": {"name": "v2", "separator": "/"}} if zarr_format == 2 else {}),
    }


def _write_chunk(array: Any, block: Callable[[Box], np.ndarray], key: Box) -> None:
    array[key] = block(key)
