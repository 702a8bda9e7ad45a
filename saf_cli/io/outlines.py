"""Outlines for other programs: GeoJSON (RFC 7946), plain or for QuPath, ImageJ's ROIs, and GeoPackages.

On a map they go from the image's pixels to the map, and on to the longitude and latitude that GeoJSON asks for.
"""

import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from roifile import ROI_TYPE, ImagejRoi
from shapely.affinity import translate

from saf_cli.errors import SafError, needing
from saf_cli.files.atomic import atomic_path
from saf_cli.files.guard import silence_libraries
from saf_cli.io.images.raster import SOFTWARE
from saf_cli.io.images.source import Source
from saf_cli.measure.geometry import DEGREE, Geometry

HEAD = '{"type": "FeatureCollection", "software": "saf-cli", "features": [\n'

Feature = tuple[Mapping[str, Any], str]
"""Its properties, and its geometry as GeoJSON."""

_LARGEST_SHORT, _LARGEST_GROUP = 2**15 - 1, 255
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a path in Java

MOST_COLUMNS = 1998  # SQLite's limit, less the key and the geometry

_WGS84 = "EPSG:4326"
_DECIMALS = 10  # of a degree: a hundredth of a millimetre
_LONGEST_EDGES = (128, 64, 32, 16, 8, 4, 2)  # pixels
_MOST_BEND = 0.1  # pixels; an edge that strays by a whole one would cross its neighbours


def write_geojson(path: Path, features: Iterable[Feature]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(HEAD)
        for index, (properties, geometry) in enumerate(features):
            feature = f'{{"type": "Feature", "properties": {json.dumps(properties)}, "geometry": {geometry}}}'
            file.write(",\n" + feature if index else feature)
        file.write("\n]}\n")


def qupath_feature(row: Mapping[str, Any], geometry: str, name: str, colour: Sequence[int], time: int) -> Feature:
    """An object or a region of the class `name`, in the frame `time`, from 0. `row` is its row of the table.

    QuPath's measurements are bare numbers, so their units are its metadata.
    """
    numbers = {heading: float(value) for heading, value in row.items() if not isinstance(value, str)}
    properties = {
        "objectType": "detection" if "object" in row else "annotation",
        "classification": {"name": name, "color": colour},
        "measurements": {heading: value for heading, value in numbers.items() if math.isfinite(value)},
        "metadata": {heading: row[heading] for heading in ("unit", "length_unit", "world_unit") if heading in row},
    }
    if time:
        geometry = f'{geometry.removesuffix("}")}, "plane": {{"c": -1, "z": 0, "t": {time}}}}}'
    return properties, geometry


def position(source: Source, index: int, z: int) -> dict[str, int]:
    """Where ImageJ shows a ROI of the frame with this index. `z` counts from 1, and is 0 in a flat image."""
    time = source.picked_frame or (index + 1 if len(source.frames) > 1 else 0)
    is_hyperstack = z or (source.channel_pages and source.channels > 1)
    return {"z_position": z, "t_position": time} if is_hyperstack else {"position": time}


def roi_bytes(shape: shapely.Geometry, name: str, label: int, colour: Sequence[int], place: Mapping[str, Any]) -> bytes:
    """A ROI in the group of its label. `place` is from `position`."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    corners, ring_of = shapely.get_coordinates(rings, return_index=True)
    name = "".join(letter if letter <= "\uffff" else "?" for letter in name)  # roifile takes a letter for two bytes
    roi = ImagejRoi(name=name, stroke_color=bytes([255, *colour]), **place)
    roi.group = label if label <= _LARGEST_GROUP else 0
    roi.left, roi.top, roi.right, roi.bottom = (min(int(bound), _LARGEST_SHORT) for bound in shape.bounds)
    if len(rings) == 1 and max(corners.max(), len(corners)) <= _LARGEST_SHORT:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners) - 1
        roi.integer_coordinates = (corners[:-1] - (roi.left, roi.top)).astype(np.int16)
    else:  # a composite, which holds any number of rings and larger coordinates
        roi.roitype, roi.multi_coordinates = ROI_TYPE.RECT, (path := _path(corners, ring_of))
        roi.shape_roi_size = len(path)
    return roi.tobytes()


def _path(corners: np.ndarray, ring_of: np.ndarray) -> np.ndarray:
    """Each step is its kind, and then its x and y unless it closes a ring."""
    is_first, is_last = np.diff(ring_of, prepend=-1) > 0, np.diff(ring_of, append=-1) != 0
    steps = np.column_stack([np.select([is_first, is_last], [_MOVE, _CLOSE], _LINE), corners])
    steps[is_last, 1:] = np.nan
    return steps[~np.isnan(steps)].astype(np.float32)


def write_geopackage(
    path: Path, layer: str, shapes: np.ndarray, table: Mapping[str, np.ndarray], crs: str | None
) -> None:
    """Polygons and their table as one layer, written by GDAL."""
    import pyogrio

    several = bool((shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOLYGON).any())
    pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": "1980-01-01T00:00:00.000Z"})  # for the same bytes each time
    stream = io.BytesIO()  # GDAL would take some folders' names for archives or URLs
    with silence_libraries():
        pyogrio.raw.write(
            stream,
            shapely.to_wkb(shapes),
            list(map(_storable, table.values())),
            _distinct(list(table)),
            layer=layer,
            driver="GPKG",
            geometry_type="MultiPolygon" if several else "Polygon",
            promote_to_multi=several,
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # older programs warn of later versions
            layer_options={"DESCRIPTION": SOFTWARE},
        )
    with atomic_path(path) as temporary:
        temporary.write_bytes(stream.getbuffer())


def _storable(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "OU":  # a file's name may hold bytes that are no text
        return np.array([text.encode(errors="backslashreplace").decode() for text in column.tolist()], object)
    return column.astype(np.int64) if column.dtype.kind in "iu" else column


def _distinct(headings: list[str]) -> list[str]:
    """SQL ignores case, whereas two channels may differ only in that."""
    distinct: dict[str, str] = {}
    for heading in headings:
        while heading.lower() in distinct:
            heading += "_"
        distinct[heading.lower()] = heading
    return list(distinct.values())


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
        source.remarks.warn("its polygons are in pixels, since it lacks a map's CRS or grid; assign or warp to one")
        return None
    frame = source.frames[0]
    wgs84, size = Wgs84(frame.geometry, crs), np.array(frame.shape[::-1])
    if obstacle := _obstacle(wgs84, size):
        source.remarks.warn(f"its polygons are in pixels, since {obstacle}; --export gpkg keeps the map's own CRS")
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
