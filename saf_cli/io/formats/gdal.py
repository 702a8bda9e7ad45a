"""ENVI, georeferenced JPEG 2000 and GDAL's sidecars, through rasterio.

Each file is opened with the one driver of its format, since others, such as VRT, follow URLs. For the same reason
GDAL reads pixels only where it sees no sidecars: it would open masks and overviews with any driver.
"""

import io
import uuid
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tifffile
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError

from saf_cli.errors import SafError
from saf_cli.files.guard import read_text, utf8_name
from saf_cli.io.formats.tiff_tags import geo_tags, map_calibration
from saf_cli.io.images.axes import Layout, fit_axes
from saf_cli.io.images.calibration import Tag, positive
from saf_cli.io.images.colour import Encoding, View, nodata_for
from saf_cli.io.images.frames import (
    alpha_is_measured,
    apply_axes,
    array_frames,
    as_stored,
    chunked,
    one_at_a_time,
    restricted,
)
from saf_cli.io.images.scratch import RawArray
from saf_cli.io.images.source import Source
from saf_cli.io.registry import data_file, header_file
from saf_cli.messages import Remarks
from saf_cli.picture import Box

_INTERLEAVES = {"band": "CYX", "line": "YCX", "pixel": "YXC"}
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
# What the main thread sets holds for all threads, unless they set their own.
_WITH_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "FALSE", "GDAL_PAM_ENABLED": "YES"}
_CACHE_MEGABYTES = 64  # by default GDAL takes a twentieth of the machine's memory


def open_envi(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """Open an ENVI image by its header or its pixels.

    GDAL reads only the header, since it would take the missing end of a short file for zeros.
    """
    data = data_file(path)
    if not (header_path := header_file(data)):
        raise SafError(f"the pixels that this ENVI header describes are missing; put {path.stem}.img beside it")
    with rasterio.Env(**_WITH_SIDECARS), ExitStack() as stack, _envi_dataset(data, header_path, stack) as dataset:
        header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
        if header.get("file_compression", "0") != "0" or "major_frame_offsets" in header:
            raise NotImplementedError("ENVI with compression or frame offsets")
        letters = _INTERLEAVES[dataset.interleaving.value.lower()]
        shape = tuple({"C": dataset.count, "Y": dataset.height, "X": dataset.width}[axis] for axis in letters)
        dtype = np.dtype(dataset.dtypes[0])
        stored = dtype.newbyteorder(">" if header.get("byte_order", "0") == "1" else "<")
        encoding = Encoding(nodata=nodata_for(dataset.nodata, dtype))
        layout = Layout(fit_axes(axes, shape) if axes else letters, shape)
        if layout.length("C") == dataset.count and view != "bands":
            encoding = replace(encoding, dead=_bad_bands(header, dataset.count))
        frames = array_frames(layout, dtype, lambda key: array.read(key), encoding)
        array = RawArray(data, int(header.get("header_offset", 0)), shape, stored)
        source = Source(data, frames, "tiff", encoding.nodata, corrected=bool(encoding.dead))
        _describe(source, dataset)
        if encoding.dead:
            source.remarks.note(f"the bands that {header_path.name} lists as bad (bbl) count as holding no data")
        if b"map info" in header_path.read_bytes() and not source.geo_tags:
            source.remarks.warn(f"GDAL cannot read the map info in {header_path.name}, so it has no place; check it")
    return source


def _envi_dataset(data: Path, header: Path, stack: ExitStack) -> Any:
    """GDAL cannot read a byte order mark or a no-break space. It then gets a clean copy of the header, beside a
    stand-in for the pixels."""
    if (stored := header.read_bytes()).startswith(b"ENVI") and b"\xa0" not in stored:
        return rasterio.open(utf8_name(data, "GDAL"), driver="ENVI")
    stack.enter_context(rasterio.Env(RAW_CHECK_FILE_SIZE="NO"))
    folder, text = uuid.uuid4().hex, read_text(header, lenient=True).replace("\xa0", " ").replace("\ufffd", " ")
    stack.enter_context(rasterio.MemoryFile(text.encode(), folder, "image.hdr"))
    return stack.enter_context(rasterio.MemoryFile(bytes(2), folder, "image.img")).open(driver="ENVI")


def _bad_bands(header: dict[str, str], count: int) -> tuple[int, ...]:
    """Those with a 0 in the bad band list. A list of nothing but zeros was never filled in."""
    flags = header.get("bbl", "").strip("{} ").replace(",", " ").split()
    bad = tuple(band for band, flag in enumerate(flags) if not positive(flag))
    return bad if len(bad) < len(flags) == count else ()


def open_geo_jpeg2000(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    # Entering the dataset would tie GDAL's settings to this thread, and another may close it.
    with rasterio.Env(**_ALONE):
        dataset = rasterio.open(utf8_name(path, "GDAL"), driver="JP2OpenJPEG")
    resources.callback(dataset.close)

    @one_at_a_time
    def read(key: Box) -> np.ndarray:
        window = tuple((part.start, part.stop) for part in key[1:])
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES * 2**20, **_ALONE):
            return dataset.read(list(range(key[0].start + 1, key[0].stop + 1)), window=window)

    count, dtype, kinds = dataset.count, np.dtype(dataset.dtypes[0]), dataset.colorinterp
    alpha = kinds.index(ColorInterp.alpha) if ColorInterp.alpha in kinds else None
    colour = count - (alpha is not None) == 3 and (kinds[0] == ColorInterp.red or dtype == np.uint8)
    encoding = Encoding("rgb" if colour else "plain", alpha, nodata=nodata_for(dataset.nodata, dtype))
    source, layout = Source(path, [], "tiff", encoding.nodata), Layout("CYX", (count, *dataset.shape))
    if alpha is not None and view == "auto" and alpha_is_measured(layout, read, encoding):
        view = "bands"
        source.remarks.note(f"band {alpha + 1} is tagged as alpha but holds measurements, and counts as a channel")
    encoding = encoding.under(view)
    frames = array_frames(layout, dtype, read, encoding)
    block = dataset.block_shapes[0]
    source.frames = apply_axes(chunked(frames, block, block[0] * block[1] * count * dtype.itemsize, resources), axes)
    source.has_alpha = encoding.alpha is not None
    _describe(source, dataset)
    return source


def describe_from_sidecars(source: Source, driver: str, projection: Path | None) -> None:
    """Gives `source` what GDAL finds beside it. `projection` is a .prj file."""
    with rasterio.Env(**_WITH_SIDECARS), rasterio.open(utf8_name(source.path, "GDAL"), driver=driver) as dataset:
        nodata = nodata_for(dataset.nodata, np.dtype(dataset.dtypes[0]))
        if nodata is not None and nodata != source.nodata and dataset.count - source.channels in (0, 1):
            encoding = Encoding("rgb" if source.colour else "plain", nodata=nodata)
            source.frames = [restricted(frame, lambda _, values: encoding.counts(values)) for frame in source.frames]
            source.nodata = nodata
        _describe(source, dataset, projection and _read_projection(projection, source.remarks))


def _read_projection(path: Path, remarks: Remarks) -> Any:
    try:
        return rasterio.CRS.from_wkt(read_text(path, lenient=True).strip())
    except (CRSError, SafError):
        remarks.warn(f"{path.name} is ignored, since it holds no CRS as WKT; export it again")
        return None


def _describe(source: Source, dataset: Any, default_crs: Any = None) -> None:
    """Takes over the bands' descriptions and the place on the map."""
    if any(dataset.descriptions):
        source.channel_names = tuple(name or "" for name in dataset.descriptions[: source.channels])
    source.band_items = tuple(map(_band_items, dataset.scales, dataset.offsets, dataset.units))
    points, points_crs = dataset.gcps
    if points:
        place = {"gcps": points, "crs": points_crs}
    elif dataset.crs or not dataset.transform.is_identity:
        place = {"transform": dataset.transform, "crs": dataset.crs or default_crs}
    else:
        return
    source.geo_tags, source.container = _as_tags({**place, "rpcs": dataset.rpcs}), "tiff"
    # A map refers to the pixels as they are stored.
    frames, source.orientation = [as_stored(frame, source.orientation) for frame in source.frames], None
    source.frames = [
        replace(frame, calibration=map_calibration(source.geo_tags, frame.calibration, frame.shape)) for frame in frames
    ]


def _band_items(scale: float, offset: float, unit: str | None) -> dict[str, str]:
    items = {"scale": repr(scale), "offset": repr(offset)} if (scale, offset) != (1, 0) else {}
    return items | {"unittype": unit} if unit else items


def _as_tags(place: dict[str, Any]) -> tuple[Tag, ...]:
    """GDAL's own GeoTIFF tags for a place, by way of a file of one pixel."""
    with rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as file:
            return geo_tags(file.pages.first)
