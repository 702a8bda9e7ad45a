"""PNG, JPEG, JPEG 2000, HEIC and other everyday formats: through Pillow, or imagecodecs where that would lose bits."""

import importlib
import math
import re
import struct
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageFile

from saf_cli.errors import SafError, needing
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.host import overriding
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.colour import Encoding, View, dropped_band_warning, is_measured, stretch
from saf_cli.io.images.frames import apply_axes, one_at_a_time, upright, whole_frame
from saf_cli.io.images.source import MAX_WHOLE_PIXELS, TOO_MANY_PIXELS, Frame, Source, check_frame_count, check_limits
from saf_cli.io.registry import detect_format, read_head
from saf_cli.messages import Remarks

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

# JPEG 2000
_CODESTREAM = b"\xff\x4f\xff\x51"
_CODING_STYLE, _WAVELET_OFFSET = b"\xff\x52", 13
# The identifier of a GeoJP2 box, and the label of a GMLJP2 box.
_MAP_MARKS = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.data")
_BOX_HEAD = 2**14

# PGM, PPM and PFM
_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM_HEADER = re.compile(rb"\s*+P([2356Ff])" + _GAP + rb"(\d+)" + _GAP + rb"(\d+)" + _GAP + rb"([-+.\deE]+)\s")
_LONGEST_HEADER = 2**16
_BOTTOM_UP = 4


class _Decoder(NamedTuple):
    """`load` gives the samples of the frame with a given index. `mode` has one letter for each."""

    mode: str
    dtype: type[np.unsignedinteger]
    load: Callable[[int], np.ndarray]


@_own_pixel_limit
def open_with_pillow(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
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
    head = read_head(path, _HEAD_BYTES)
    decoder = _special_decoder(path, name, head, image, count) or _pillow_decoder(path, name, image, count, view)
    remarks = Remarks()
    # Pillow spreads grey of fewer than 8 bits.
    spread = 255 // (2 ** head[24] - 1) if view == "stored" and name == "png" and head[24] < 8 and not head[25] else 1

    def load(index: int) -> np.ndarray:
        samples = decoder.load(index)
        if name == "jpeg":
            remarks.warn(_check_jpeg(path))
        if spread > 1:
            samples[..., 0] //= spread
        if view == "auto" and decoder.mode == "RGBA" and is_measured(samples[::3, ::3, -1]):
            remarks.warn(dropped_band_warning(4))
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
    return Source(path, frames, remarks=remarks, lossy=lossy, orientation=orientation)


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

    @one_at_a_time
    @_own_pixel_limit
    def load(index: int) -> np.ndarray:
        if count == 1:
            # An image of its own, so that Pillow's copy of the pixels is freed at once.
            with Image.open(path, formats=[name.upper()]) as still:
                return copy_out(still)
        image.seek(index)
        return copy_out(image)

    return _Decoder(mode, dtype, load)


def _special_decoder(path: Path, name: str, head: bytes, image: Image.Image, count: int) -> _Decoder | None:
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


def open_heif(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """One frame for each top-level image; thumbnails, depth maps and gain maps are not among those.

    libheif turns the pixels upright, and spreads 10 and 12 bits over 16.
    """
    import pi_heif

    open_file = partial(pi_heif.open_heif, path, convert_hdr_to_8bit=False)
    # Each from a file of its own, so that libheif's copy of the pixels is freed at once.
    load = one_at_a_time(lambda index: np.array(open_file()[index]))
    frames = []
    for index, image in enumerate(open_file()):
        bands, _, depth = image.mode.partition(";")
        encoding = Encoding.of_mode(bands, image.info.get("icc_profile")).under(view)
        dtype = np.dtype(np.uint16 if depth else np.uint8)
        frames.append(whole_frame(image.size[::-1], len(bands), dtype, partial(load, index), encoding, resources))
    return Source(path, apply_axes(frames, axes), lossy=True)


def open_jpeg2000(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """Through GDAL if it lies on a map. Pillow would cut and shift other depths than 8, and drop further bands."""
    boxes = _box_heads(path)
    stream = boxes.pop(b"jp2c", b"")
    if not stream.startswith(_CODESTREAM):
        raise damaged("it has no codestream")
    right, bottom, left, top, samples, depth = struct.unpack_from(">8x4I16xHB", stream)
    bits, signed = (depth & 0x7F) + 1, depth > 0x7F
    # The type of the last entry in the channel definitions: 1 and 2 are opacity.
    _, _, definitions = boxes.get(b"jp2h", b"").partition(b"cdef")
    has_alpha = definitions[6 * samples - 2 : 6 * samples] in (b"\0\1", b"\0\2")
    if any(mark in head for mark in _MAP_MARKS for head in boxes.values()):
        with needing("geo", "reading a georeferenced JPEG 2000"):
            from saf_cli.io.formats.gdal import open_geo_jpeg2000
        source = open_geo_jpeg2000(path, axes, resources, view)
    elif bits == 8 and not signed and samples - has_alpha in (1, 3):
        source = open_with_pillow(path, axes, resources, view)
    else:
        dtype = np.dtype(f"{'i' if signed else 'u'}{1 if bits <= 8 else 2 if bits <= 16 else 4}")
        alpha, peak = samples - 1 if has_alpha else None, None if signed else 2**bits - 1
        encoding = Encoding("rgb" if samples - has_alpha == 3 else "plain", alpha, peak=peak).under(view)
        load = partial(_decode_jpeg2000, path)
        frame = whole_frame((bottom - top, right - left), samples, dtype, load, encoding, resources)
        source = Source(path, apply_axes([frame], axes))
    style = stream.find(_CODING_STYLE, 42 + 3 * samples)
    source.lossy = style > 0 and stream.startswith(b"\0", style + _WAVELET_OFFSET)
    return source


def _decode_jpeg2000(path: Path) -> np.ndarray:
    import imagecodecs

    return imagecodecs.jpeg2k_decode(path.read_bytes(), planar=False)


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


def open_netpbm(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """PGM, PPM and PFM, which may hold several images. Pillow would rescale values, and cut colour to 8 bits."""
    frames: list[Frame] = []
    with path.open("rb") as file:
        start = 0
        while header := _NETPBM_HEADER.match(rest := file.read(_LONGEST_HEADER)):
            frame, start = _netpbm_frame(path, header, start + header.end(), resources, view)
            frames.append(frame)
            check_frame_count(len(frames))
            file.seek(start)
    if not frames or re.match(rb"\s*+P[1-7Ff]", rest):
        raise damaged("its header is incomplete")
    return Source(path, apply_axes(frames, axes))


def _netpbm_frame(
    path: Path, header: re.Match[bytes], offset: int, resources: ExitStack, view: View
) -> tuple[Frame, int]:
    """The frame whose samples start at `offset`, and the place where they end."""
    kind, shape, scale = header[1].decode(), (int(header[3]), int(header[2])), float(header[4])
    samples = 3 if kind in "36F" else 1
    is_float, is_text = kind in "Ff", kind in "23"
    if is_float:
        dtype: np.dtype = np.dtype("<f4" if scale < 0 else ">f4")
    elif 1 <= scale <= 65535:
        dtype = np.dtype("u1" if scale <= 255 else ">u2")
    else:
        raise damaged(f"its largest value is given as {scale:g}")
    count, size = math.prod(shape) * samples, path.stat().st_size
    end = size if is_text else offset + count * dtype.itemsize
    require_bytes(max(end, offset + count), size)
    if end + 1 == size and header.string.startswith(b"\r\n", header.end() - 1):  # a header with Windows' line ends
        offset, end = offset + 1, size

    def load() -> np.ndarray:
        if is_text:
            values = _text_values(path.read_bytes()[offset:], dtype)
        else:
            values = np.fromfile(path, dtype, count, offset=offset)
        if values.size != count:
            raise damaged(f"it holds {values.size:,} values instead of {count:,}")
        return values.reshape(*shape, samples)

    encoding = Encoding("rgb" if samples == 3 else "plain", peak=None if is_float else int(scale)).under(view)
    frame = whole_frame(shape, samples, dtype, load, encoding, resources)
    return upright(frame, _BOTTOM_UP if is_float else None), end


def _text_values(text: bytes, dtype: np.dtype) -> np.ndarray:
    text = re.sub(rb"#[^\r\n]*", b"", text).strip()
    if stray := re.search(rb"[^\d\s]", text):
        raise damaged(f"it has {stray[0].decode('latin-1')!a} among its values")
    values = np.fromstring(text, np.float32, sep=" ")  # integers would wrap around
    if values.max(initial=0) > np.iinfo(dtype).max:
        raise damaged("it holds a value above the largest that its header allows")
    return values.astype(dtype)
