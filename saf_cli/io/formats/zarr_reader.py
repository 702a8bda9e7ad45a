"""Zarr arrays and OME-Zarr images in local directories, in Zarr formats 2 and 3."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from saf_cli.errors import SafError
from saf_cli.io.axes import Layout, fit_axes, guess_axes
from saf_cli.io.colour import Encoding
from saf_cli.io.formats.npy import is_rgb_array
from saf_cli.io.frames import array_frames, chunked
from saf_cli.io.source import Calibration, Source
from saf_cli.io.units import calibration_in_one_unit

RGB_COLOURS = ["FF0000", "00FF00", "0000FF"]
_LETTERS = {
    name: letter
    for letter, names in {
        "T": ("t", "time", "frame"),
        "C": ("c", "s", "channel", "channels", "band", "bands", "rgb", "wavelength"),
        "Z": ("z", "depth"),
        "Y": ("y", "row", "height", "lat", "latitude"),
        "X": ("x", "col", "column", "width", "lon", "longitude"),
    }.items()
    for name in names
}


def open_zarr(path: Path, axes: str | None, resources: ExitStack) -> Source:
    node = _find_image(zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r"))
    ome = _ome_attributes(node)
    if ome:
        multiscale = ome["multiscales"][0]
        array = node[multiscale["datasets"][0]["path"]]
        # Before version 0.4 the axes were bare names, and before 0.3 always these five.
        described = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
        names = [axis["type"] if axis.get("type") in ("time", "channel") else axis["name"] for axis in described]
    else:
        array = node
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    letters = fit_axes(axes, array.shape) if axes else _named_axes(names, array.ndim) or guess_axes(array.shape)
    layout = Layout(letters, array.shape)
    channels = ome.get("omero", {}).get("channels", ())
    if ome:
        colours = [str(channel.get("color")).upper() for channel in channels]
        colour = colours == RGB_COLOURS and layout.length("C") == 3
        calibration = _calibration(multiscale, described, letters)
    else:
        colour, calibration = is_rgb_array(layout), Calibration()
    nodata = _nodata(array)
    encoding = Encoding("rgb" if colour else "plain", nodata=nodata)
    size = math.prod(array.chunks) * array.dtype.itemsize
    frames = [
        chunked(frame, layout.spatial(array.chunks), size, resources)
        for frame in array_frames(layout, array.dtype, array.__getitem__, encoding, calibration)
    ]
    labels = tuple(str(channel.get("label", "")) for channel in channels)
    return Source(path, frames, "zarr", nodata, labels, ome_zarr=bool(ome), zarr_format=array.metadata.zarr_format)


def _ome_attributes(node: Any) -> dict[str, Any]:
    attributes = dict(node.attrs.get("ome", node.attrs))
    return attributes if isinstance(node, zarr.Group) and "multiscales" in attributes else {}


def _find_image(node: Any) -> Any:
    """The array or OME-Zarr image that `node` is, or the only one that it holds."""
    while isinstance(node, zarr.Group) and not _ome_attributes(node):
        # Coordinate vectors and the "OME" group of bioformats2raw are not images.
        members = {name: item for name, item in node.members() if name != "OME" and getattr(item, "ndim", 2) >= 2}
        if len(members) != 1:
            listing = f" ({', '.join(sorted(members)[:5])})" if members else ""
            raise SafError(f"this Zarr group holds {len(members)} images{listing}; give the path of one image")
        (node,) = members.values()
    return node


def _named_axes(names: Any, count: int) -> str | None:
    axes = "".join(_LETTERS.get(str(name).lower(), "") for name in names)
    return axes if len(axes) == count and axes.count("Y") == axes.count("X") == 1 and axes.count("Z") <= 1 else None


def _calibration(multiscale: dict[str, Any], described: list[dict[str, Any]], axes: str) -> Calibration:
    steps = [
        *multiscale["datasets"][0].get("coordinateTransformations", ()),
        *multiscale.get("coordinateTransformations", ()),
    ]
    if not steps:
        return Calibration()
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in steps:
        scale, origin = scale * step.get("scale", 1), origin * step.get("scale", 1) + step.get("translation", 0)
    places = {axis: place for place, axis in enumerate(axes) if axis in "ZYX"}
    calibration = calibration_in_one_unit({axis: (scale[i], described[i].get("unit")) for axis, i in places.items()})
    start = {axis: float(origin[places[axis]] * size / scale[places[axis]]) for axis, size in calibration.sizes.items()}
    return replace(calibration, origin=start)


def _nodata(array: Any) -> float | None:
    # Zarr's own fill value only says what unwritten chunks hold, and is 0 unless someone chose another.
    value = array.attrs.get("nodata", array.attrs.get("_FillValue"))
    return value if isinstance(value, int | float) else None
