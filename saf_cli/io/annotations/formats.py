"""The formats of shapes, one row each. A reader is imported when a file of its format is opened."""

import pkgutil
import re
import zipfile
from contextlib import nullcontext, suppress
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.extras import needing
from saf_cli.files.guard import decoding
from saf_cli.io.annotations.shapes import Shapes
from saf_cli.io.registry import read_head

# By suffix: the reader in this folder, and the extra that it needs.
_READERS = {
    ".geojson": ("json_files:read_geojson", None),
    ".json": ("json_files:read_labelme_or_geojson", None),
    ".gpkg": ("gis:read_geopackage", "geo"),
    ".shp": ("gis:read_shapefile", "geo"),
    ".roi": ("imagej:read_rois", None),
    ".zip": ("imagej:read_rois", None),
    ".labeling": ("json_files:read_labeling", None),
}


def holds_shapes(path: Path) -> bool:
    return path.suffix.lower() in _READERS and not path.is_dir()


def looks_like_shapes(path: Path) -> bool:
    """Whether the search of a folder should take `path`. Most JSON and ZIP files there are something else."""
    with suppress(OSError, zipfile.BadZipFile):
        match path.suffix.lower() if holds_shapes(path) and path.is_file() else None:
            case ".json":
                return bool(re.search(rb'"type"\s*:\s*"Feature|"shapes"\s*:\s*\[|"imageData"', read_head(path, 4096)))
            case ".zip":
                with zipfile.ZipFile(path) as archive:
                    return any(name.endswith(".roi") for name in archive.namelist())
            case suffix:
                return bool(suffix)
    return False


def read_shapes(path: Path) -> Shapes:
    """Errors leave out the file's name."""
    name, extra = _READERS[path.suffix.lower()]
    with needing(extra, "reading it") if extra else nullcontext():
        reader = pkgutil.resolve_name(f"saf_cli.io.annotations.{name}")
    if path.exists() and not path.is_file():
        raise SafError("it is a pipe or a device; save the shapes to a file first")
    with decoding():
        found: Shapes = reader(path)
    found.shapes = [shape for shape in found.shapes if shape.geometry is not None and not shape.geometry.is_empty]
    return found
