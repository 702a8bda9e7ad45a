"""Writes results in a format that suits their input, and recognises the files that saf has written."""

import gzip
import itertools
import json
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from saf_cli.errors import OptionError, SafError, needing
from saf_cli.files.atomic import atomic_path, write_text
from saf_cli.files.guard import decoding, silence_libraries
from saf_cli.io.images.axes import in_bands
from saf_cli.io.images.calibration import metres
from saf_cli.io.images.raster import SOFTWARE, OutputFormat, Raster
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.registry import detect_format, read_head

_NIFTI_HEADER_BYTES = 348

OUTLINED = ("rois", "qupath", "gpkg")  # these need objects or regions
EXPORTS = (*OUTLINED, "masks", "cutouts")
FOR_VOLUMES = ("rois", "masks")

_PNG_LEVEL = 1
_BAND_PIXELS = 2**19
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the samples in a pixel
_INDEXED = 3
_FILTER_UP = 2
# The signature and the IHDR chunk, after which the marker stands.
_PNG_HEADER_BYTES = 33


def check_format(source: Source, chosen: OutputFormat) -> None:
    """Refuses a --format that cannot hold the labels. Warns if it would drop their position on a map or in a scan."""
    if chosen == "png" and not _is_one_image(source):
        raise SafError("PNG cannot hold a volume or several frames; give --format tif, or leave --format out")
    has_place = source.geo_tags or (source.frames[0].calibration.affine and source.container != "other")
    if has_place and chosen != "auto" and not (chosen == "tif" and source.geo_tags):
        source.remarks.warn(f"--format {chosen} cannot keep its place in the world; leave --format out for that")


def _is_one_image(source: Source) -> bool:
    return len(source.frames) == 1 and len(source.frames[0].shape) == 2


def raster_suffix(raster: Raster) -> str:
    """Zarr and NIfTI for their like, ".png" where PNG fits, otherwise ".tif".

    A `chosen` PNG gives way to TIFF only for values that it cannot hold.
    """
    source, dtype = raster.source, np.dtype(raster.frames[0].dtype)
    holds = _is_one_image(source) and raster.channels in (1, 3) and dtype in (np.uint8, np.uint16)
    if raster.chosen != "auto":
        return ".png" if raster.chosen == "png" and holds else ".tif"
    if source.container in ("zarr", "nifti"):
        return ".zarr" if source.container == "zarr" else ".nii.gz"
    keeps_size = not source.frames[0].pixel_size or _pixels_per_metre(source.frames[0])
    fits = holds and keeps_size and (raster.palette is None or dtype == np.uint8)
    return ".png" if source.container != "tiff" and fits and not raster.piecewise else ".tif"


def write_raster(path: Path, raster: Raster, mapper: Callable[..., Iterable[None]] = map) -> None:
    """Write it atomically, in the format of the suffix from `raster_suffix`.

    TIFF and Zarr ask the frames for small boxes, each once. TIFF goes slice by slice and row by row, so that a lazy
    frame should be cheap to index in that order. Zarr's chunks are written through `mapper`, which may work on
    other threads or machines.
    """
    with silence_libraries(), atomic_path(path) as temporary:
        if path.suffix == ".png":
            _save_png(temporary, raster)
        elif path.suffix == ".zarr":
            from saf_cli.io.formats.zarr import save_zarr

            save_zarr(temporary, raster, mapper)
        elif path.suffix == ".gz":
            from saf_cli.io.formats.nifti import save_nifti

            save_nifti(temporary, raster)
        else:
            from saf_cli.io.formats.tiff_writer import save_tiff

            save_tiff(temporary, raster)


def write_png(path: Path, pixels: np.ndarray) -> None:
    """Write a Y × X × 3 (RGB) or Y × X × 4 (RGBA) uint8 picture atomically."""
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(b"".join(png_chunks(len(pixels), iter([pixels]))))


def made_by_saf(path: Path) -> bool:
    """Whether `path` is an image, a ZIP file or a GeoPackage that saf wrote. Reads only headers and never raises."""
    path = Path(path)
    with suppress(SafError), decoding():
        if path.suffix == ".zip" and path.is_file():
            with zipfile.ZipFile(path) as archive:
                return archive.comment == SOFTWARE.encode()
        if path.suffix == ".gpkg" and path.is_file():
            import sqlite3

            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
                return database.execute("SELECT description FROM gpkg_contents").fetchall() == [(SOFTWARE,)]
        match detect_format(path).name:
            case "PNG":
                return read_head(path).startswith(_PNG_MARKER, _PNG_HEADER_BYTES)
            case "TIFF":
                import tifffile

                with tifffile.TiffFile(path) as file:
                    return file.pages.first.software == SOFTWARE
            case "NIfTI":
                with gzip.open(path) as stream:
                    return SOFTWARE.encode() + b"\0" in stream.read(_NIFTI_HEADER_BYTES)
            case "Zarr" if (path / "zarr.json").exists():
                return json.loads((path / "zarr.json").read_bytes())["attributes"].get("software") == SOFTWARE
            case "Zarr":
                return json.loads((path / ".zattrs").read_bytes()).get("software") == SOFTWARE
    return False


def parse_exports(text: str | None) -> tuple[str, ...]:
    """The value of --export: each kind once, in a fixed order. Refuses one whose library is missing."""
    wanted = [] if text is None else [word.strip().lower() for word in text.split(",")]
    for word in wanted:
        if word not in EXPORTS:
            raise OptionError(f"--export has no kind {word!r}; give any of {','.join(EXPORTS)}")
    if "gpkg" in wanted:
        with needing("geo", "--export gpkg"):
            import pyogrio  # noqa: F401
    return tuple(kind for kind in EXPORTS if kind in wanted)


def write_zip(path: Path, members: Iterable[tuple[str, bytes]]) -> None:
    """It is marked as saf's own, and its bytes depend only on its content."""
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.comment = SOFTWARE.encode()
        for name, content in members:
            member = zipfile.ZipInfo(name)  # with a fixed date
            member.external_attr = 0o100644 << 16  # a plain file that all may read
            archive.writestr(member, content)


def write_categories(path: Path, names: Mapping[int, str]) -> None:
    """The names of a GeoTIFF's classes, by their ids, in the sidecar .aux.xml from which GDAL and QGIS take them."""
    root = ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for id_ in range(max(names) + 1):
        name = "".join(filter(str.isprintable, names.get(id_, "")))  # XML cannot hold control characters
        ElementTree.SubElement(categories, "Category").text = name
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, encoding="unicode") + "\n")


def _png_chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + name + data + zlib.crc32(data, zlib.crc32(name)).to_bytes(4)


_PNG_MARKER = _png_chunk(b"tEXt", b"Software\0" + SOFTWARE.encode())


def _pixels_per_metre(frame: Frame) -> tuple[int, int] | None:
    """Along X and Y, if PNG's whole numbers can state the pixel's size."""
    if not (size := frame.pixel_size) or not (unit := metres(size.unit)):
        return None
    y, x = (1 / (length * unit) for length in size.sizes[-2:])
    exact = all(count < 2**31 and math.isclose(round(count), count, rel_tol=1e-3) for count in (x, y))
    return (round(x), round(y)) if exact else None


def _save_png(path: Path, raster: Raster) -> None:
    """Band by band. Pillow would hold two more copies of the pixels."""
    height, boxes = raster.shapes[0][0], list(in_bands(raster.shapes[0], _BAND_PIXELS))
    alpha = raster.valid is not None and not all(np.asarray(raster.valid[0][box]).all() for box in boxes)
    bands = (raster.samples(0, box, alpha=alpha) for box in boxes)
    palette = raster.palette if raster.dtype == np.uint8 else None
    with path.open("wb") as file:
        file.writelines(png_chunks(height, bands, palette, _pixels_per_metre(raster.source.frames[0])))


def png_chunks(
    height: int, bands: Iterator[np.ndarray], palette: np.ndarray | None = None, density: tuple[int, int] | None = None
) -> Iterator[bytes]:
    """The file for bands of Y × X × (1 to 4) samples of 8 or 16 bits. With a palette they are indices; 0 is clear."""
    first = next(bands)
    colour_type = _COLOUR_TYPES[first.shape[-1]] if palette is None else _INDEXED
    header = struct.pack(">IIBBxxx", first.shape[1], height, 8 * first.itemsize, colour_type)
    yield from (b"\x89PNG\r\n\x1a\n", _png_chunk(b"IHDR", header), _PNG_MARKER)
    if density:
        yield _png_chunk(b"pHYs", struct.pack(">IIB", *density, 1))
    if palette is not None:
        yield from (_png_chunk(b"PLTE", palette.astype(np.uint8).tobytes()), _png_chunk(b"tRNS", b"\0"))
    yield from (_png_chunk(b"IDAT", data) for data in _deflated(itertools.chain([first], bands)) if data)
    yield _png_chunk(b"IEND", b"")


def _deflated(bands: Iterator[np.ndarray]) -> Iterator[bytes]:
    """Each row is stored as its difference from the one above."""
    compressor, above = zlib.compressobj(_PNG_LEVEL), np.zeros(1, np.uint8)
    for band in bands:
        rows = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).reshape(len(band), -1).view(np.uint8)
        lines = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
        lines[:, 0], lines[0, 1:], lines[1:, 1:] = _FILTER_UP, rows[0] - above, rows[1:] - rows[:-1]
        above = rows[-1]
        yield compressor.compress(lines.data)
    yield compressor.flush()
