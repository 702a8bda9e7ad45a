"""What a TIFF's tags and descriptions say about its colours, its voxels and its place on the globe."""

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from saf_cli.io.colour import Encoding, Model
from saf_cli.io.source import Calibration
from saf_cli.io.units import calibration_in_one_unit

GDAL_METADATA, GDAL_NODATA = 42112, 42113
# Pixel scale, tie points, transformation, the three key tables, and rational polynomial coefficients.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_MODELS: dict[int, tuple[Model, int]] = {
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.PALETTE: ("palette", 1),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
    PHOTOMETRIC.YCBCR: ("ycbcr", 3),
    PHOTOMETRIC.CIELAB: ("cielab", 3),
    PHOTOMETRIC.ICCLAB: ("icclab", 3),
}
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)


def page_encoding(page: Any, *, samples_are_channels: bool) -> Encoding:
    """Colour models and alpha apply only where the page's own samples are all the channels there are."""
    bits = page.bitspersample
    packed = page.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * page.dtype.itemsize
    peak = 2**bits - 1 if packed else None
    grey: Model = "inverted" if page.photometric == PHOTOMETRIC.MINISWHITE else "plain"
    if not samples_are_channels:
        return Encoding(grey, peak=peak, nodata=page_nodata(page))
    model, needed = _MODELS.get(page.photometric, (grey, 1))
    extras = page.extrasamples
    if model == "rgb" and page.samplesperpixel == 4 and not extras:
        extras = (EXTRASAMPLE.UNASSALPHA,)
    kind = next((extra for extra in extras if extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)), None)
    alpha = None if kind is None else page.samplesperpixel - len(extras) + extras.index(kind)
    if page.samplesperpixel - (alpha is not None) != needed or (model == "palette" and page.colormap is None):
        model = grey
    if model == "ycbcr" and page.compression in _JPEG and page.planarconfig == PLANARCONFIG.CONTIG:
        # The JPEG decoder has converted them already.
        model = "rgb"
    return Encoding(
        model,
        alpha,
        premultiplied=kind == EXTRASAMPLE.ASSOCALPHA,
        peak=peak,
        profile=page.iccprofile,
        colormap=_colormap(page) if model == "palette" else None,
        nodata=page_nodata(page),
    )


def _colormap(page: Any) -> np.ndarray:
    # The entries have 16 bits, but some writers put 8-bit values there.
    entries = page.colormap.T
    return (entries >> 8 if entries.max() > 255 else entries).astype(np.uint8)


def page_nodata(page: Any) -> float | None:
    """The nodata value as the page's type holds it; None if there is none, or if no pixel can have it."""
    try:
        value = float(str(page.tags.valueof(GDAL_NODATA)).replace(",", "."))
    except ValueError:
        return None
    if page.dtype.kind == "f":
        # The text for the most negative float is often rounded to just beyond it.
        largest = float(np.finfo(page.dtype).max)
        return float(page.dtype.type(min(max(value, -largest), largest))) if math.isfinite(value) else value
    if page.dtype.kind in "iu" and value.is_integer() and np.iinfo(page.dtype).min <= value <= np.iinfo(page.dtype).max:
        return int(value)
    return None


def geo_tags(page: Any) -> tuple[tuple[int, int, int, Any], ...]:
    tags = (page.tags.get(code) for code in GEO_TAGS)
    return tuple(
        (tag.code, int(tag.dtype), tag.count, tag.value.encode() if isinstance(tag.value, str) else tag.value)
        for tag in tags
        if tag is not None
    )


def page_resolution(page: Any) -> tuple[float, float, int] | None:
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if not all(isinstance(fraction, tuple) and len(fraction) == 2 and min(fraction) > 0 for fraction in fractions):
        return None
    x, y = (numerator / denominator for numerator, denominator in fractions)
    unit = page.resolutionunit if page.resolutionunit in (1, 2, 3) else 1
    return (y, x, int(unit)) if page.tags.valueof("Orientation") in (5, 6, 7, 8) else (x, y, int(unit))


def ome_calibrations(file: Any) -> list[Calibration]:
    """One for each image that the OME-XML describes."""
    return [
        calibration_in_one_unit(
            {axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XYZ"}
        )
        for pixels in ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels")
    ]


def channel_names(file: Any, page: Any) -> tuple[str, ...]:
    """The names in OME-XML, in GDAL's band descriptions or in ImageJ's slice labels."""
    try:
        if file.is_ome:
            channels = ElementTree.fromstring(file.ome_metadata).iterfind("{*}Image[1]/{*}Pixels/{*}Channel")
            return tuple(channel.get("Name", "") for channel in channels)
        if text := page.tags.valueof(GDAL_METADATA):
            items = ElementTree.fromstring(text).iterfind("Item[@role='description']")
            described = {item.get("sample"): item.text or "" for item in items}
            return tuple(described.get(str(band), "") for band in range(page.samplesperpixel))
    except (ElementTree.ParseError, TypeError):
        return ()
    imagej = file.imagej_metadata or {}
    labels, count = imagej.get("Labels"), imagej.get("channels")
    return tuple(map(str, labels[:count])) if isinstance(labels, list) and isinstance(count, int) else ()


def description_calibration(page: Any, metadata: dict[str, Any]) -> Calibration:
    """ImageJ's convention: X and Y in the resolution tags, and `spacing` and `unit` in the description."""
    if "unit" not in metadata and "spacing" not in metadata:
        return Calibration()
    x, y = page.resolution
    unit = metadata.get("unit")
    return calibration_in_one_unit(
        {
            "X": (x and 1 / x, unit),
            "Y": (y and 1 / y, metadata.get("yunit", unit)),
            # ImageJ leaves out a spacing of 1.
            "Z": (metadata.get("spacing", 1), metadata.get("zunit", unit)),
        }
    )
