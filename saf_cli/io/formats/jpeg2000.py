"""JPEG 2000: through GDAL if it lies on a map, through Pillow if it has 8 bits, and otherwise through imagecodecs."""

import struct
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.errors import needing
from saf_cli.files.guard import damaged
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import apply_axes, whole_frame
from saf_cli.io.images.source import Source

_CODESTREAM = b"\xff\x4f\xff\x51"
_CODING_STYLE, _WAVELET_OFFSET = b"\xff\x52", 13
# The identifier of a GeoJP2 box, and the label of a GMLJP2 box.
_MAP_MARKS = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.data")
_BOX_HEAD = 2**14


@dataclass(frozen=True)
class _Header:
    """What decides between the decoders. Pillow would cut and shift other depths than 8, and drop further bands."""

    shape: tuple[int, int]
    samples: int
    bits: int
    signed: bool
    lossy: bool
    on_map: bool
    has_alpha: bool


def open_jpeg2000(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    header = _read_header(path)
    if header.on_map:
        with needing("geo", "reading a georeferenced JPEG 2000"):
            from saf_cli.io.formats.gdal import open_geo_jpeg2000
        source = open_geo_jpeg2000(path, axes, resources, view)
    elif header.bits == 8 and not header.signed and header.samples - header.has_alpha in (1, 3):
        from saf_cli.io.formats.photos import open_with_pillow

        source = open_with_pillow(path, axes, resources, view)
    else:
        source = _open_measurements(path, header, axes, resources, view)
    source.lossy = header.lossy
    return source


def _open_measurements(path: Path, header: _Header, axes: str | None, resources: ExitStack, view: View) -> Source:
    import imagecodecs

    dtype = np.dtype(f"{'i' if header.signed else 'u'}{1 if header.bits <= 8 else 2 if header.bits <= 16 else 4}")
    encoding = Encoding(
        "rgb" if header.samples - header.has_alpha == 3 else "plain",
        alpha=header.samples - 1 if header.has_alpha else None,
        peak=None if header.signed else 2**header.bits - 1,
    )

    def load() -> np.ndarray:
        return imagecodecs.jpeg2k_decode(path.read_bytes(), planar=False)

    frame = whole_frame(header.shape, header.samples, dtype, load, encoding.under(view), resources)
    return Source(path, apply_axes([frame], axes))


def _read_header(path: Path) -> _Header:
    boxes = _box_heads(path)
    stream = boxes.pop(b"jp2c", b"")
    if not stream.startswith(_CODESTREAM):
        raise damaged("it has no codestream")
    right, bottom, left, top, samples, depth = struct.unpack_from(">8x4I16xHB", stream)
    style = stream.find(_CODING_STYLE, 42 + 3 * samples)
    # The type of the last entry in the channel definitions: 1 and 2 are opacity.
    _, _, definitions = boxes.get(b"jp2h", b"").partition(b"cdef")
    last_type = definitions[6 * samples - 2 : 6 * samples]
    return _Header(
        (bottom - top, right - left),
        samples,
        bits=(depth & 0x7F) + 1,
        signed=depth > 0x7F,
        lossy=style > 0 and stream[style + _WAVELET_OFFSET : style + _WAVELET_OFFSET + 1] == b"\0",
        on_map=any(mark in head for mark in _MAP_MARKS for head in boxes.values()),
        has_alpha=last_type in (b"\0\1", b"\0\2"),
    )


def _box_heads(path: Path) -> dict[bytes, bytes]:
    """The beginnings of the outermost boxes, by type."""
    heads: dict[bytes, bytes] = {}
    start, size = 0, path.stat().st_size
    with path.open("rb") as file:
        if (head := file.read(_BOX_HEAD)).startswith(_CODESTREAM):
            return {b"jp2c": head}
        while start + 8 <= size:
            file.seek(start)
            length, kind = struct.unpack(">I4s", file.read(8))
            length = int.from_bytes(file.read(8)) if length == 1 else length or size - start
            if start + length > size and kind == b"jp2c":
                raise damaged("it ends within the pixels")
            if start + length < file.tell():
                break
            heads[kind] = heads.get(kind, b"")[:_BOX_HEAD] + file.read(min(start + length - file.tell(), _BOX_HEAD))
            start += length
    return heads
