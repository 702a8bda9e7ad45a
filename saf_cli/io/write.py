"""The one writer: `raster_suffix`, `write_raster`, `write_png` and `made_by_saf`."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path
from saf_cli.files.guard import decoding, silence_libraries
from saf_cli.io.formats.png_writer import has_png_marker, save_png, save_png_raster
from saf_cli.io.raster import SOFTWARE, Raster, Sliceable
from saf_cli.io.registry import detect_format
from saf_cli.io.source import Source


def raster_suffix(
    source: Source, dtype: DTypeLike, channels: int, *, indexed: bool = False, piecewise: bool = False
) -> str:
    """The suffix for an output of `source`: ".zarr" for Zarr, ".png" where PNG fits, and otherwise ".tif".

    For labels pass `indexed`, one channel and the narrowest unsigned type that holds them. `piecewise` says that the
    output must not be held in memory whole.
    """
    if source.container == "zarr":
        return ".zarr"
    is_one_image = len(source.frames) == 1 and len(source.frames[0].shape) == 2
    fits = channels in (1, 3) and np.dtype(dtype) in ((np.uint8,) if indexed else (np.uint8, np.uint16))
    return ".png" if source.container != "tiff" and is_one_image and fits and not piecewise else ".tif"


def write_raster(
    path: Path,
    frames: Sequence[Sliceable],
    source: Source,
    *,
    palette: np.ndarray | None = None,
    valid: Sequence[Sliceable] | None = None,
) -> None:
    """Write one array for each frame of `source`, atomically, in the format of the suffix from `raster_suffix`.

    Frames with only spatial axes are ids, where 0 means excluded. With `palette` (N × 3 uint8; row i colours id i, so
    that row 0 is for the excluded) they are written indexed; without it, as grey of their own width.

    Frames with a channel axis, of length 1 for grey, are pixel values. If any pixel is excluded, pass `valid`: one
    spatial array for each frame, non-zero at the pixels that count, for which the labels will do. The others become
    the source's nodata value, NaN in floats, transparent in PNG and RGB TIFF, and otherwise 0.

    TIFF and Zarr ask the frames for small boxes, each once. TIFF goes slice by slice and row by row, so that a lazy
    frame should be cheap to index in that order.
    """
    path, raster = Path(path), Raster(frames, source, palette, valid)
    with silence_libraries(), atomic_path(path) as temporary:
        if path.suffix == ".png":
            save_png_raster(temporary, raster)
        elif path.suffix == ".zarr":
            from saf_cli.io.formats.zarr_writer import save_zarr

            save_zarr(temporary, raster)
        else:
            from saf_cli.io.formats.tiff.writer import save_tiff

            save_tiff(temporary, raster)


def write_png(path: Path, pixels: np.ndarray) -> None:
    """Write a Y × X × 3 (RGB) or Y × X × 4 (RGBA) uint8 picture atomically."""
    with atomic_path(Path(path)) as temporary:
        save_png(temporary, len(pixels), iter([pixels]))


def made_by_saf(path: Path) -> bool:
    """Whether `path` is a PNG, TIFF or Zarr that saf wrote. Reads only headers and never raises."""
    try:
        with decoding():
            return _has_marker(Path(path))
    except SafError:
        return False


def _has_marker(path: Path) -> bool:
    match detect_format(path).name:
        case "PNG":
            return has_png_marker(path)
        case "TIFF":
            import tifffile

            with tifffile.TiffFile(path) as file:
                return file.pages.first.software == SOFTWARE
        case "Zarr" if (path / "zarr.json").exists():
            return json.loads((path / "zarr.json").read_bytes())["attributes"].get("software") == SOFTWARE
        case "Zarr":
            return json.loads((path / ".zattrs").read_bytes()).get("software") == SOFTWARE
    return False
