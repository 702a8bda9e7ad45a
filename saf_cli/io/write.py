"""Writes results in a format that suits their input, and recognises the files that saf has written."""

import gzip
import json
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike

from saf_cli.errors import OptionError, SafError, needing
from saf_cli.files.atomic import atomic_path, write_text
from saf_cli.files.guard import decoding, silence_libraries
from saf_cli.io.formats.png_writer import has_png_marker, pixels_per_metre, png_chunks, save_png_raster
from saf_cli.io.images.raster import SOFTWARE, Raster, Sliceable
from saf_cli.io.images.source import Source
from saf_cli.io.registry import detect_format

_NIFTI_HEADER_BYTES = 348

OutputFormat = Literal["auto", "png", "tif"]

OUTLINED = ("rois", "qupath", "gpkg")  # these need objects or regions
EXPORTS = (*OUTLINED, "masks", "cutouts")
FOR_VOLUMES = ("rois", "masks")


def check_format(source: Source, chosen: OutputFormat) -> None:
    """Refuses a --format that cannot hold the labels. Warns if it would drop their position on a map or in a scan."""
    if chosen == "png" and not _is_one_image(source):
        raise SafError("PNG cannot hold a volume or several frames; give --format tif, or leave --format out")
    has_place = source.geo_tags or (source.frames[0].calibration.affine and source.container != "other")
    if has_place and chosen != "auto" and not (chosen == "tif" and source.geo_tags):
        source.warnings.append(f"--format {chosen} cannot keep its place in the world; leave --format out for that")


def _is_one_image(source: Source) -> bool:
    return len(source.frames) == 1 and len(source.frames[0].shape) == 2


def raster_suffix(
    source: Source,
    dtype: DTypeLike,
    channels: int,
    *,
    indexed: bool = False,
    piecewise: bool = False,
    chosen: OutputFormat = "auto",
) -> str:
    """The suffix for an output of `source`: Zarr and NIfTI for their like, ".png" where PNG fits, otherwise ".tif".

    For labels pass `indexed`, one channel and the narrowest unsigned type that holds them. `piecewise` says that the
    output must not be held in memory whole. A `chosen` PNG gives way to TIFF only for values that it cannot hold.
    """
    holds = _is_one_image(source) and channels in (1, 3) and np.dtype(dtype) in (np.uint8, np.uint16)
    if chosen != "auto":
        return ".png" if chosen == "png" and holds else ".tif"
    if source.container in ("zarr", "nifti"):
        return ".zarr" if source.container == "zarr" else ".nii.gz"
    keeps_size = not source.frames[0].pixel_size or pixels_per_metre(source.frames[0])
    fits = holds and keeps_size and not (indexed and np.dtype(dtype) != np.uint8)
    return ".png" if source.container != "tiff" and fits and not piecewise else ".tif"


def write_raster(
    path: Path,
    frames: Sequence[Sliceable],
    source: Source,
    *,
    palette: np.ndarray | None = None,
    valid: Sequence[Sliceable] | None = None,
    piecewise: bool = False,
    chosen: OutputFormat = "auto",
    graded: bool = False,
    prototypes: np.ndarray | None = None,
    mapper: Callable[..., Iterable[None]] = map,
) -> None:
    """Write one array for each frame of `source`, atomically, in the format of the suffix from `raster_suffix`.

    Frames with only spatial axes are ids, where 0 means excluded. With `palette` (N × 3 uint8; row i colours id i, so
    that row 0 is for the excluded) they are written indexed; without it, as grey of their own width.
    A `chosen` TIFF is grey too, with the palette as a lookup table, so that every library reads ids from it.
    `graded` frames are stored like ids, but are not declared to be labels.

    Frames with a channel axis, of length 1 for grey, are pixel values. If any pixel is excluded, pass `valid`: one
    spatial array for each frame, non-zero at the pixels that count, for which the labels will do. The others become
    the source's nodata value, NaN in floats, transparent in PNG and RGB TIFF, and otherwise 0. `prototypes` are the
    values that the frames are made of, a row for each class; they tell whether TIFF may round doubles.

    TIFF and Zarr ask the frames for small boxes, each once. TIFF goes slice by slice and row by row, so that a lazy
    frame should be cheap to index in that order. Zarr's chunks are written through `mapper`, which may work on
    other threads or machines.
    """
    path, raster = Path(path), Raster(frames, source, palette, valid, piecewise, chosen != "tif", graded, prototypes)
    with silence_libraries(), atomic_path(path) as temporary:
        if path.suffix == ".png":
            save_png_raster(temporary, raster)
        elif path.suffix == ".zarr":
            from saf_cli.io.formats.zarr_writer import save_zarr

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
                return has_png_marker(path)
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
