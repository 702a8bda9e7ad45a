"""Zarr stores in local directories: bare arrays, xarray's datasets, and OME-Zarr with its pyramids.

Results are written chunk by chunk, in the conventions of their source.
"""

import asyncio
import base64
import math
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import zarr

from saf_cli.errors import SafError
from saf_cli.files.atomic import write_piece
from saf_cli.io.formats.arrays import Read, is_rgb_array
from saf_cli.io.images.axes import Layout, cut, fit_axes, guess_axes, named_axes
from saf_cli.io.images.calibration import (
    UNREAD_CRS,
    Calibration,
    calibration_from_affine,
    length_symbol,
    parse_time_step,
    ratio,
    stated_sizes,
    unit_name,
)
from saf_cli.io.images.colour import Encoding, View, declared_nodata
from saf_cli.io.images.frames import array_frames, chunked
from saf_cli.io.images.raster import SOFTWARE, Raster
from saf_cli.io.images.source import Source, Storage
from saf_cli.measure.geometry import DEGREE
from saf_cli.picture import Box

# Attributes that name other arrays of the group, and those that say what the values mean.
_REFERENCES = ("coordinates", "grid_mapping", "bounds")
_MEANINGS = ("scale_factor", "add_offset", "units", "long_name", "standard_name")

_RGB_COLOURS = ["FF0000", "00FF00", "0000FF"]
_TYPES = {"t": "time", "c": "channel"}

_CHUNK_BYTES = 16 * 2**20

Fill = Callable[[Any, Read], None]
"""Writes a new array, from what gives any part of its values."""


def _dimension_names(array: Any) -> list[str]:
    return list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def _naming_options(names: list[str], zarr_format: int, attributes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `create_array` that name its dimensions, with its attributes."""
    if zarr_format == 3:
        return {"dimension_names": names, "attributes": attributes}
    return {"attributes": attributes | {"_ARRAY_DIMENSIONS": names}}


def _referenced(node: Any) -> list[str]:
    return [name for key in _REFERENCES for name in str(node.attrs.get(key, "")).split()]


def _nodata_of(array: Any, in_dataset: bool) -> float | None:
    """In format 2, xarray keeps `_FillValue` as the array's own fill value. In format 3 it encodes a float as text."""
    attributes, fill = dict(array.attrs), array.metadata.fill_value
    if in_dataset and array.metadata.zarr_format == 2:
        attributes.setdefault("_FillValue", fill)
    if isinstance(text := attributes.get("_FillValue"), str) and len(text) == 12 and text.endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(text), "<f8")
    return declared_nodata(attributes, fill, np.dtype(array.dtype))


class Dataset:
    """An image of xarray's. `coordinates` are the arrays of the group at `path` that belong to its `array`."""

    def __init__(self, path: Path, array: Any, coordinates: dict[str, Any]) -> None:
        self.path, self.array, self.coordinates = path, array, coordinates
        self.dimensions = _dimension_names(array)
        mapping = coordinates.get(array.attrs.get("grid_mapping", "spatial_ref"))
        self.crs = None if mapping is None else mapping.attrs.get("crs_wkt") or mapping.attrs.get("spatial_ref")

    @classmethod
    def around(cls, path: Path, array: Any) -> Self | None:
        """None unless the array at `path` has named dimensions and lies in a group."""
        folder, dimensions = path.absolute().parent, _dimension_names(array)
        if not (dimensions and all(dimensions)) or not any((folder / n).is_file() for n in ("zarr.json", ".zgroup")):
            return None
        group = _open(folder)
        if _ome_attributes(group):
            return None
        arrays = dict(group.arrays())
        names = [name for name in (*dimensions, *_referenced(array), *_referenced(group)) if name in arrays]
        names += [name for own in names for name in _referenced(arrays[own]) if name in arrays]
        return cls(folder, array, {name: arrays[name] for name in names if name != path.name})

    def channel_names(self, letters: str) -> tuple[str, ...]:
        names = self.coordinates.get(self.dimensions[letters.index("C")]) if letters.count("C") == 1 else None
        return tuple(map(str, names[:])) if names is not None and np.dtype(names.dtype).kind in "OUT" else ()

    def calibration(self, layout: Layout) -> Calibration:
        """The pixel's size and position, if the coordinates are evenly spaced."""
        affine, units = np.eye(3, 4), []
        for column, letter in enumerate(layout.spatial_axes[::-1]):
            coordinate = self.coordinates.get(self.dimensions[layout.axes.index(letter)])
            if coordinate is None or np.dtype(coordinate.dtype).kind not in "iuf" or coordinate.size < 2:
                return Calibration()
            name = str(coordinate.attrs.get("units", ""))
            units.append(DEGREE if name.startswith(DEGREE) else length_symbol(name))
            values = coordinate[:].astype(float) * ratio(units[-1], units[0])
            step = (values[-1] - values[0]) / (len(values) - 1)
            if not step or not np.allclose(np.diff(values), step, rtol=0.01, atol=0):
                return Calibration()
            affine[column, column], affine[column, 3] = step, values[0]
        if len({unit in (None, DEGREE) and str(unit) for unit in units}) > 1:  # such as degrees and a depth in metres
            return Calibration()
        placed = calibration_from_affine("coordinates", affine, units[0], layout.spatial_axes)
        if self.crs and (units[-1] or not name):  # a satellite's scanning angles are not the CRS's metres
            try:
                from saf_cli.io.images.crs import with_crs
            except ImportError:
                placed = replace(placed, note=UNREAD_CRS)
            else:
                placed = with_crs(placed, self.crs, layout.spatial(layout.shape))
        return replace(placed, shape_windows=False)

    def copy_coordinates(self, group: Any, path: Path, dropped: set[str], picked: dict[str, int]) -> dict[str, Any]:
        """Into the group at `path`, less the `dropped` dimensions and with one index along the `picked` ones.

        Returns the attributes by which an array refers to them.
        """
        kept = {name: array for name, array in self.coordinates.items() if not dropped & set(_dimension_names(array))}
        for name, array in kept.items():
            names = _dimension_names(array)
            if picked.keys() & set(names):
                key = tuple(slice(picked[own], picked[own] + 1) if own in picked else slice(None) for own in names)
                options = _naming_options(names, array.metadata.zarr_format, dict(array.attrs))
                group.create_array(name, data=array[key], fill_value=array.metadata.fill_value, **options)
            else:
                shutil.copytree(self.path / name, path / name, copy_function=shutil.copyfile)
        bounds = {array.attrs.get("bounds") for array in kept.values()}
        further = " ".join(name for name in kept if name not in (*self.dimensions, *bounds))
        mapping = {key: value for key, value in self.array.attrs.items() if key == "grid_mapping" and value in kept}
        return {**mapping, **({"coordinates": further} if further else {})}

    def value_attributes(self, nodata: float | None) -> dict[str, Any]:
        """The attributes that say what the values mean, for an output in the image's own units."""
        attributes = {key: value for key, value in self.array.attrs.items() if key in _MEANINGS}
        if nodata is not None and self.array.metadata.zarr_format == 3:
            as_text = base64.b64encode(np.array(nodata, "<f8").tobytes()).decode()
            attributes["_FillValue"] = as_text if np.dtype(self.array.dtype).kind == "f" else nodata
        return attributes


class _ScaleLevel(NamedTuple):
    shape: tuple[int, ...]
    scale: np.ndarray
    translation: np.ndarray


def _ome_section(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def _ome_attributes(node: Any) -> dict[str, Any]:
    """Empty for anything but an OME-Zarr image."""
    attributes = _ome_section(node)
    return attributes if isinstance(node, zarr.Group) and "multiscales" in attributes else {}


class Multiscale:
    """An OME-Zarr image. `array` is its finest level, and `omero` has each channel's name and colour."""

    def __init__(self, group: Any) -> None:
        ome = _ome_attributes(group)
        multiscale = ome["multiscales"][0]
        finest = multiscale["datasets"][0]
        if "coordinateSystems" in multiscale:
            raise SafError(
                f"OME-Zarr {ome.get('version', '0.6')}, with its coordinate systems, is not supported; save it as "
                f"version 0.5, or give its folder {finest['path']} with --pixel-size"
            )
        self.array = array = group[finest["path"]]
        # Before version 0.4 the axes were bare names, and before 0.3 always these five.
        axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
        self.axes = [{**axis, "type": axis.get("type") or _TYPES.get(axis["name"], "space")} for axis in axes]
        self.dimensions = [axis["type"] if axis["type"] in _TYPES.values() else axis["name"] for axis in self.axes]
        self.omero = ome.get("omero", {}).get("channels", ())
        shared = multiscale.get("coordinateTransformations", [])
        self.is_scaled = bool(shared or finest.get("coordinateTransformations"))
        self.levels = []
        for dataset in multiscale["datasets"]:
            if (level := group.get(dataset["path"])) is None:  # coarse levels are sometimes left out of a copy
                continue
            steps = dataset.get("coordinateTransformations") or [{"scale": np.divide(array.shape, level.shape)}]
            scale, start = np.ones(array.ndim), np.zeros(array.ndim)
            for step in (*steps, *shared):
                if "path" in step:  # its numbers are an array of the group
                    step = {step["type"]: group[step["path"]][:]}
                scale, start = scale * step.get("scale", 1), start * step.get("scale", 1) + step.get("translation", 0)
            self.levels.append(_ScaleLevel(level.shape, scale, start))

    def calibration(self, letters: str) -> Calibration:
        if not self.is_scaled:
            return Calibration()
        _, scale, start = self.levels[0]
        places = {axis: place for place, axis in enumerate(letters) if axis in "ZYX"}
        found = stated_sizes("OME-Zarr", {axis: (scale[i], self.axes[i].get("unit")) for axis, i in places.items()})
        origin = {axis: float(start[places[axis]] * size / scale[places[axis]]) for axis, size in found.sizes.items()}
        return replace(found, origin=origin)

    def time_step(self, letters: str) -> tuple[float, str] | None:
        place = letters.find("T")
        return parse_time_step(self.levels[0].scale[place], self.axes[place].get("unit")) if place >= 0 else None


@dataclass(frozen=True)
class ZarrStorage(Storage):
    """Zarr's version, and what the store says about the image, as OME-Zarr or as xarray does. A bare array has
    neither."""

    zarr_format: Literal[2, 3]
    multiscale: Multiscale | None
    dataset: Dataset | None


def open_zarr(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    images = _images(_open(path))
    if len(images) != 1:
        listing = f" ({', '.join(node.path for node in images[:5])})" if images else ""
        example = f", such as {path / images[0].path}" if images else ""
        raise SafError(f"this Zarr group holds {len(images)} images{listing}; give the path of one image{example}")
    (node,) = images
    multiscale = Multiscale(node) if _ome_attributes(node) else None
    array = multiscale.array if multiscale else node
    dataset = None if multiscale else Dataset.around(path / node.path, array)
    names = multiscale.dimensions if multiscale else _dimension_names(array)
    letters = fit_axes(axes, array.shape) if axes else named_axes(names, array.ndim) or guess_axes(array.shape)
    layout = Layout(letters, array.shape)
    storage = ZarrStorage(layout, array.metadata.zarr_format, multiscale, dataset)
    source = Source(path, [], "zarr", _nodata_of(array, dataset is not None), storage=storage)
    colour, calibration = is_rgb_array(layout), Calibration()
    if multiscale:
        colour = layout.length("C") == 3 and [str(one.get("color")).upper() for one in multiscale.omero] == _RGB_COLOURS
        calibration, source.time_step = multiscale.calibration(letters), multiscale.time_step(letters)
        source.channel_names = tuple(str(channel.get("label", "")) for channel in multiscale.omero)
    elif dataset:
        calibration = replace(dataset.calibration(layout), crs=dataset.crs)
        source.channel_names = dataset.channel_names(letters)
    encoding = Encoding("rgb" if colour else "plain", nodata=source.nodata)
    size = math.prod(array.chunks) * array.dtype.itemsize
    frames = array_frames(layout, array.dtype, array.__getitem__, encoding, calibration)
    source.frames = chunked(frames, layout.spatial(array.chunks), size, resources)
    return source


def images_of_collection(path: Path) -> list[Path]:
    """The OME-Zarr images of a plate, a well or a set of series, if there are several."""
    images = _images(_open(path))
    return [path / node.path for node in images] if len(images) > 1 and all(map(_ome_attributes, images)) else []


def _open(path: Path) -> Any:
    return zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")


def _images(node: Any) -> list[Any]:
    """The arrays and OME-Zarr images that `node` is or holds."""
    if not isinstance(node, zarr.Group) or _ome_attributes(node):
        return [node]
    members = dict(node.members())
    # Coordinates, and the "OME" group of bioformats2raw, are not images.
    others = {"OME", *(name for item in (node, *members.values()) for name in _referenced(item))}
    names = sorted((name for name in members if name not in others), key=lambda name: (name.zfill(9), name))
    found = [image for name in names if getattr(members[name], "ndim", 2) >= 2 for image in _images(members[name])]
    # A plate may hold tables beside its images.
    is_collection = {"plate", "well", "bioformats2raw.layout"} & set(_ome_section(node))
    return list(filter(_ome_attributes, found)) if is_collection else found


class _SharedStore(zarr.storage.LocalStore):
    """Holds only whole files, even if a writer is killed or two write the same chunk. Zarr's own would keep remains."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(write_piece, self.root / key, value.to_bytes(), self.root.parent)


def save_zarr(path: Path, raster: Raster, mapper: Callable[..., Iterable[None]]) -> None:
    def fill(array: Any, block: Read) -> None:
        for _ in mapper(partial(_write_chunk, array, block), cut(array.shape, array.chunks)):
            pass

    storage, store = raster.source.storage, _SharedStore(path)
    assert isinstance(storage, ZarrStorage)
    if not (storage.multiscale or storage.dataset):
        lengths = dict(zip(raster.axes, raster.shapes[0], strict=True), T=len(raster.frames), C=raster.channels)
        axes = "".join(axis for axis in "TZYXC" if axis in raster.axes or lengths.get(axis, 1) > 1)
        layout = Layout(axes, tuple(lengths[axis] for axis in axes))
        options = _array_options(raster, layout, list(axes.lower()), storage.zarr_format)
        fill(zarr.create_array(store, zarr_format=storage.zarr_format, **options), partial(raster.block, layout))
        return
    layout = raster.layout_like(storage.layout)
    assert layout.length("C") == raster.channels, "an output with several channels needs a channel axis"
    if storage.multiscale:
        _save_pyramid(store, raster, storage.multiscale, layout, storage.zarr_format, fill)
    elif storage.dataset:
        _save_dataset(store, raster, storage.dataset, layout, storage, fill)


def _save_pyramid(store: Any, raster: Raster, image: Multiscale, layout: Layout, zarr_format: Any, fill: Fill) -> None:
    """OME-Zarr with the image's axes and levels. Labels need those to be valid in the image's labels/ folder."""
    attributes = {"software": SOFTWARE, **_ome_description(image, raster, layout, zarr_format)}
    group = zarr.create_group(store, zarr_format=zarr_format, attributes=attributes)
    names, finer = [axis["name"] for axis in image.axes], None
    for index, level in enumerate(image.levels):
        lengths = zip(layout.axes, level.shape, layout.shape, strict=True)
        shape = tuple(of_level if axis in "ZYX" else own for axis, of_level, own in lengths)
        array = group.create_array(str(index), **_array_options(raster, Layout(layout.axes, shape), names, zarr_format))
        fill(array, partial(raster.block, layout) if finer is None else partial(_nearest, finer, shape))
        finer = array


def _ome_description(multiscale: Multiscale, raster: Raster, layout: Layout, zarr_format: int) -> dict[str, Any]:
    """The OME-Zarr description of an output: version 0.5 for Zarr format 3, and 0.4 for format 2."""
    axes, factors, shifts = _changes(multiscale, raster, layout)
    datasets = []
    for index, (_, scale, start) in enumerate(multiscale.levels):
        steps = {"scale": scale * factors, "translation": start * factors + shifts}
        listed = [{"type": kind, kind: values.tolist()} for kind, values in steps.items()]
        datasets.append({"path": str(index), "coordinateTransformations": listed})
    version = {"version": "0.4"} if zarr_format == 2 else {}
    ome: dict[str, Any] = {"multiscales": [{"name": "", "axes": axes, "datasets": datasets, **version}]}
    if raster.shows_channels and len(multiscale.omero) == raster.channels:
        peak = raster.source.frames[0].peak or 1
        required = {"color": "FFFFFF", "window": {"min": 0, "max": peak, "start": 0, "end": peak}}
        ome["omero"] = {"channels": [required | channel for channel in multiscale.omero]}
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


def _nearest(finer: Any, shape: tuple[int, ...], key: Box) -> np.ndarray:
    """A part of a coarser level, from the nearest pixels of the finer one. Averaging would invent labels."""
    spans = zip(key, finer.shape, shape, strict=True)
    indices = [(2 * np.arange(part.start, part.stop) + 1) * fine // (2 * coarse) for part, fine, coarse in spans]
    block = finer[tuple(slice(int(own[0]), int(own[-1]) + 1) for own in indices)]
    return block[np.ix_(*(own - own[0] for own in indices))]


def _save_dataset(store: Any, raster: Raster, dataset: Dataset, full: Layout, storage: ZarrStorage, fill: Fill) -> None:
    """A group with the image's coordinates and one array, "labels" or "values"."""
    source, stored, zarr_format = raster.source, storage.layout, storage.zarr_format
    kept = [i for i, axis in enumerate(full.axes) if axis != "C" or raster.shows_channels or full.shape[i] > 1]
    layout = Layout("".join(full.axes[place] for place in kept), tuple(full.shape[place] for place in kept))
    names, picked = [dataset.dimensions[place] for place in kept], {}
    if source.picked_frame:
        times = stored.places("T")
        cell = np.unravel_index(source.picked_frame - 1, [stored.shape[place] for place in times]) if times else ()
        picked = {dataset.dimensions[place]: int(index) for place, index in zip(times, cell, strict=True)}
    group = zarr.create_group(store, zarr_format=zarr_format, attributes={"software": SOFTWARE})
    attributes = dataset.copy_coordinates(group, store.root, set(dataset.dimensions) - set(names), picked)
    # With a fill value, xarray would turn ids into floats.
    nodata = None if raster.holds_ids else raster.nodata
    attributes |= dataset.value_attributes(nodata) if raster.shows_channels else {}
    options = _array_options(raster, layout, names, zarr_format, attributes)
    if zarr_format == 2:
        options |= {"fill_value": nodata, "config": {"write_empty_chunks": True}}
    name = "labels" if raster.holds_ids and not raster.graded else "values"
    fill(group.create_array(name, **options), partial(raster.block, layout))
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
        **_naming_options(names, zarr_format, attributes),
        **({"chunk_key_encoding": {"name": "v2", "separator": "/"}} if zarr_format == 2 else {}),
    }


def _write_chunk(array: Any, block: Read, key: Box) -> None:
    array[key] = block(key)
