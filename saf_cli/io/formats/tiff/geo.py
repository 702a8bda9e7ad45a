"""GeoTIFF's tags, and GDAL's description of the bands."""

import contextlib
import html
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from saf_cli.io.sizes.calibration import Calibration, Tag, calibration_from_affine
from saf_cli.io.sizes.units import length_symbol
from saf_cli.measure.geometry import DEGREE

GDAL_METADATA, GDAL_NODATA = 42112, 42113
_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS = 33550, 33922, 34264, 34735
# With the two tables of the keys' values, and rational polynomial coefficients.
GEO_TAGS = (_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, 34736, 34737, 50844)
_MODEL_KEY, _RASTER_KEY, _GEOGRAPHIC_KEY, _ANGLE_KEY, _PROJECTED_KEY, _LENGTH_KEY = 1024, 1025, 2048, 2054, 3072, 3076
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km", 9102: DEGREE, 9122: DEGREE}  # by EPSG code
# Web Mercator, and UTM on WGS 84, ETRS89 and NAD83: their unit is known without the extra geo.
_IN_METRES = {3857, *range(32601, 32661), *range(32701, 32761), *range(25828, 25839), *range(26901, 26924)}
_ROLES = ("description", "scale", "offset", "unittype")


def geo_tags(page: Any) -> tuple[Tag, ...]:
    tags = (page.tags.get(code) for code in GEO_TAGS)
    return tuple(
        (tag.code, int(tag.dtype), tag.count, tag.value.encode() if isinstance(tag.value, str) else tag.value)
        for tag in tags
        if tag is not None
    )


def map_calibration(tags: tuple[Tag, ...], own: Calibration) -> Calibration:
    """`own` with the place that the tags give. Sizes that the file states apart from the map stay."""
    values = {code: np.ravel(value) for code, _, _, value in tags}
    if len(values.get(_TRANSFORMATION, ())) == 16:
        affine = values[_TRANSFORMATION].reshape(4, 4)[:3].astype(float)
        affine[2], affine[:, 2] = 0, (0, 0, 1)
    elif len(values.get(_SCALE, ())) >= 2 and len(values.get(_TIE_POINTS, ())) >= 6:
        (width, height), (column, row, _, x, y) = values[_SCALE][:2], values[_TIE_POINTS][:5]
        affine = np.array([[width, 0, 0, x - column * width], [0, -height, 0, y + row * height], [0, 0, 1, 0]])
    else:
        return own
    entries = values.get(_KEYS, np.zeros(0, int))[4:].tolist()
    keys = {entries[start]: entries[start + 3] for start in range(0, len(entries) - 3, 4) if not entries[start + 1]}
    if keys.get(_RASTER_KEY) != _PIXEL_IS_POINT:
        affine[:, 3] += affine[:, :2].sum(axis=1) / 2
    if not np.isfinite(affine).all():
        return own
    placed = calibration_from_affine("map", affine, _map_unit(keys, tags), "XY")
    if own.sizes and own.shape_windows:
        return replace(own, affine=placed.affine, affine_unit=placed.unit)
    return replace(placed, shape_windows=False)


def _map_unit(keys: dict[int, int], tags: tuple[Tag, ...]) -> str | None:
    implied = _GEOGRAPHIC_KEY in keys and not {_MODEL_KEY, _PROJECTED_KEY} & set(keys)
    if keys.get(_MODEL_KEY) == _GEOGRAPHIC or implied:
        return _UNITS.get(keys.get(_ANGLE_KEY, 9102))
    if _LENGTH_KEY in keys:
        return _UNITS.get(keys[_LENGTH_KEY])
    if keys.get(_PROJECTED_KEY) in _IN_METRES:
        return "m"
    if _PROJECTED_KEY in keys:
        with contextlib.suppress(ImportError):
            from saf_cli.io.sizes.crs import crs_of

            return length_symbol(crs.linear_units) if (crs := crs_of(tags)) else None
    return None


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
