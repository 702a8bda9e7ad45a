"""Shapes in JSON: GeoJSON, from QuPath in pixels or from a GIS on a map, and the files of LabelMe and Labkit.

GDAL does not read GeoJSON here, since it would follow a link to a CRS.
"""

import base64
import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import shapely.geometry
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.io.annotations import DrawnClass, Shape, Shapes, as_text, classes_in, drawn_class
from saf_cli.io.text import read_text

_QUPATH_KEYS = {"objectType", "object_type", "isLocked"}

_MOST_MASK_PIXELS = 2**25


def _read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); export it again") from error


def read_geojson(path: Path) -> Shapes:
    return _shapes_in(_read_json(path))


def _shapes_in(document: Any) -> Shapes:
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


def read_labelme_or_geojson(path: Path) -> Shapes:
    """LabelMe's shapes are in pixels of the upright image."""
    document = _read_json(path)
    if not (isinstance(document, dict) and "shapes" in document):
        return _shapes_in(document)
    groups = defaultdict(list)  # the parts of one object share a label and a group
    for index, entry in enumerate(document["shapes"]):
        group = entry.get("group_id")
        groups[as_text(entry.get("label")), group, index if group is None else None].append(_labelme_geometry(entry))
    shapes = [Shape(shapely.GeometryCollection(parts), drawn_class(label)) for (label, _, _), parts in groups.items()]
    size = tuple(int(document.get(side) or 0) for side in ("imageWidth", "imageHeight"))
    return Shapes(shapes, in_pixels=True, upright=True, size=size if all(size) else None)


def _labelme_geometry(entry: dict[str, Any]) -> Any:
    points = np.array(entry["points"], float).reshape(-1, 2)
    match entry.get("shape_type") or "polygon":
        case "polygon" | "oriented_rectangle":
            return shapely.Polygon(points if len(points) > 2 else None)
        case "rectangle":
            return shapely.multipoints(points).envelope
        case "circle":
            return shapely.Point(points[0]).buffer(np.linalg.norm(points[1] - points[0]), quad_segs=64)
        case "line" | "linestrip":
            return shapely.linestrings([*points, points[-1]])
        case "point" | "points":
            return shapely.multipoints(points)
        case "mask":  # a PNG, whose top left pixel is the first point
            with Image.open(io.BytesIO(base64.b64decode(entry["mask"])), formats=["PNG"]) as image:
                if image.width * image.height > _MOST_MASK_PIXELS:
                    raise SafError("one of its masks is too large to read; save the shapes as a label image")
                return _outline_of(np.argwhere(np.array(image.convert("L")))[:, ::-1] + points[0].astype(int))
        case other:
            raise SafError(f"saf does not know shapes of the type {other!r}; draw them as polygons")


def read_labeling(path: Path) -> Shapes:
    """Labkit lists the pixels of each label."""
    document = _read_json(path)
    if not (isinstance(document, dict) and document.keys() >= {"interval", "labels"}):
        raise SafError("it is JSON, but not Labkit's; save it there with Labeling > Save Labeling")
    first, last = (np.array(document["interval"][end], int) for end in ("min", "max"))
    shapes: list[Shape] = []
    for name, pixels in document["labels"].items():
        code = document.get("colors", {}).get(name)
        class_ = drawn_class(as_text(name), colour=code and tuple(int(code[1:], 16).to_bytes(4)[1:]))
        if pixels:
            shapes += _labkit_shapes(np.array(pixels, int).reshape(len(pixels), len(first)) - first, class_)
    return Shapes(shapes, in_pixels=True, size=tuple((last - first + 1).tolist()))


def _labkit_shapes(pixels: np.ndarray, class_: DrawnClass | None) -> Iterator[Shape]:
    """From rows of x, y and perhaps z and t: a shape for each plane."""
    for plane in np.unique(pixels[:, 2:], axis=0):
        yield Shape(_outline_of(pixels[(pixels[:, 2:] == plane).all(axis=1), :2]), class_, *plane.tolist())


def _outline_of(pixels: np.ndarray) -> Any:
    """From rows of x and y: a rectangle for each run of pixels along X."""
    x, y = pixels[np.lexsort(pixels.T)].T
    breaks = (np.diff(x, prepend=-np.inf, append=np.inf) > 1) | (np.diff(y, prepend=-np.inf, append=np.inf) > 0)
    first, last = breaks[:-1], breaks[1:]
    return shapely.MultiPolygon(list(shapely.box(x[first], y[first], x[last] + 1, y[last] + 1)))
