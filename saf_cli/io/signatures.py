"""Telling formats apart by their first bytes."""

import re
from pathlib import Path

from saf_cli.errors import SafError

_SIGNATURES = {
    "png": rb"\x89PNG",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\x00|MM\x00[*+]",
    "gif": rb"GIF8[79]a",
    "webp": rb"RIFF....WEBP",
    "bmp": rb"BM.{12}.\x00\x00\x00",
    "npy": rb"\x93NUMPY",
    "avif": rb"....ftyp(....){0,8}avi[fs]",
    "heif": rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)",
    "ppm": rb"P[14]\s",
    "netpbm": rb"P[2356Ff]\s",
}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def detect_format(path: Path) -> str:
    """The name of the file's format; for those that Pillow reads, Pillow's own name in lower case."""
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise SafError("it is a folder but not a Zarr store; give an image file")
    if path.exists() and not path.is_file():
        raise SafError("it is a pipe or a device; save the image to a file first")
    with path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise SafError("the file is empty; copy or export it again")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    raise SafError(
        "it is not a known image format; convert it to PNG, JPEG, TIFF, WebP, HEIC, AVIF, GIF, BMP, PNM, Zarr or .npy"
    )
