"""Zarr stores in local directories: finding their images, and reading one."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zarr

from saf_cli.errors import SafError
from saf_cli.io.formats.npy import is_rgb_array
from saf_cli.io.formats.zarr.dataset import Dataset, dimension_names, nodata_of, referenced
from saf_cli.io.formats.zarr.multiscale import Multiscale, ome_attributes, ome_section
from saf_cli.io.images.axes import Layout, fit_axes, guess_axes, named_axes
from saf_cli.io.images.colour import Encoding
from saf_cli.io.images.frames import array_frames, chunked
from saf_cli.io.images.source import Source
from saf_cli.io.sizes.calibration import Calibration


def open_zarr(path: Path, axes: str | None, resources: ExitStack) -> Source:
    images = _images(_open(path))
    if len(images) != 1:
        listing = f" ({', '.join(node.path for node in images[:5])})" if images else ""
        example = f", such as {path / images[0].path}" if images else ""
        raise SafError(f"this Zarr group holds {len(images)} images{listing}; give the path of one image{example}")
    (node,) = images
    multiscale = Multiscale.of(node) if ome_attributes(node) else None
    array = multiscale.array if multiscale else node
    dataset = None if multiscale else Dataset.around(path / node.path, array)
    names = multiscale.dimensions if multiscale else dimension_names(array)
    letters = fit_axes(axes, array.shape) if axes else named_axes(names, array.ndim) or guess_axes(array.shape)
    layout = Layout(letters, array.shape)
    source = Source(path, [], "zarr", nodata_of(array, dataset is not None), layout=layout)
    source.zarr_format, source.multiscale, source.dataset = array.metadata.zarr_format, multiscale, dataset
    colour, calibration = is_rgb_array(layout), Calibration()
    if multiscale:
        colour, calibration = multiscale.is_rgb and layout.length("C") == 3, multiscale.calibration(letters)
        source.channel_names, source.time_step = multiscale.channel_names, multiscale.time_step(letters)
    elif dataset:
        calibration, source.channel_names = dataset.calibration(layout), dataset.channel_names(letters)
    encoding = Encoding("rgb" if colour else "plain", nodata=source.nodata)
    size = math.prod(array.chunks) * array.dtype.itemsize
    frames = array_frames(layout, array.dtype, array.__getitem__, encoding, calibration)
    source.frames = [chunked(frame, layout.spatial(array.chunks), size, resources) for frame in frames]
    return source


def images_of_collection(path: Path) -> list[Path]:
    """The OME-Zarr images of a plate, a well or a set of series, if there are several."""
    images = _images(_open(path))
    return [path / node.path for node in images] if len(images) > 1 and all(map(ome_attributes, images)) else []


def _open(path: Path) -> Any:
    return zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")


def _images(node: Any) -> list[Any]:
    """The arrays and OME-Zarr images that `node` is or holds."""
    if not isinstance(node, zarr.Group) or ome_attributes(node):
        return [node]
    members = dict(node.members())
    # Coordinates, and the "OME" group of bioformats2raw, are not images.
    others = {"OME", *(name for item in (node, *members.values()) for name in referenced(item))}
    names = sorted((name for name in members if name not in others), key=lambda name: (name.zfill(9), name))
    found = [image for name in names if getattr(members[name], "ndim", 2) >= 2 for image in _images(members[name])]
    # A plate may hold tables beside its images.
    is_collection = {"plate", "well", "bioformats2raw.layout"} & set(ome_section(node))
    return list(filter(ome_attributes, found)) if is_collection else found
