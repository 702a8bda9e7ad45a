"""Writing compressed TIFF piece by piece: in strips, which ImageJ needs, or in tiles."""

import itertools
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from saf_cli.io.formats.tiff_tags import GDAL_METADATA, GDAL_NODATA, band_metadata
from saf_cli.io.images.axes import cut
from saf_cli.io.images.calibration import metres, ratio
from saf_cli.io.images.raster import SOFTWARE, Raster
from saf_cli.io.images.source import Frame, Source
from saf_cli.picture import Box

_TILE_SIDE = 256
_STRIP_BYTES = 2**18
_BAND_BYTES = 4 * 2**20
_MOST_STRIPPED_PIXELS = 10**8  # in a plane
_LEVEL = 1
# Classic TIFF ends at 4 GiB. The margin is for headers, and for data that deflate cannot shrink.
_CLASSIC_BYTES = 3.8 * 2**30
_COLORMAP = 320
_MOST_ROUNDING = 1e-3  # of the range of the classes' values

Page = Callable[[Box], np.ndarray]
"""Gives the channel-last samples of an area of one page."""

_DESCRIPTION = "ImageDescription"  # tifffile writes a tag twice only if it is given by name
_NAMES = {"µm": "micron", "µs": "usec", "s": "sec"}  # the description is ASCII


def save_tiff(path: Path, raster: Raster) -> None:
    source, shapes = raster.source, raster.shapes
    calibrations = [frame.calibration for frame in source.frames]
    # Frames of one size make a time series; otherwise each is an image of its own.
    alike = all(shape == shapes[0] for shape in shapes) and all(item == calibrations[0] for item in calibrations)
    groups = [range(len(shapes))] if alike else [range(index, index + 1) for index in range(len(shapes))]
    is_stack = len(shapes) > 1 or len(raster.axes) == 3
    masked = raster.valid is not None and raster.nodata is None and not is_stack
    masked = masked and (source.has_mask or (bool(source.geo_tags) and not raster.colour and not source.has_alpha))
    can_be_transparent = (raster.colour or source.has_alpha) and raster.dtype.kind == "u" and raster.nodata is None
    alpha = raster.valid is not None and can_be_transparent and not masked
    # OME-XML names only channels that are pages, and GDAL takes only samples as bands.
    for_ome = source.channel_pages or (bool(raster.channel_names) and source.container == "zarr")
    channel_pages = for_ome and not (raster.holds_ids or raster.colour or alpha or masked or source.geo_tags)
    for_imagej = _are_floats_for_imagej(raster)
    channel_pages |= for_imagej and raster.channels > 1
    dtype = np.dtype(np.float32) if for_imagej and _fits_single_precision(raster) else raster.dtype
    # OME-XML is what other programs read axes and voxel sizes from. It has no 64-bit integers.
    has_sizes = bool(calibrations[0].sizes) and calibrations[0].shape_windows
    ome = (is_stack or has_sizes or channel_pages) and raster.dtype not in (np.int64, np.uint64) and not masked
    size = sum(map(math.prod, shapes)) * (raster.channels + alpha) * dtype.itemsize

    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_BYTES, ome=ome) as writer:
        for group in groups:
            frame, samples = source.frames[group[0]], 1 if channel_pages else raster.channels + alpha
            shape = shapes[group[0]]
            lengths = {"T": len(group), "C": raster.channels if channel_pages else 1, "S": samples}
            lengths |= dict(zip(raster.axes, shape, strict=True))
            axes = "".join(axis for axis in "TZCYXS" if axis in raster.axes or lengths.get(axis, 1) > 1)
            options = {"extratags": _extra_tags(raster, ome), **_resolution(raster, frame, ome or masked)}
            pages = {axis: lengths[axis] for axis in axes if axis in "TZC"}
            if ome and alike and pages and not source.geo_tags:
                options = _hyperstack_options(source, frame, pages, options)
            planes = _pages(raster, group, dtype, alpha, channel_pages)
            writer.write(
                **_segments(planes, shape[-2:], samples * dtype.itemsize, _takes_tiles(raster, frame)),
                shape=tuple(lengths[axis] for axis in axes),
                dtype=dtype,
                software=SOFTWARE,
                metadata=None if masked else {"axes": axes, **_description(raster, frame, ome, samples)},
                **options,
                **_colour_options(raster, samples, alpha),
            )
        if masked:
            _write_mask(writer, raster)


def _are_floats_for_imagej(raster: Raster) -> bool:
    """ImageJ opens floats only in single precision, and with a page for each channel. But GDAL needs the bands of a
    map together in each pixel. Other bands that came so stay so, unless --format tif asks for a plain file."""
    source = raster.source
    has_bands = source.container == "tiff" and raster.channels > 1 and not (raster.colour or source.channel_pages)
    return raster.dtype.kind == "f" and not source.geo_tags and not (has_bands and raster.chosen != "tif")


def _fits_single_precision(raster: Raster) -> bool:
    """Whether doubles may be rounded: the classes must stay as far apart, and a nodata value exact."""
    if raster.dtype != np.float64 or (values := raster.prototypes) is None:
        return False
    nodata = np.float64(raster.nodata or 0)
    with np.errstate(over="ignore"):
        errors, keeps_nodata = np.abs(values.astype(np.float32) - values), np.float32(nodata) == nodata
    spread = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(values[0]))
    return bool((errors <= _MOST_ROUNDING * spread).all() and (keeps_nodata or np.isnan(nodata)))


def _takes_tiles(raster: Raster, frame: Frame) -> bool:
    was_tiled = frame.chunks is not None and frame.chunks[-1] < frame.shape[-1]
    return raster.piecewise and (was_tiled or math.prod(frame.shape[-2:]) > _MOST_STRIPPED_PIXELS)


def _pages(raster: Raster, group: range, dtype: np.dtype, alpha: bool, channel_pages: bool) -> Iterator[Page]:
    def read(index: int, depth: Box, channels: slice | None, area: Box) -> np.ndarray:
        samples = raster.samples(index, (*depth, *area), alpha=alpha, channels=channels).astype(dtype, copy=False)
        return samples[0] if depth else samples

    depth = raster.shapes[group[0]][:-2]
    channels = [slice(c, c + 1) if channel_pages else None for c in range(raster.channels if channel_pages else 1)]
    return (partial(read, *page) for page in itertools.product(group, cut(depth, [1] * len(depth)), channels))


def _segments(planes: Iterator[Page], shape: tuple[int, ...], pixel_bytes: int, tiled: bool) -> dict[str, Any]:
    """The deflated strips or tiles, with the options that describe them."""
    height, width = shape
    if tiled:
        # Tile sides must be multiples of 16.
        rows, columns = (min(_TILE_SIDE, -(-length // 16) * 16) for length in shape)
    else:
        rows, columns = min(max(_STRIP_BYTES // (width * pixel_bytes), 1), height), width
    span = columns * max(1, _BAND_BYTES // (rows * columns * pixel_bytes))

    def deflated() -> Iterator[bytes]:
        for band in (plane(area) for plane in planes for area in cut(shape, (rows, span))):
            for start in range(0, band.shape[1], columns):
                part = band[:, start : start + columns]
                if tiled:
                    part = np.pad(part, ((0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0)))
                yield zlib.compress((np.packbits(part, axis=1) if part.dtype == bool else part).tobytes(), _LEVEL)

    options: dict[str, Any] = {"tile": (rows, columns)} if tiled else {"rowsperstrip": rows}
    return {"data": deflated(), "compression": "zlib", **options}


def _write_mask(writer: tifffile.TiffWriter, raster: Raster) -> None:
    """Adds the page in which GDAL looks for the mask of valid pixels."""
    assert raster.valid is not None
    valid, shape = raster.valid[0], raster.shapes[0]
    planes: list[Page] = [lambda area: np.asarray(valid[area])[..., None] != 0]
    segments = _segments(iter(planes), shape, 1, _takes_tiles(raster, raster.source.frames[0]))
    writer.write(**segments, shape=shape, dtype=bool, photometric="mask", subfiletype=4, metadata=None)


def _colormap(raster: Raster) -> np.ndarray | None:
    if raster.palette is None or raster.dtype.itemsize > (1 if raster.chosen == "tif" else 2):
        return None
    colormap = np.zeros((3, 256**raster.dtype.itemsize), np.uint16)
    colormap[:, : len(raster.palette)] = raster.palette.T.astype(np.uint16) * 257
    return colormap


def _colour_options(raster: Raster, samples: int, alpha: bool) -> dict[str, Any]:
    if raster.chosen != "tif" and (colormap := _colormap(raster)) is not None:
        return {"photometric": "palette", "colormap": colormap}
    rgb = raster.colour and samples > 1
    extras = ["unspecified"] * (0 if rgb else samples - alpha - 1) + (["unassalpha"] if alpha else [])
    options: dict[str, Any] = {"photometric": "rgb" if rgb else "minisblack"}
    return options | {"planarconfig": "contig", "extrasamples": extras} if extras else options


def _description(raster: Raster, frame: Frame, ome: bool, samples: int) -> dict[str, Any]:
    calibration = frame.calibration
    known = calibration.sizes if calibration.pixel_size("YX") or calibration.shape_windows else {}
    if not ome:
        return {"spacing": known.get("Z", 1), "unit": calibration.unit} if known and calibration.shape_windows else {}
    # OME has no degrees, and the map's tags hold those sizes already.
    sizes = {f"PhysicalSize{axis}": size for axis, size in known.items()}
    sizes = {} if raster.source.geo_tags and not calibration.shape_windows else sizes
    items: dict[str, Any] = sizes | {f"{key}Unit": calibration.unit or "pixel" for key in sizes}
    if raster.source.time_step and len(raster.frames) > 1:
        items["TimeIncrement"], items["TimeIncrementUnit"] = raster.source.time_step
    if raster.channel_names and samples == 1:
        items["Channel"] = {"Name": list(map(_as_xml_text, raster.channel_names))}
    return items


def _as_xml_text(text: str) -> str:
    """XML cannot hold control characters."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def _resolution(raster: Raster, frame: Frame, in_centimetres: bool) -> dict[str, Any]:
    """The resolution tags, from which ImageJ takes a pixel's size."""
    calibration, source, own = frame.calibration, raster.source, raster.source.resolution
    sizes = [calibration.sizes.get(axis, 0) for axis in "XY"]
    if all(sizes) and calibration.shape_windows and not in_centimetres:
        return {"resolution": (1 / sizes[0], 1 / sizes[1]), "resolutionunit": "none"}
    is_from_tags = not calibration.shape_windows and calibration.unit in ("in", "cm")
    is_measured = all(sizes) and metres(calibration.unit)
    if is_measured and not is_from_tags and (calibration.shape_windows or not source.geo_tags):
        densities = tuple(1 / (size * ratio(calibration.unit, "cm")) for size in sizes)
        if all(2**-16 < density < 2**32 for density in densities):
            return {"resolution": densities, "resolutionunit": "centimeter"}
    return {} if own is None else {"resolution": own[:2], "resolutionunit": own[2]}


def _extra_tags(raster: Raster, ome: bool) -> list[Any]:
    source = raster.source
    tags = [(*tag, True) for tag in source.geo_tags]
    if raster.nodata is not None:
        tags.append((GDAL_NODATA, 2, 0, str(raster.nodata), False))
    if raster.chosen == "tif" and (colormap := _colormap(raster)) is not None:
        tags.append((_COLORMAP, 3, colormap.size, colormap.ravel().tolist(), False))
    if raster.shows_channels and (source.geo_tags or not ome):
        names = [{"description": _as_xml_text(name)} if name else {} for name in raster.channel_names]
        pairs = itertools.zip_longest(source.band_items[: raster.channels], names, fillvalue=dict[str, str]())
        if any(bands := [items | name for items, name in pairs]):
            tags.append((GDAL_METADATA, 2, 0, band_metadata(bands), True))
    return tags


def _hyperstack_options(
    source: Source, frame: Frame, counts: Mapping[str, int], others: dict[str, Any]
) -> dict[str, Any]:
    """The writer's options, with a second description after OME's, as Micro-Manager writes it. ImageJ's own reader
    needs it to open the pages as channels, slices and frames.

    `counts` are the pages along C, Z and T. ImageJ takes the resolution tags in the unit of this description. So they
    are in the image's own unit, unless the input's tags had one.
    """
    channels, slices, frames = (counts.get(axis, 1) for axis in "CZT")
    items: dict[str, object] = {"ImageJ": "1.11a", "images": channels * slices * frames}
    items |= {"channels": channels, "slices": slices, "frames": frames, "hyperstack": "true"}
    options, calibration = dict(others), frame.calibration
    size = calibration.pixel_size("YX")
    fits_tags = size and all(2**-31 < length < 2**31 for length in size.sizes)  # they are fractions of 32-bit numbers
    if size and fits_tags and (metres(size.unit) or calibration.shape_windows):
        keeps_tags = others.get("resolutionunit") == "centimeter" and source.resolution and source.resolution[2] > 1
        unit = "cm" if keeps_tags else size.unit
        if not keeps_tags:
            options |= {"resolution": (1 / size.sizes[1], 1 / size.sizes[0]), "resolutionunit": "none"}
        items["unit"] = _NAMES.get(unit, unit) if unit else "pixel"
        if depth := calibration.sizes.get("Z"):
            items["spacing"] = f"{depth * ratio(calibration.unit, unit):.9g}"
    if source.time_step and frames > 1:
        step, unit = source.time_step
        items |= {"finterval": step, "tunit": _NAMES.get(unit, unit)}
    description = "".join(f"{key}={value}\n" for key, value in items.items())
    return options | {"extratags": [*others["extratags"], (_DESCRIPTION, 2, 0, description, True)]}
