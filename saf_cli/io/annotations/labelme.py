"""LabelMe's .json, in pixels of the upright image."""

import base64
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.io.annotations.columns import as_text, drawn_class
from saf_cli.io.annotations.filling import outline_of
from saf_cli.io.annotations.geojson import read_json, shapes_in
from saf_cli.io.annotations.shapes import Shape, Shapes

_MOST_MASK_PIXELS = 2**25


def read_labelme_or_geojson(path: Path) -> Shapes:
    document = read_json(path)
    if not (isinstance(document, dict) and "shapes" in document):
        return shapes_in(document)
    groups = defaultdict(list)  # the parts of one object share a label and a group
    for index, entry in enumerate(document["shapes"]):
        group = entry.get("group_id")
        groups[as_text(entry.get("label")), group, index if group is None else None].append(_geometry(entry))
    shapes = [Shape(shapely.GeometryCollection(parts), drawn_class(label)) for (label, _, _), parts in groups.items()]
    size = tuple(int(document.get(side) or 0) for side in ("imageWidth", "imageHeight"))
    return Shapes(shapes, in_pixels=True, upright=True, size=size if all(size) else None)


def _geometry(entry: dict[str, Any]) -> Any:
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
                return outline_of(np.argwhere(np.array(image.convert("L")))[:, ::-1] + points[0].astype(int))
        case other:
            raise SafError(f"saf does not know shapes of the type {other!r}; draw them as polygons")
