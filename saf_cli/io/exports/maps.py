"""Polygons from an image's pixels to its map, and on to the longitude and latitude that GeoJSON asks for."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely.affinity import translate

from saf_cli.errors import SafError
from saf_cli.extras import needing
from saf_cli.files.guard import silence_libraries
from saf_cli.io.images.source import Source
from saf_cli.measure.geometry import DEGREE, Geometry

_WGS84 = "EPSG:4326"
_DECIMALS = 10  # of a degree: a hundredth of a millimetre
_LONGEST_EDGES = (128, 64, 32, 16, 8, 4, 2)  # pixels
_MOST_BEND = 0.1  # pixels; an edge that strays by a whole one would cross its neighbours


def is_on_map(source: Source) -> bool:
    return source.frames[0].calibration.affine is not None and bool(source.geo_tags or source.crs)


def on_map(corners: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Rows of (x, y), which are whole at the pixels' corners, in the map's own coordinates."""
    return geometry.to_world(corners[:, ::-1] - 0.5)[:, :2]


@dataclass(frozen=True)
class Wgs84:
    """Takes geometries from pixels to degrees.

    A straight edge bends on the way, so none may be longer than `longest`. Longitudes run on without a jump from the
    scene's `centre`. A scene that `wraps` around the globe is cut at the antimeridian instead.
    """

    geometry: Geometry
    crs: str
    centre: tuple[float, float] = (0, 0)  # its x on the map, and its longitude
    longest: int = 1
    wraps: bool = False

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        shapes = shapely.transform(shapes, self.degrees)
        if self.wraps:
            beyond = np.abs(shapely.bounds(shapes)[:, ::2]).max(axis=1) > 180
            shapes[beyond] = [_wrapped(shape) for shape in shapes[beyond]]
        return shapes

    def degrees(self, corners: np.ndarray) -> np.ndarray:
        places, geometry = on_map(corners, self.geometry), self.geometry
        if geometry.on_globe and geometry.world_unit == DEGREE:
            # A row of pixels may be centred on a pole.
            row = np.ptp(on_map(np.array([(0, 0), (0, 1)]), geometry)[:, 1])
            places[:, 1] = np.where(np.abs(places[:, 1]) < 90 + row, places[:, 1].clip(-90, 90), np.nan)
        degrees = _converted(places, self.crs, _WGS84)
        if not (np.abs(degrees[:, 1]) <= 90).all():
            raise SafError("parts of it lie off the globe; correct its CRS or its grid, or leave out --polygons")
        # The two ends of a map of the world have one longitude. Each belongs to its own side of the centre.
        expected = self.centre[1] + np.sign(places[:, 0] - self.centre[0])
        degrees[:, 0] -= 360 * np.rint((degrees[:, 0] - expected) / 360)
        return degrees.round(_DECIMALS)

    def corners(self, degrees: np.ndarray) -> np.ndarray:
        """The inverse of `degrees`."""
        origin, *ends = on_map(np.array([(0, 0), (1, 0), (0, 1)]), self.geometry)
        return (_converted(degrees, _WGS84, self.crs) - origin) @ np.linalg.pinv(ends - origin)


def to_wgs84(source: Source) -> Wgs84 | None:
    """None if the polygons stay in pixels, which for a map gives a warning."""
    if not (source.geo_tags or source.crs):
        return None
    if not (is_on_map(source) and (crs := source.crs)):
        source.warnings.append("its polygons are in pixels, since it lacks a map's CRS or grid; assign or warp to one")
        return None
    frame = source.frames[0]
    wgs84, size = Wgs84(frame.geometry, crs), np.array(frame.shape[::-1])
    if obstacle := _obstacle(wgs84, size):
        source.warnings.append(f"its polygons are in pixels, since {obstacle}; --export gpkg keeps the map's own CRS")
        return None
    middle = size[None] / 2
    longitude = 180 - (180 - wgs84.degrees(middle)[0, 0]) % 360
    wgs84 = replace(wgs84, centre=(on_map(middle, frame.geometry)[0, 0], longitude))
    rim = shapely.box(0, 0, *size).exterior
    longitudes = wgs84.degrees(_points(rim, _LONGEST_EDGES[0]))[:, 0]
    longest = next((length for length in _LONGEST_EDGES if _bend(wgs84, _points(rim, length)) <= _MOST_BEND), 1)
    return replace(wgs84, longest=longest, wraps=bool(np.ptp(longitudes) > 180))


def _obstacle(wgs84: Wgs84, size: np.ndarray) -> str | None:
    """Why a sound map has no polygons in WGS 84."""
    if not np.isfinite(_converted(on_map(size[None] / 2, wgs84.geometry), wgs84.crs, _WGS84)).all():
        return "its CRS cannot be converted to WGS 84, as on another planet"
    for latitude in (-90, 90):
        # Around a pole, where all longitudes meet in one point, a ring would not close.
        pole, again = wgs84.corners(np.array([(0, latitude), (90, latitude)]))
        if np.allclose(pole, again, rtol=0, atol=0.5) and (pole > -1).all() and (pole < size + 1).all():
            return "a pole lies in it"
    return None


def _points(line: shapely.Geometry, longest: int) -> np.ndarray:
    return shapely.get_coordinates(shapely.segmentize(line, longest))


def _bend(wgs84: Wgs84, points: np.ndarray) -> float:
    """How many pixels the edges between these points stray at most, if they are drawn straight in degrees."""
    ends, middles = wgs84.degrees(points), wgs84.degrees((points[1:] + points[:-1]) / 2)
    return float(np.abs(wgs84.corners((ends[1:] + ends[:-1]) / 2) - wgs84.corners(middles)).max())


def _wrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """With what lies beyond the antimeridian moved to the other side."""
    turns = (shapely.intersection(translate(shape, turn), shapely.box(-180, -90, 180, 90)) for turn in (-360, 0, 360))
    parts = shapely.get_parts(list(turns))
    return shapely.union_all(parts[shapely.area(parts) > 0], grid_size=10.0**-_DECIMALS)


def _converted(points: np.ndarray, crs: str, other: str) -> np.ndarray:
    """Points that have no place in the other CRS become NaN."""
    with needing("geo", "--polygons on a map"):
        from rasterio.warp import transform
    try:
        with silence_libraries():
            return np.column_stack(transform(crs, other, *points.T))
    except Exception:  # GDAL's errors have no public base class
        return np.full(points.shape, np.nan)
