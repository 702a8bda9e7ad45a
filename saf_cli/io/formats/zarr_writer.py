"""Writing Zarr chunk by chunk: OME-Zarr for an OME-Zarr source, and otherwise a bare array."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from saf_cli.io.formats.zarr_reader import RGB_COLOURS
from saf_cli.io.raster import SOFTWARE, Raster
from saf_cli.io.units import unit_name

_CHUNK_BYTES = 16 * 2**20


def save_zarr(path: Path, raster: Raster) -> None:
    source, shape = raster.source, raster.shapes[0]
    time, channel = "T" * (len(raster.frames) > 1), "C" * (raster.channels > 1)
    axes = time + channel + raster.axes if source.ome_zarr else time + raster.axes + channel
    lengths = {"T": len(raster.frames), "C": raster.channels, **dict(zip(raster.axes, shape, strict=True))}
    side = 512 if len(shape) == 2 else 64
    while side ** len(shape) * raster.channels * raster.dtype.itemsize > _CHUNK_BYTES:
        side //= 2
    chunks = {**{axis: min(side, lengths[axis]) for axis in raster.axes}, "T": 1, "C": raster.channels}

    attributes: dict[str, Any] = {"software": SOFTWARE}
    if raster.nodata is not None and math.isfinite(raster.nodata):
        attributes["nodata"] = raster.nodata
    names = list(axes.lower())
    options: dict[str, Any] = {
        "shape": tuple(lengths[axis] for axis in axes),
        "chunks": tuple(chunks[axis] for axis in axes),
        "dtype": raster.dtype,
        "fill_value": 0,
        "attributes": attributes,
    }
    if source.zarr_format == 3:
        options["dimension_names"] = names
    else:
        attributes["_ARRAY_DIMENSIONS"] = names
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    store = zarr.storage.LocalStore(path)
    if source.ome_zarr:
        group_attributes = {"software": SOFTWARE, **_ome_attributes(raster, axes)}
        group = zarr.create_group(store, zarr_format=source.zarr_format, attributes=group_attributes)
        array = group.create_array("0", **options)
    else:
        array = zarr.create_array(store, zarr_format=source.zarr_format, **options)

    steps = [[slice(start, min(start + side, length)) for start in range(0, length, side)] for length in shape]
    for index in range(len(raster.frames)):
        for box in itertools.product(*steps):
            block = raster.samples(index, box)
            if not channel:
                block = block[..., 0]
            elif source.ome_zarr:
                block = np.moveaxis(block, -1, 0)
            key: dict[str, Any] = {"T": index, "C": slice(None), **dict(zip(raster.axes, box, strict=True))}
            array[tuple(key[axis] for axis in axes)] = block


def _ome_attributes(raster: Raster, axes: str) -> dict[str, Any]:
    """Version 0.5 for Zarr format 3, and 0.4 for format 2."""
    calibration = raster.source.frames[0].calibration
    space = {"type": "space", **({"unit": unit_name(calibration.unit)} if calibration.unit else {})}
    kinds = {"T": {"type": "time"}, "C": {"type": "channel"}}
    steps = [
        {"type": "scale", "scale": [calibration.sizes.get(axis, 1.0) for axis in axes]},
        {"type": "translation", "translation": [calibration.origin.get(axis, 0.0) for axis in axes]},
    ]
    multiscale: dict[str, Any] = {
        "axes": [{"name": axis.lower(), **kinds.get(axis, space)} for axis in axes],
        "datasets": [{"path": "0", "coordinateTransformations": steps}],
    }
    ome: dict[str, Any] = {"multiscales": [multiscale]}
    if raster.colour:
        peak = raster.source.frames[0].peak or 1
        window = {"min": 0, "max": peak, "start": 0, "end": peak}
        ome["omero"] = {"channels": [{"color": colour, "window": window, "active": True} for colour in RGB_COLOURS]}
    if raster.palette is not None:
        colours = [{"label-value": i, "rgba": [*row, 255]} for i, row in enumerate(raster.palette.tolist()) if i]
        ome["image-label"] = {"colors": colours}
    if raster.source.zarr_format == 3:
        return {"ome": {"version": "0.5", **ome}}
    multiscale["version"] = "0.4"
    return ome
