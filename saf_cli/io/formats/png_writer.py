"""Writing PNG band by band, quickly and with saf's marker. Pillow would hold two more copies of the pixels."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from saf_cli.io.images.axes import cut
from saf_cli.io.images.calibration import metres
from saf_cli.io.images.raster import SOFTWARE, Raster
from saf_cli.io.images.source import Frame
from saf_cli.io.registry import read_head

_LEVEL = 1
_BAND_PIXELS = 2**19
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the samples in a pixel
_INDEXED = 3
_FILTER_UP = 2
# The signature and the IHDR chunk, after which the marker stands.
_HEADER_BYTES = 33


def _chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + name + data + zlib.crc32(data, zlib.crc32(name)).to_bytes(4)


_MARKER = _chunk(b"tEXt", b"Software\0" + SOFTWARE.encode())


def pixels_per_metre(frame: Frame) -> tuple[int, int] | None:
    """Along X and Y, if PNG's whole numbers can state the pixel's size."""
    if not (size := frame.pixel_size) or not (unit := metres(size.unit)):
        return None
    y, x = (1 / (length * unit) for length in size.sizes[-2:])
    exact = all(count < 2**31 and math.isclose(round(count), count, rel_tol=1e-3) for count in (x, y))
    return (round(x), round(y)) if exact else None


def save_png_raster(path: Path, raster: Raster) -> None:
    height, width = raster.shapes[0]
    boxes = list(cut((height, width), (max(1, _BAND_PIXELS // width), width)))
    alpha = raster.valid is not None and not all(np.asarray(raster.valid[0][box]).all() for box in boxes)
    bands = (raster.samples(0, box, alpha=alpha) for box in boxes)
    palette = raster.palette if raster.dtype == np.uint8 else None
    with path.open("wb") as file:
        file.writelines(png_chunks(height, bands, palette, pixels_per_metre(raster.source.frames[0])))


def png_chunks(
    height: int, bands: Iterator[np.ndarray], palette: np.ndarray | None = None, density: tuple[int, int] | None = None
) -> Iterator[bytes]:
    """The file for bands of Y × X × (1 to 4) samples of 8 or 16 bits. With a palette they are indices; 0 is clear."""
    first = next(bands)
    colour_type = _COLOUR_TYPES[first.shape[-1]] if palette is None else _INDEXED
    header = struct.pack(">IIBBxxx", first.shape[1], height, 8 * first.itemsize, colour_type)
    yield from (b"\x89PNG\r\n\x1a\n", _chunk(b"IHDR", header), _MARKER)
    if density:
        yield _chunk(b"pHYs", struct.pack(">IIB", *density, 1))
    if palette is not None:
        yield from (_chunk(b"PLTE", palette.astype(np.uint8).tobytes()), _chunk(b"tRNS", b"\0"))
    yield from (_chunk(b"IDAT", data) for data in _deflated(itertools.chain([first], bands)) if data)
    yield _chunk(b"IEND", b"")


def _deflated(bands: Iterator[np.ndarray]) -> Iterator[bytes]:
    """Each row is stored as its difference from the one above."""
    compressor, above = zlib.compressobj(_LEVEL), np.zeros(1, np.uint8)
    for band in bands:
        rows = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).reshape(len(band), -1).view(np.uint8)
        lines = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
        lines[:, 0], lines[0, 1:], lines[1:, 1:] = _FILTER_UP, rows[0] - above, rows[1:] - rows[:-1]
        above = rows[-1]
        yield compressor.compress(lines.data)
    yield compressor.flush()


def has_png_marker(path: Path) -> bool:
    return read_head(path, _HEADER_BYTES + len(_MARKER))[_HEADER_BYTES:] == _MARKER
