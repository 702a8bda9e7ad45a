"""Writing PNG, quickly and with saf's marker."""

import io
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

from saf_cli.io.raster import SOFTWARE, Raster

_LEVEL = 1
# The signature and the IHDR chunk, after which the marker stands.
_HEADER_BYTES = 33
_TEXT = b"Software\0" + SOFTWARE.encode()
_MARKER = len(_TEXT).to_bytes(4) + b"tEXt" + _TEXT + zlib.crc32(b"tEXt" + _TEXT).to_bytes(4)


def save_png_raster(path: Path, raster: Raster) -> None:
    box = tuple(slice(0, length) for length in raster.shapes[0])
    alpha = raster.valid is not None and not np.asarray(raster.valid[0][box]).all()
    save_png(path, raster.samples(0, box, alpha=alpha), raster.palette)


def save_png(path: Path, samples: np.ndarray, palette: np.ndarray | None = None) -> None:
    """Writes Y × X × (1 to 4) samples of 8 or 16 bits. With a palette they are indices, and 0 is transparent."""
    if samples.dtype == np.uint16 and samples.shape[-1] > 1:
        # Pillow has no 16-bit colour.
        import imagecodecs

        data = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples), level=_LEVEL))
    else:
        image = Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)
        if palette is not None:
            image.putpalette(palette.astype(np.uint8).tobytes())
            image.info["transparency"] = 0
        buffer = io.BytesIO()
        image.save(buffer, "PNG", compress_level=_LEVEL)
        data = buffer.getvalue()
    with path.open("wb") as file:
        file.writelines([data[:_HEADER_BYTES], _MARKER, memoryview(data)[_HEADER_BYTES:]])


def has_png_marker(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        return file.read(len(_MARKER)) == _MARKER
