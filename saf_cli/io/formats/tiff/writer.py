"""Writing tiled, compressed TIFF piece by piece."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from saf_cli.io.formats.tiff.tags import GDAL_NODATA
from saf_cli.io.raster import SOFTWARE, Raster
from saf_cli.io.source import Calibration

_TILE_SIDE = 256
_BAND_BYTES = 4 * 2**20
# Classic TIFF ends at 4 GiB. The margin is for headers, and for data that deflate cannot shrink.
_CLASSIC_BYTES = 3.8 * 2**30


def save_tiff(path: Path, raster: Raster) -> None:
    source, shapes = raster.source, raster.shapes
    can_be_transparent = (raster.colour or source.has_alpha) and raster.dtype.kind == "u" and raster.nodata is None
    alpha = raster.valid is not None and can_be_transparent
    samples = raster.channels + alpha
    calibrations = [frame.calibration for frame in source.frames]
    # Frames of one size make a time series; otherwise each is an image of its own.
    alike = all(shape == shapes[0] for shape in shapes) and all(item == calibrations[0] for item in calibrations)
    groups = [range(len(shapes))] if alike else [range(index, index + 1) for index in range(len(shapes))]
    # OME-XML is what other programs read axes and voxel sizes from. It has no 64-bit integers.
    needs_description = len(shapes) > 1 or len(raster.axes) == 3 or bool(calibrations[0].sizes)
    ome = needs_description and raster.dtype not in (np.int64, np.uint64)
    size = sum(map(math.prod, shapes)) * samples * raster.dtype.itemsize

    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_BYTES, ome=ome) as writer:
        for group in groups:
            shape, calibration = shapes[group[0]], calibrations[group[0]]
            lengths = {"T": len(group), **dict(zip(raster.axes, shape, strict=True)), "S": samples}
            axes = "T" * (len(group) > 1) + raster.axes + "S" * (samples > 1)
            # Tile sides must be multiples of 16.
            tile = [min(_TILE_SIDE, -(-length // 16) * 16) for length in shape[-2:]]
            writer.write(
                _tiles(raster, group, tile, alpha),
                shape=tuple(lengths[axis] for axis in axes),
                dtype=raster.dtype,
                tile=tuple(tile),
                compression="zlib",
                compressionargs={"level": 1},
                # More workers would make tifffile gather hundreds of megabytes of tiles first.
                maxworkers=1,
                software=SOFTWARE,
                metadata={"axes": axes, **_voxel_metadata(calibration, ome)},
                extratags=_extra_tags(raster),
                **_resolution(raster, calibration, ome),
                **_colour_options(raster, alpha),
            )


def _tiles(raster: Raster, group: range, tile: list[int], alpha: bool) -> Iterator[np.ndarray]:
    shape = raster.shapes[group[0]]
    height, width = shape[-2:]
    slices = [(slice(z, z + 1),) for z in range(shape[0])] if len(shape) == 3 else [()]
    span = tile[1] * max(1, _BAND_BYTES // (math.prod(tile) * raster.channels * raster.dtype.itemsize))
    for index, depth in itertools.product(group, slices):
        for top, left in itertools.product(range(0, height, tile[0]), range(0, width, span)):
            area = (slice(top, min(top + tile[0], height)), slice(left, min(left + span, width)))
            band = raster.samples(index, (*depth, *area), alpha=alpha)
            band = band[0] if depth else band
            for start in range(0, band.shape[1], tile[1]):
                yield band[:, start : start + tile[1]]


def _colour_options(raster: Raster, alpha: bool) -> dict[str, Any]:
    if raster.palette is not None and raster.dtype.itemsize <= 2:
        colormap = np.zeros((3, 256**raster.dtype.itemsize), np.uint16)
        colormap[:, : len(raster.palette)] = raster.palette.T.astype(np.uint16) * 257
        return {"photometric": "palette", "colormap": colormap}
    extras = ["unspecified"] * (0 if raster.colour else raster.channels - 1) + ["unassalpha"] * alpha
    options: dict[str, Any] = {"photometric": "rgb" if raster.colour else "minisblack"}
    return options | {"planarconfig": "contig", "extrasamples": extras} if extras else options


def _voxel_metadata(calibration: Calibration, ome: bool) -> dict[str, Any]:
    if not ome:
        return {"spacing": calibration.sizes.get("Z", 1), "unit": calibration.unit} if calibration.sizes else {}
    sizes = {f"PhysicalSize{axis}": size for axis, size in calibration.sizes.items()}
    return sizes | {f"{key}Unit": calibration.unit or "pixel" for key in sizes}


def _resolution(raster: Raster, calibration: Calibration, ome: bool) -> dict[str, Any]:
    if not ome and calibration.sizes.keys() >= {"X", "Y"}:
        return {"resolution": (1 / calibration.sizes["X"], 1 / calibration.sizes["Y"]), "resolutionunit": "none"}
    if raster.source.resolution is None:
        return {}
    x, y, unit = raster.source.resolution
    return {"resolution": (x, y), "resolutionunit": unit}


def _extra_tags(raster: Raster) -> list[Any]:
    tags = [(*tag, True) for tag in raster.source.geo_tags]
    return tags if raster.nodata is None else [*tags, (GDAL_NODATA, 2, 0, str(raster.nodata), False)]
