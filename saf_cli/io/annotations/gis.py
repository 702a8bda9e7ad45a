"""GeoPackages and shapefiles, through GDAL.

GDAL picks its driver by a file's content, and some drivers follow URLs. So only a file that begins as its format
must is handed to it.
"""

from pathlib import Path

import pyogrio
import shapely

from saf_cli.errors import SafError
from saf_cli.files.guard import require_bytes
from saf_cli.io.annotations import Shape, Shapes, as_text, classes_in, drawn_class
from saf_cli.io.registry import read_head


def read_geopackage(path: Path) -> Shapes:
    head = read_head(path)
    if not (head.startswith(b"SQLite format 3\0") and head[68:70] == b"GP"):
        raise SafError("it is named like a GeoPackage, but is none; export it again")
    return _read_layers(path)


def read_shapefile(path: Path) -> Shapes:
    if not (head := read_head(path)).startswith(b"\0\0\x27\x0a"):
        raise SafError("it is named like a shapefile, but is none; export it again")
    require_bytes(2 * int.from_bytes(head[24:28]), path.stat().st_size)  # GDAL would pass over the missing shapes
    if not any(path.with_suffix(suffix).is_file() for suffix in (".shx", ".SHX")):
        raise SafError(f"{path.stem}.shx is missing; copy all files of that name, or export a GeoPackage")
    return _read_layers(path)


def _read_layers(path: Path) -> Shapes:
    name = str(path.absolute())
    if pyogrio.util.vsi_path(name) != name:
        raise SafError("GDAL would take its path for that of an archive; remove the ! from it")
    layers = [layer for layer, kind in pyogrio.list_layers(name) if kind]
    found, systems = Shapes([]), set()
    for layer in layers:
        about, _, outlines, cells = pyogrio.raw.read(name, layer=layer, force_2d=True, datetime_as_string=True)
        table = {heading: column.tolist() for heading, column in zip(about["fields"], cells, strict=True)}
        try:
            classes = classes_in(table, len(outlines), found.notes)
        except SafError as error:
            classes, found.unclear = [None] * len(outlines), str(error)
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
