"""Polygons as GeoJSON (RFC 7946): in longitude and latitude if the image is on a map, and otherwise in pixels."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path
from saf_cli.io.images.source import Source

HEAD = '{"type": "FeatureCollection", "software": "saf-cli", "features": [\n'
_DECIMALS = 10  # of a degree: a hundredth of a millimetre


def to_wgs84(source: Source) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function from (x, y) at pixel corners to longitude and latitude; None for an image that is on no map."""
    frame = source.frames[0]
    if not source.geo_tags:
        return None
    if not (crs := source.crs) or frame.calibration.affine is None:
        source.warnings.append("its polygons are in pixels, since it lacks a map's CRS or grid; assign or warp to one")
        return None
    from rasterio.warp import transform

    def project(corners: np.ndarray) -> np.ndarray:
        x, y, _ = frame.to_world(corners[:, ::-1] - 0.5).T
        try:
            degrees = np.column_stack(transform(crs, "EPSG:4326", x, y))
        except Exception as error:  # GDAL's errors have no public base class
            raise SafError("its map cannot be converted to WGS 84; correct its CRS, or leave out --polygons") from error
        if not (np.isfinite(degrees).all() and np.abs(degrees[:, 1]).max() <= 90 + 1e-6):
            raise SafError("parts of it lie off the globe; correct its CRS or its grid, or leave out --polygons")
        return degrees

    centre = project(np.array([frame.shape[::-1]]) / 2)[0, 0]

    def unwrapped(corners: np.ndarray) -> np.ndarray:
        # A jump at the antimeridian would turn a polygon inside out.
        degrees = project(corners)
        degrees[:, 0] -= 360 * np.rint((degrees[:, 0] - centre) / (360 + 1e-6))
        return degrees.round(_DECIMALS)

    return unwrapped


def write_geojson(path: Path, features: Iterable[tuple[Mapping[str, Any], str]]) -> None:
    """Each feature is its properties, and its geometry as GeoJSON."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(HEAD)
        for index, (properties, geometry) in enumerate(features):
            feature = f'{{"type": "Feature", "properties": {json.dumps(properties)}, "geometry": {geometry}}}'
            file.write(",\n" * bool(index) + feature)
        file.write("\n]}\n")
