"""What a TIFF's tags say about its colours and its resolution, and GeoTIFF's about its map and its bands."""

import html
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from saf_cli.io.images.calibration import UNREAD_CRS, Calibration, Tag, calibration_from_affine, stated_sizes
from saf_cli.io.images.colour import Encoding, Model, View, nodata_for
from saf_cli.measure.geometry import DEGREE, Globe

_MODELS: dict[int, tuple[Model, int]] = {
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.PALETTE: ("palette", 1),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
    PHOTOMETRIC.YCBCR: ("ycbcr", 3),
    PHOTOMETRIC.CIELAB: ("cielab", 3),
    PHOTOMETRIC.ICCLAB: ("icclab", 3),
}
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
# A lookup table has this many entries, and changes gradually. The palette of a quantised photo or of labels jumps.
_LEAST_RAMP, _LARGEST_MEAN_STEP = 16, 16
_SLIDE_EXTRA = "(?i:thumbnail|label|macro|overview)"

LOSSY = (*_JPEG, COMPRESSION.WEBP)
GDAL_METADATA, GDAL_NODATA = 42112, 42113
_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS = 33550, 33922, 34264, 34735
# With the two tables of the keys' values, and rational polynomial coefficients.
GEO_TAGS = (_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, 34736, 34737, 50844)
_MODEL_KEY, _RASTER_KEY, _GEOGRAPHIC_KEY, _ANGLE_KEY, _PROJECTED_KEY, _LENGTH_KEY = 1024, 1025, 2048, 2054, 3072, 3076
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km", 9102: DEGREE, 9122: DEGREE}  # by EPSG code
_WEB_MERCATOR, _ON_EARTH = 3857, range(4000, 5000)
_UTM = (*range(32601, 32661), *range(32701, 32761), *range(25828, 25839), *range(26901, 26924))  # WGS 84, ETRS89, NAD83
_ROLES = ("description", "scale", "offset", "unittype")


def page_encoding(page: Any, view: View, *, samples_are_channels: bool) -> Encoding:
    """Colour models and alpha apply only where the page's own samples are all the channels there are."""
    encoding = _tagged_encoding(page, samples_are_channels)
    if view in ("auto", "bands") and has_lookup_table(page):
        encoding = replace(encoding, model="plain", colormap=None)
    return encoding.under(view)


def _tagged_encoding(page: Any, samples_are_channels: bool) -> Encoding:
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


def has_lookup_table(page: Any) -> bool:
    """Whether a palette or an inversion only displays measurements: a grey ramp, or a microscope's false colours."""
    from_microscope = page.parent.is_imagej or page.parent.is_ome
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return page.photometric == PHOTOMETRIC.MINISWHITE and page.parent.is_imagej and page.bitspersample > 1
    colours = _colormap(page).astype(int)
    colours = colours[: np.flatnonzero(colours.any(axis=1)).max(initial=0) + 1]  # unused entries are black
    steps = np.diff(colours, axis=0)
    if len(colours) < _LEAST_RAMP:
        return False
    if from_microscope:
        return bool(np.abs(steps).max(axis=1).mean() <= _LARGEST_MEAN_STEP)
    return bool((colours == colours[:, :1]).all() and (steps.min() >= 0 or steps.max() <= 0))


def is_slide_extra(name: str, is_photo: bool) -> bool:
    """Whether a series shows the slide itself. Unless it is a photo, a bare name may be the user's own."""
    return bool(re.search(rf"(?i)\b{_SLIDE_EXTRA} image\b", name) or (is_photo and re.fullmatch(_SLIDE_EXTRA, name)))


def page_nodata(page: Any) -> float | None:
    return nodata_for(page.tags.valueof(GDAL_NODATA), page.dtype)


def stored_resolution(page: Any) -> tuple[float, float, int] | None:
    fractions = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if not all(isinstance(fraction, tuple) and len(fraction) == 2 and min(fraction) > 0 for fraction in fractions):
        return None
    x, y = (numerator / denominator for numerator, denominator in fractions)
    return x, y, int(page.resolutionunit if page.resolutionunit in (1, 2, 3) else 1)


def resolution_calibration(page: Any) -> Calibration:
    x, y, code = stored_resolution(page) or (1, 1, 1)
    # tifffile also writes millimetres and micrometres.
    unit = {2: "in", 3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit if code == 1 else code)
    if not unit or x == y == 1:
        return Calibration()
    return stated_sizes("resolution tags", {"X": (1 / x, unit), "Y": (1 / y, unit)})


def geo_tags(page: Any) -> tuple[Tag, ...]:
    tags = (page.tags.get(code) for code in GEO_TAGS)
    return tuple(
        (tag.code, int(tag.dtype), tag.count, tag.value.encode() if isinstance(tag.value, str) else tag.value)
        for tag in tags
        if tag is not None
    )


def map_calibration(tags: tuple[Tag, ...], own: Calibration, shape: tuple[int, ...]) -> Calibration:
    """`own` with the place that the tags give."""
    values = {code: np.ravel(value) for code, _, _, value in tags}
    if len(values.get(_TRANSFORMATION, ())) == 16:
        affine = values[_TRANSFORMATION].reshape(4, 4)[:3].astype(float)
        affine[2], affine[:, 2] = 0, (0, 0, 1)
    elif len(values.get(_SCALE, ())) >= 2 and len(values.get(_TIE_POINTS, ())) >= 6:
        (width, height), (column, row, _, x, y) = values[_SCALE][:2], values[_TIE_POINTS][:5]
        height = abs(height)  # as in GDAL: writers who give it a sign still mean that north is up
        affine = np.array([[width, 0, 0, x - column * width], [0, -height, 0, y + row * height], [0, 0, 1, 0]])
    else:
        return own
    entries = values.get(_KEYS, np.zeros(0, int))[4:].tolist()
    keys = {entries[start]: entries[start + 3] for start in range(0, len(entries) - 3, 4) if not entries[start + 1]}
    if keys.get(_RASTER_KEY) != _PIXEL_IS_POINT:
        affine[:, 3] += affine[:, :2].sum(axis=1) / 2
    if not np.isfinite(affine).all():
        return own
    placed = _on_its_globe(affine, keys, tags, shape)
    if own.sizes and own.shape_windows:  # the format's own metadata states the sizes, as for --pixel-size
        return replace(own, affine=placed.affine, affine_unit=placed.unit)
    return replace(placed, shape_windows=False)


def _on_its_globe(
    affine: np.ndarray, keys: dict[int, int], tags: tuple[Tag, ...], shape: tuple[int, ...]
) -> Calibration:
    """The commonest maps are known without the extra geo, which is also slow to import."""
    implied = _GEOGRAPHIC_KEY in keys and not {_MODEL_KEY, _PROJECTED_KEY} & set(keys)
    if is_geographic := keys.get(_MODEL_KEY) == _GEOGRAPHIC or implied:
        unit, is_known = _UNITS.get(keys.get(_ANGLE_KEY, 9102)), keys.get(_GEOGRAPHIC_KEY) in _ON_EARTH
    else:
        is_known = keys.get(_PROJECTED_KEY) in (_WEB_MERCATOR, *_UTM)
        unit = _UNITS.get(keys[_LENGTH_KEY]) if _LENGTH_KEY in keys else "m" if is_known else None
    placed = calibration_from_affine("map", affine, unit, "XY")
    if is_known or not keys:
        return replace(placed, globe=Globe(web_mercator=keys.get(_PROJECTED_KEY) == _WEB_MERCATOR))
    try:
        from saf_cli.io.images.crs import crs_of, with_crs
    except ImportError:
        return replace(placed, warning=UNREAD_CRS) if is_geographic else replace(placed, note=UNREAD_CRS)
    return with_crs(placed, crs, shape) if (crs := crs_of(tags)) else placed


def band_items(page: Any) -> tuple[dict[str, str], ...]:
    """For each sample, GDAL's items by their role. GDAL escapes their text twice."""
    try:
        root = ElementTree.fromstring(page.tags.valueof(GDAL_METADATA))
    except (ElementTree.ParseError, TypeError):
        return ()
    bands: dict[str | None, dict[str, str]] = {str(band): {} for band in range(page.samplesperpixel)}
    for item in root.iterfind("Item"):
        if (role := item.get("role", "")) in _ROLES and item.get("sample") in bands:
            bands[item.get("sample")][role] = html.unescape(item.text or "")
    return tuple(bands.values())


def band_metadata(bands: Sequence[dict[str, str]]) -> bytes:
    """The inverse of `band_items`."""
    root = ElementTree.Element("GDALMetadata")
    for band, items in enumerate(bands):
        for role, text in items.items():
            item = ElementTree.SubElement(root, "Item", name=role.upper(), sample=str(band), role=role)
            item.text = html.escape(text, quote=False)
    return ElementTree.tostring(root, encoding="unicode").encode(errors="replace")
