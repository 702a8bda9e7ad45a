"""GeoJSON, from QuPath in pixels or from a GIS on a map. GDAL does not read it: it would follow a link to a CRS."""

import json
import re
from pathlib import Path
from typing import Any

import shapely.geometry

from saf_cli.errors import SafError
from saf_cli.io.annotations.columns import as_text, classes_in, drawn_class
from saf_cli.io.annotations.shapes import DrawnClass, Shape, Shapes
from saf_cli.io.text import read_text

_QUPATH_KEYS = {"objectType", "object_type", "isLocked"}


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); export it again") from error


def read_geojson(path: Path) -> Shapes:
    return shapes_in(read_json(path))


def shapes_in(document: Any) -> Shapes:
    features = [feature for feature in _features(document) if feature.get("geometry")]
    rows = [feature.get("properties") or {} for feature in features]
    classified = any(isinstance(row.get("classification"), dict) for row in rows)
    from_qupath = classified or any(_QUPATH_KEYS & row.keys() for row in rows)
    crs = _crs(document)
    found = Shapes([], crs, in_pixels=from_qupath and not crs, in_degrees=not crs, from_qupath=from_qupath)
    classes: list[DrawnClass | None] = [None] * len(rows)
    if classified:
        classes = [_classification(row.get("classification")) for row in rows]
    else:
        headings = dict.fromkeys(heading for row in rows for heading in row if heading != "isLocked")
        table = {heading: [row.get(heading) for row in rows] for heading in headings}
        try:
            classes = classes_in(table, len(rows), found.notes)
        except SafError as error:
            found.unclear = str(error)
    planes = [feature["geometry"].get("plane") or {} for feature in features]
    has_planes = any(planes)
    for feature, row, class_, plane in zip(features, rows, classes, planes, strict=True):
        # QuPath leaves out the first plane.
        z, t = (int(plane.get("z", 0)), int(plane.get("t", 0))) if has_planes else (None, None)
        detected = row.get("objectType", row.get("object_type")) in ("detection", "cell")
        found.shapes.append(Shape(shapely.geometry.shape(feature["geometry"]), class_, z, t, is_detection=detected))
    return found


def _features(item: Any) -> list[dict[str, Any]]:
    """Of a collection, a bare list as QuPath may write it, one feature, or one geometry."""
    if isinstance(item, list):
        return [feature for part in item for feature in _features(part)]
    if not (isinstance(item, dict) and item.keys() & {"features", "geometry", "coordinates", "geometries"}):
        raise SafError("it is JSON, but neither GeoJSON nor LabelMe's; export the shapes as GeoJSON")
    if "features" in item:
        return _features(item["features"])
    return [item if "geometry" in item else {"geometry": item}]


def _classification(entry: Any) -> DrawnClass | None:
    if not isinstance(entry, dict):
        return drawn_class(as_text(entry))
    name, colour = entry.get("name") or ": ".join(entry.get("names", ())), entry.get("color", entry.get("colorRGB"))
    if isinstance(colour, int):  # before QuPath 0.4
        colour = (colour >> 16, colour >> 8, colour)
    rgb = tuple(int(part) & 255 for part in colour[:3]) if isinstance(colour, list | tuple) else ()
    return drawn_class(as_text(name), colour=rgb if len(rgb) == 3 else None)


def _crs(document: Any) -> str | None:
    """The member of GeoJSON's first edition, which QGIS still writes."""
    if not (isinstance(document, dict) and (stated := document.get("crs"))):
        return None
    name = str((stated.get("properties") or {}).get("name") if isinstance(stated, dict) else stated)
    if name.endswith("CRS84"):
        return "EPSG:4326"
    if code := re.search(r"EPSG[:/](?:[\d.]*[:/])?(\d+)$", name, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    raise SafError("its CRS has no EPSG code, and so is unknown; export it as a GeoPackage, or in EPSG:4326")
