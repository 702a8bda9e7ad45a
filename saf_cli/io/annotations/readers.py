"""The files in which QuPath, LabelMe, Labkit, a GIS and ImageJ save shapes."""

import base64
import io
import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
import shapely.geometry
from PIL import Image
from roifile import ROI_COLOR_NONE, ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from saf_cli.errors import SafError, needing
from saf_cli.files.guard import read_text, require_bytes
from saf_cli.io.annotations import DrawnClass, Shape, Shapes, as_text, drawn_class, without_serial_number
from saf_cli.io.registry import read_head

_QUPATH_KEYS = {"objectType", "object_type", "isLocked"}

_MOST_MASK_PIXELS = 2**25

_AUTOMATIC_NAME = re.compile(r"(?:(\d{4,})-)?\d{4,}-\d{4,}(?:-\d{1,3})*")  # the slice, and the centre's y and x
_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE, ROI_TYPE.ANGLE)
_CAPTIONS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_MOST_ROI_BYTES = 2**28  # of a set, unpacked
_ARC_STEPS = 256  # in a quarter of a circle


def _read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); export it again") from error


def read_geojson(path: Path) -> Shapes:
    """Not through GDAL, which would follow a link to a CRS."""
    return _geojson_shapes(_read_json(path))


def _geojson_shapes(document: Any) -> Shapes:
    features = [feature for feature in _features(document) if feature.get("geometry")]
    rows = [feature.get("properties") or {} for feature in features]
    classified = any(isinstance(row.get("classification"), dict) for row in rows)
    from_qupath = classified or any(_QUPATH_KEYS & row.keys() for row in rows)
    crs = _geojson_crs(document)
    found = Shapes([], crs, in_pixels=from_qupath and not crs, in_degrees=not crs, from_qupath=from_qupath)
    if classified:
        classes = [_classification(row.get("classification")) for row in rows]
    else:
        headings = dict.fromkeys(heading for row in rows for heading in row if heading != "isLocked")
        table = {heading: [row.get(heading) for row in rows] for heading in headings}
        classes = found.classes_in(table, len(rows))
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


def _geojson_crs(document: Any) -> str | None:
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
        return _geojson_shapes(document)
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
            rows = np.array(pixels, int).reshape(len(pixels), len(first)) - first  # x, y and perhaps z and t
            for plane in np.unique(rows[:, 2:], axis=0):
                on_plane = (rows[:, 2:] == plane).all(axis=1)
                shapes.append(Shape(_outline_of(rows[on_plane, :2]), class_, *plane.tolist()))
    return Shapes(shapes, in_pixels=True, size=tuple((last - first + 1).tolist()))


def _outline_of(pixels: np.ndarray) -> Any:
    """From rows of x and y: a rectangle for each run of pixels along X."""
    x, y = pixels[np.lexsort(pixels.T)].T
    breaks = (np.diff(x, prepend=-np.inf, append=np.inf) > 1) | (np.diff(y, prepend=-np.inf, append=np.inf) > 0)
    first, last = breaks[:-1], breaks[1:]
    return shapely.MultiPolygon(list(shapely.box(x[first], y[first], x[last] + 1, y[last] + 1)))


def _check_gis_file(path: Path) -> None:
    """GDAL picks its driver by the content, and some drivers follow URLs. So a file must begin as its format does."""
    head = read_head(path)
    if path.suffix.lower() == ".gpkg":
        if not (head.startswith(b"SQLite format 3\0") and head[68:70] == b"GP"):
            raise SafError("it is named like a GeoPackage, but is none; export it again")
        return
    if not head.startswith(b"\0\0\x27\x0a"):
        raise SafError("it is named like a shapefile, but is none; export it again")
    require_bytes(2 * int.from_bytes(head[24:28]), path.stat().st_size)  # GDAL would pass over the missing shapes
    if not any(path.with_suffix(suffix).is_file() for suffix in (".shx", ".SHX")):
        raise SafError(f"{path.stem}.shx is missing; copy all files of that name, or export a GeoPackage")


def read_gis(path: Path) -> Shapes:
    """All layers of a GeoPackage or a shapefile, through GDAL."""
    with needing("geo", "reading it"):
        import pyogrio
    _check_gis_file(path)
    name = str(path.absolute())
    if pyogrio.util.vsi_path(name) != name:
        raise SafError("GDAL would take its path for that of an archive; remove the ! from it")
    layers = [layer for layer, kind in pyogrio.list_layers(name) if kind]
    found, systems = Shapes([]), set()
    for layer in layers:
        about, _, outlines, cells = pyogrio.raw.read(name, layer=layer, force_2d=True, datetime_as_string=True)
        table = {heading: column.tolist() for heading, column in zip(about["fields"], cells, strict=True)}
        classes = found.classes_in(table, len(outlines))
        if len(layers) > 1 and not any(classes):
            classes = [drawn_class(as_text(layer))] * len(outlines)
        found.shapes += map(Shape, shapely.from_wkb(outlines, on_invalid="fix"), classes)
        if len(outlines):
            systems.add(about["crs"])
    if len(systems) > 1:
        raise SafError("its layers differ in their CRS; export the one that you mean to a file of its own")
    if len(layers) > 1:
        found.notes.append(f"all its layers count: {', '.join(map(as_text, layers))}")
    crs = systems.pop() if systems else None
    # A GeoPackage has entries for an undefined CRS.
    found.crs = None if crs and crs.partition('"')[2].lower().startswith("undefined") else crs
    return found


class _ClassHints(NamedTuple):
    """All that may tell a shape's class."""

    group: str
    name: str
    counter: str
    colour: tuple[int, ...] | None


def read_rois(path: Path) -> Shapes:
    """ImageJ's regions of interest (ROIs): one in a .roi file, or a set of them in a .zip."""
    shapes, hints = [], []
    for roi in _rois(path):
        automatic = _AUTOMATIC_NAME.fullmatch(roi.name)
        name = "" if automatic else without_serial_number(as_text(roi.name))
        page = roi.position or (int(automatic[1] or 0) if automatic else 0)
        colour = next((tuple(argb[1:]) for argb in (roi.stroke_color, roi.fill_color) if argb != ROI_COLOR_NONE), None)
        for geometry, counter, own_page in _roi_parts(roi):
            place = (0, 0, own_page) if own_page else (roi.z_position, roi.t_position, page)
            z, t, at = (number - 1 if number > 0 else None for number in place)
            shapes.append(Shape(geometry, None, z, t, at))
            hints.append(_ClassHints(str(roi.group or ""), name, counter, colour))
    classes = _roi_classes(hints)
    return Shapes([shape._replace(class_=own) for shape, own in zip(shapes, classes, strict=True)], in_pixels=True)


def _rois(path: Path) -> Iterator[ImagejRoi]:
    if path.suffix.lower() == ".roi":
        yield ImagejRoi.frombytes(path.read_bytes())
        return
    with zipfile.ZipFile(path) as archive:
        members = {member: PurePosixPath(member.filename) for member in archive.infolist()}
        # macOS adds a hidden file beside each.
        members = {one: name for one, name in members.items() if name.suffix == ".roi" and name.name[0] != "."}
        if not members:
            raise SafError("it holds no ROIs of ImageJ; unpack it, and give the file that has the shapes")
        if sum(member.file_size for member in members) > _MOST_ROI_BYTES:
            raise SafError("its ROIs are too large to read; save them as a label image")
        for member, name in members.items():
            roi = ImagejRoi.frombytes(archive.read(member))
            if not (roi.name and name.stem.isdigit()):
                roi.name = name.stem  # as in the ROI Manager
            yield roi


def _roi_classes(hints: list[_ClassHints]) -> list[DrawnClass | None]:
    """By the first of the groups, names, counters of points and colours that tells any two apart."""
    groups, names, counters = ([own[field] for own in hints] for field in range(3))
    colours = ["#" + bytes(own.colour).hex() if own.colour else "" for own in hints]
    telling = [column for column in (groups, names, counters, colours) if len(set(column) - {""}) > 1]
    telling += [column for column in (names, groups) if any(column)]
    if not telling:
        return [None] * len(hints)
    # A group has the name of its ROIs, if they all have the same and no others have that.
    are_named = len(set(zip(groups, names, strict=True))) == len(set(groups)) == len(set(names))
    columns = [groups, names] if are_named and telling[0] in (groups, names) else telling[:1]
    return [drawn_class(*map(str, texts), colour=own.colour) for own, *texts in zip(hints, *columns, strict=True)]


def _roi_parts(roi: ImagejRoi) -> Iterator[tuple[Any, str, int]]:
    """Its geometry; or each of its points, with its counter and its page, which is 0 if it has none."""
    if roi.roitype == ROI_TYPE.POINT:
        points = shapely.points(np.add(roi.coordinates(), 0.5))
        if roi.counters is None or roi.counter_positions is None:
            yield shapely.multipoints(points), "", 0
        else:
            counters = (f"counter {counter}" for counter in roi.counters)
            yield from zip(points, counters, roi.counter_positions.tolist(), strict=True)
    elif roi.subtype not in _CAPTIONS:
        yield _roi_line(roi) if roi.roitype in _LINES else _roi_area(roi), "", 0


def _roi_line(roi: ImagejRoi) -> Any:
    # Unlike those of areas, the coordinates of lines and points are whole at a pixel's centre.
    points = _roi_vertices(roi, closed=False) + 0.5
    line, width = shapely.linestrings([*points, points[-1]]), roi.float_stroke_width or roi.stroke_width
    if width <= 1:
        return line
    # It ends square, half a pixel beyond its last point.
    return line.buffer(width / 2 - 0.5, cap_style="flat").buffer(0.5, join_style="mitre") or line.buffer(width / 2)


def _roi_area(roi: ImagejRoi) -> Any:
    if roi.composite:
        try:
            outer, *others = roi.coordinates(multi=True)
        except NotImplementedError as error:
            raise SafError(
                f"the ROI {roi.name!r} has curves that saf cannot follow; use Edit > Selection > Create Mask"
            ) from error
        # Each outline flips between inside and outside, as a hole does.
        return shapely.Polygon(outer, [ring for ring in others if len(ring) > 2])
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        points = _roi_vertices(roi, closed=True)
        return shapely.Polygon(points if len(points) > 2 else None)
    corner, size = np.array([roi.left, roi.top]), np.array([roi.right - roi.left, roi.bottom - roi.top])
    # An oval is a rectangle whose corners are rounded all the way.
    radii = (size if roi.roitype == ROI_TYPE.OVAL else np.minimum(size, roi.rounded_rect_arc_size)) / 2
    angles = np.linspace(0, np.pi / 2, _ARC_STEPS if radii.any() else 1)
    arc = size / 2 - radii + radii * np.column_stack([np.cos(angles), np.sin(angles)])
    half = np.vstack([arc, arc[::-1] * (-1, 1)])
    return shapely.Polygon(corner + size / 2 + np.vstack([half, -half]))


def _roi_vertices(roi: ImagejRoi, closed: bool) -> np.ndarray:
    """Of a spline the file has only the knots."""
    points = np.array(roi.coordinates(), float)
    if not (roi.options & ROI_OPTIONS.SPLINE_FIT and len(points) > 2):
        return points
    from scipy.interpolate import CubicSpline

    knots = np.vstack([points, points[: int(closed)]])
    steps = np.sqrt(np.linalg.norm(np.diff(knots, axis=0), axis=1)).clip(min=1e-3)
    times = np.r_[0, np.cumsum(steps)]
    spline = CubicSpline(times, knots, bc_type="periodic" if closed else "natural")
    return spline(np.linspace(0, times[-1], 32 * len(knots)))
