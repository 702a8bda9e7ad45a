"""The coordinate reference system (CRS) of a map, which says where on which globe its coordinates lie."""

import contextlib
import io
import itertools
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
import rasterio.warp
import tifffile

from saf_cli.io.images.calibration import Calibration, Tag, calibration_from_affine, length_symbol, metres, ratio
from saf_cli.measure.geometry import DEGREE, EARTH, Globe

_ELLIPSOID = r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([^,\]]+),([^,\]]+)'
_WEB_MERCATOR = {"proj": "merc", "R": EARTH.radius, "lat_ts": 0, "y_0": 0, "k": 1, "units": "m"}
_MOST_STRETCH = 0.02  # UTM and national grids stay well below this
_PROBED_SHARES = (0.1, 0.5, 0.9)


def crs_of(tags: tuple[Tag, ...]) -> Any:
    """The CRS that GDAL reads from these tags, or None."""
    stream = io.BytesIO()
    tifffile.imwrite(stream, np.zeros((1, 1), np.uint8), extratags=[(*tag, True) for tag in tags])
    with rasterio.Env(), rasterio.MemoryFile(stream.getvalue()) as memory, memory.open(driver="GTiff") as dataset:
        return dataset.crs or dataset.gcps[1]


def with_crs(placed: Calibration, stated_crs: Any, shape: tuple[int, ...]) -> Calibration:
    """A map's grid with the unit and the globe of its CRS, and with a warning if its areas are not the ground's."""
    try:
        crs = rasterio.CRS.from_user_input(stated_crs)
    except rasterio.errors.CRSError:
        return placed
    if not (ellipsoid := re.search(_ELLIPSOID, crs.to_wkt())):
        return placed
    radius, inverse_flattening = map(float, ellipsoid.groups())
    globe = Globe(radius, 1 / inverse_flattening if inverse_flattening else 0)
    name, factor = crs.units_factor
    if crs.is_geographic:
        in_degrees = math.isclose(factor, math.radians(1))
        return replace(placed, unit=DEGREE, affine_unit=DEGREE, globe=globe) if in_degrees else placed
    if not (unit := length_symbol(name)):
        return placed
    # xarray's coordinates may be in kilometres where the CRS has metres.
    affine = np.array(placed.affine) * ratio(placed.unit, unit)
    placed = calibration_from_affine(str(placed.source), affine, unit, "".join(placed.sizes))
    terms = crs.to_dict()
    if len(shape) == 2 and ({"R": terms.get("b"), "lat_ts": 0, "k": 1} | terms).items() >= _WEB_MERCATOR.items():
        return replace(placed, globe=Globe(web_mercator=True))
    stretches = _area_stretches(crs, globe, affine, shape, metres(unit) or 1)
    if (worst := max((abs(stretch - 1) for stretch in stretches), default=0)) <= _MOST_STRETCH:
        return placed
    return replace(
        placed,
        warning=f"its areas are those on the map, which differ from the ground's by up to {worst:.0%}; "
        "warp it to UTM, to an equal-area projection or to degrees",
    )


def _area_stretches(crs: Any, globe: Globe, affine: np.ndarray, shape: tuple[int, ...], unit: float) -> list[float]:
    """A pixel's area on the map divided by that on the ground, at a few places. `unit` is the map's, in metres."""
    projection = rasterio.CRS.from_dict(crs.to_dict()) if crs.to_dict() else crs
    in_space = rasterio.CRS.from_dict(proj="geocent", a=globe.radius, f=globe.flattening)
    stretches = []
    for down, across in itertools.product(_PROBED_SHARES, repeat=2):
        x, y, _ = affine @ (across * shape[-1], down * shape[-2], 0, 1)
        # A world map's corners lie off the globe, and GDAL's errors have no public base class.
        with contextlib.suppress(Exception):
            corners = rasterio.warp.transform(projection, in_space, [x, x + 1, x], [y, y, y + 1], [0, 0, 0])
            origin, east, north = np.transpose(corners)
            stretches.append(unit**2 / float(np.linalg.norm(np.cross(east - origin, north - origin))))
    return list(filter(math.isfinite, stretches))
