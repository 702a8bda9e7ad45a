"""The image formats, one row each. A reader is imported when a file of its format is opened."""

import re
from pathlib import Path
from typing import NamedTuple

from saf_cli.errors import SafError


class Format(NamedTuple):
    """`signature` matches a file's first bytes, and `suffixes` are what a folder scan takes. `reader` names a function
    in io/formats/ that takes the path, --axes and an ExitStack for what stays open, and returns a Source."""

    name: str
    signature: bytes | None
    suffixes: str
    reader: str


ZARR = Format("Zarr", None, "", "zarr_reader:open_zarr")
FORMATS = (
    Format("PNG", rb"\x89PNG", ".png .apng", "pillow:open_with_pillow"),
    Format("JPEG", rb"\xff\xd8\xff", ".jpg .jpeg .jpe .jfif .mpo", "pillow:open_with_pillow"),
    Format("TIFF", rb"II[*+]\x00|MM\x00[*+]", ".tif .tiff .btf .tf2 .tf8 .svs", "tiff.reader:open_tiff"),
    Format("GIF", rb"GIF8[79]a", ".gif", "pillow:open_with_pillow"),
    Format("WebP", rb"RIFF....WEBP", ".webp", "pillow:open_with_pillow"),
    Format("BMP", rb"BM.{12}.\x00\x00\x00", ".bmp", "pillow:open_with_pillow"),
    Format("AVIF", rb"....ftyp(....){0,8}avi[fs]", ".avif", "pillow:open_with_pillow"),
    Format("HEIC", rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)", ".heic .heif .hif", "heif:open_heif"),
    Format("PBM", rb"P[14]\s", ".pbm", "pillow:open_with_pillow"),
    Format("PNM", rb"P[2356Ff]\s", ".pgm .ppm .pnm .pfm", "netpbm:open_netpbm"),
    Format("NPY", rb"\x93NUMPY", ".npy", "npy:open_npy"),
    ZARR,
)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def looks_like_image(path: Path) -> bool:
    """Whether a folder scan should take `path`: a visible file with an image suffix, or a Zarr directory."""
    if path.name.startswith("."):
        return False
    return is_zarr(path) if path.is_dir() else any(path.suffix.lower() in row.suffixes.split() for row in FORMATS)


def detect_format(path: Path) -> Format:
    """By the content, whatever the name. The first row that matches wins."""
    if path.is_dir():
        if is_zarr(path):
            return ZARR
        raise SafError("it is a folder but not a Zarr store; give an image file")
    if path.exists() and not path.is_file():
        raise SafError("it is a pipe or a device; save the image to a file first")
    with path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise SafError("the file is empty; copy or export it again")
    for row in FORMATS:
        if row.signature and re.match(row.signature, head, re.DOTALL):
            return row
    raise SafError(f"it is not a known image format; convert it to one of {', '.join(row.name for row in FORMATS)}")
