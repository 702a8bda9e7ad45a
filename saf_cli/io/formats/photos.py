"""PNG, JPEG and other everyday formats: through Pillow, through imagecodecs where that would lose bits, and HEIC."""

import importlib
import re
import struct
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.host import overriding
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.colour import Encoding, View, dropped_band_warning, is_measured, stretch
from saf_cli.io.images.frames import apply_axes, upright, whole_frame
from saf_cli.io.images.source import MAX_WHOLE_PIXELS, TOO_MANY_PIXELS, Frame, Source, check_frame_count, check_limits
from saf_cli.io.registry import detect_format, read_head

# Pillow's own limit warns at 89 megapixels, which panoramas pass.
_own_pixel_limit = overriding(
    "Pillow", MAX_WHOLE_PIXELS, lambda: Image.MAX_IMAGE_PIXELS, partial(setattr, Image, "MAX_IMAGE_PIXELS")
)
# Pillow's plug-in for each format, by the registry's name.
_PLUGINS = {"PNG": "Png", "JPEG": "Jpeg", "GIF": "Gif", "WebP": "WebP", "BMP": "Bmp", "AVIF": "Avif", "PBM": "Ppm"}
_PLUGINS |= {"QOI": "Qoi", "PCX": "Pcx", "SGI": "Sgi", "Sun raster": "Sun", "TGA": "Tga", "JPEG 2000": "Jpeg2K"}
# Beyond these ratios a header is false, and the decoders would invent the missing pixels.
_MOST_PIXELS_PER_BYTE = {"png": 8 * 1032, "jpeg": 1024}
_LARGE_JPEG_PIXELS = 8 * 10**6
_JPEG_END = b"\xff\xd9"
_BAND_PIXELS = 2**18
_HEAD_BYTES = 4096

_HARMLESS_PADDING = 64  # bytes; some cameras leave a few before a marker


@dataclass(frozen=True)
class _Decoder:
    """`load` gives the samples of the frame with a given index. `mode` has one letter for each."""

    mode: str
    dtype: type[np.unsignedinteger]
    load: Callable[[int], np.ndarray]


@_own_pixel_limit
def open_with_pillow(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    plugin = _PLUGINS[detect_format(path).name]
    importlib.import_module(f"PIL.{plugin}ImagePlugin")  # just this one, which saves importing the other forty
    name = plugin.lower().replace("2k", "2000")  # Pillow's name for the format
    try:
        image = resources.enter_context(Image.open(path, formats=[name.upper()]))
    except Image.DecompressionBombError as error:
        raise SafError(TOO_MANY_PIXELS) from error
    except Image.UnidentifiedImageError as error:
        raise damaged(f"its {name.upper()} header cannot be read") from error
    except OSError as error:
        if name == "bmp" and "bitfields" in str(error):
            return Source(path, apply_axes([_bitfield_bmp(path, resources)], axes))
        raise
    # The further pictures of a JPEG (MPO) are previews, gain maps or the other eye's view.
    count = 1 if name == "jpeg" else getattr(image, "n_frames", 1)
    check_frame_count(count)
    decoder = _special_decoder(path, name, image, count) or _pillow_decoder(path, name, image, count, view)
    warnings: list[str] = []
    head = read_head(path, _HEAD_BYTES)
    # Pillow spreads grey of fewer than 8 bits.
    spread = 255 // (2 ** head[24] - 1) if view == "stored" and name == "png" and head[24] < 8 and not head[25] else 1

    def load(index: int) -> np.ndarray:
        samples = decoder.load(index)
        if name == "jpeg" and (warning := _check_jpeg(path)):
            warnings.append(warning)
        if spread > 1:
            samples[..., 0] //= spread
        if view == "auto" and decoder.mode == "RGBA" and is_measured(samples[::3, ::3, -1]):
            warnings.append(dropped_band_warning(4))
        return samples

    encoding = Encoding.of_mode(decoder.mode, image.info.get("icc_profile")).under(view)
    shape, dtype = (image.height, image.width), np.dtype(decoder.dtype)
    loaders = (partial(load, index) for index in range(count))
    frames = [whole_frame(shape, len(decoder.mode), dtype, loader, encoding, resources) for loader in loaders]
    check_limits(frames[:1])
    size = path.stat().st_size
    if image.height * image.width > size * _MOST_PIXELS_PER_BYTE.get(name, np.inf):
        raise damaged(f"{size:,} bytes cannot hold the {describe_shape(shape)} pixels that its header claims")
    orientation = _orientation(image)
    frames = apply_axes([upright(frame, orientation) for frame in frames], axes)
    lossy = name in ("jpeg", "avif") or (name == "webp" and b"VP8L" not in head)
    return Source(path, frames, warnings=warnings, lossy=lossy, orientation=orientation)


def _orientation(image: Image.Image) -> object:
    try:
        # PNG's own getexif decodes all pixels to look behind them, where viewers do not look.
        return Image.Image.getexif(image).get(ExifTags.Base.Orientation)
    except (SyntaxError, ValueError, struct.error):
        return None


def _pillow_decoder(path: Path, name: str, image: ImageFile.ImageFile, count: int, view: View) -> _Decoder:
    deep = image.mode == "I;16"
    bands = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA", "I;16") else "RGB"
    if view == "stored" and image.mode == "P":
        bands = "P"
    # Any later frame of a GIF may bring colour or transparency.
    mode = "RGBA" if name == "gif" and count > 1 else bands + ("A" if image.has_transparency_data else "")
    dtype = np.uint16 if deep else np.uint8
    lock = threading.Lock()

    def copy_out(decoded: Image.Image) -> np.ndarray:
        # Band by band, because converting the whole would hold two more copies of it.
        decoded.load()
        width, height = decoded.size
        samples = np.empty((height, width, len(mode)), dtype)
        rows = max(1, _BAND_PIXELS // width)
        for top in range(0, height, rows):
            band: Any = decoded.crop((0, top, width, min(top + rows, height)))
            if mode == "PA":
                band = np.dstack([band, band.convert("RGBA").getchannel("A")])
            elif not deep and band.mode != mode:
                band = band.convert(mode)
            samples[top : top + rows] = np.atleast_3d(np.asarray(band))
        return samples

    @_own_pixel_limit
    def load(index: int) -> np.ndarray:
        if count == 1:
            # An image of its own, so that Pillow's copy of the pixels is freed at once.
            with Image.open(path, formats=[name.upper()]) as still:
                return copy_out(still)
        with lock:
            image.seek(index)
            return copy_out(image)

    return _Decoder(mode, dtype, load)


def _special_decoder(path: Path, name: str, image: Image.Image, count: int) -> _Decoder | None:
    head = read_head(path, _HEAD_BYTES)
    if name == "png":
        depth, colour_type, keyed = head[24], head[25], "transparency" in image.info
        # Pillow cuts 16-bit colour to 8 bits, and misses the transparent grey of other depths than 8.
        if (depth == 16 and colour_type != 0) or (depth != 8 and colour_type == 0 and keyed):
            mode = ("RGB" if colour_type & 2 else "L") + ("A" if keyed or colour_type & 4 else "")
            return _Decoder(mode, np.uint16 if depth == 16 else np.uint8, partial(_decode_png, path, count > 1))
    if name == "avif" and (place := head.find(b"av1C", 0, -7)) > 0 and head[place + 6] & 0x40:
        peak = 4095 if head[place + 6] & 0x20 else 1023
        return _Decoder(image.mode, np.uint16, partial(_decode_deep_avif, path, len(image.mode), peak))
    if name == "jpeg" and image.mode == "RGB" and image.width * image.height >= _LARGE_JPEG_PIXELS:
        return _Decoder("RGB", np.uint8, lambda _: _decode_large_jpeg(path))
    return None


def _decode_png(path: Path, animated: bool, index: int) -> np.ndarray:
    import imagecodecs

    data = path.read_bytes()
    return imagecodecs.apng_decode(data, index) if animated else imagecodecs.png_decode(data)


def _decode_deep_avif(path: Path, samples: int, peak: int, index: int) -> np.ndarray:
    import imagecodecs

    stored = np.atleast_3d(imagecodecs.avif_decode(path.read_bytes(), index))
    if stored.shape[-1] < samples:
        stored = stored[..., [0, 0, 0, -1][:samples]]
    return stretch(stored, peak, 65535, np.dtype(np.uint16))


@_own_pixel_limit
def _decode_large_jpeg(path: Path) -> np.ndarray:
    """Decodes straight into the array, where Pillow would hold four more bytes a pixel beside it."""
    import imagecodecs

    data = path.read_bytes()
    if not data.endswith(_JPEG_END):
        # imagecodecs pads a truncated file with grey. Pillow notices, even at an eighth of the size.
        with Image.open(path, formats=["JPEG"]) as preview:
            preview.draft("L", (1, 1))
            preview.load()
    return imagecodecs.jpeg8_decode(data, outcolorspace="RGB")


def _bitfield_bmp(path: Path, resources: ExitStack) -> Frame:
    """A BMP with channel masks that Pillow does not know."""
    import imagecodecs

    header_size, width, height, alpha_mask = struct.unpack("<14xIii40xI", read_head(path, 70))
    samples = 4 if header_size >= 56 and alpha_mask else 3
    encoding = Encoding("rgb", alpha=3 if samples == 4 else None)

    def load() -> np.ndarray:
        return imagecodecs.bmp_decode(path.read_bytes())[..., :samples]

    return whole_frame((abs(height), width), samples, np.dtype(np.uint8), load, encoding, resources)


def _check_jpeg(path: Path) -> str | None:
    """Refuses a file whose pixels are partly made up, and returns a warning if they may be.

    libjpeg only warns of that, and Pillow drops its warnings.
    """
    import simplejpeg

    data = path.read_bytes()
    try:
        simplejpeg.decode_jpeg(data, "gray", min_height=1, min_width=1, min_factor=8, strict=True)
    except ValueError as error:
        complaint = str(error)
    else:
        return None
    ends_early = "Premature end" in complaint
    if "premature end of data" in complaint or (ends_early and data.endswith(bytes(_HARMLESS_PADDING))):
        raise damaged("its data ends within the pixels")
    padding = re.search(r"(\d+) extraneous bytes before marker 0x(..)", complaint)
    # Only the markers from d0 to d9 follow pixels.
    harmless = padding and (int(padding[1]) <= _HARMLESS_PADDING or not "d0" <= padding[2] <= "d9")
    if ends_early or (complaint.startswith("Corrupt") and not harmless):
        return f"the file may be damaged ({complaint}); look at the overlay, and copy or export it again"
    return None


def open_heif(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    """One frame for each top-level image; thumbnails, depth maps and gain maps are not among those.

    libheif turns the pixels upright, and spreads 10 and 12 bits over 16.
    """
    import pi_heif

    open_file = partial(pi_heif.open_heif, path, convert_hdr_to_8bit=False)
    lock = threading.Lock()

    def load(index: int) -> np.ndarray:
        # A file of its own, so that libheif's copy of the pixels is freed at once.
        with lock:
            return np.array(open_file()[index])

    frames = []
    for index, image in enumerate(open_file()):
        bands, _, depth = image.mode.partition(";")
        encoding = Encoding.of_mode(bands, image.info.get("icc_profile")).under(view)
        dtype = np.dtype(np.uint16 if depth else np.uint8)
        frames.append(whole_frame(image.size[::-1], len(bands), dtype, partial(load, index), encoding, resources))
    return Source(path, apply_axes(frames, axes), lossy=True)
