"""Masks and drawings: label images in `layers.py`, and shapes, whichever program wrote them.

Each format of shapes has a row in `_READERS`. These import shapely, and so wait until such a file is opened.
"""

import pkgutil
import re
import unicodedata
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding
from saf_cli.io.registry import read_head
from saf_cli.legend import MAX_ID

NO_SHAPES = "it holds no shapes; draw some, and save it again"

_CLASS_COLUMN = re.compile(r"(class|classification|label|category)[_ ]?(id|name|code|value)?|c_?(id|name)")
# What programs add by themselves, and remarks.
_OTHER_COLUMN = re.compile(
    r"(ogc_)?fid|objectid|objecttype|shape_.*|area|length|perimeter|colou?r|comments?|notes?|description|remarks?"
)
_SERIAL_NUMBER = re.compile(r"[-_ ]\d+$")
_NUMBERED_CLASS = re.compile(r"(class|label|phase|type|grade|group)[-_ ]\d+", re.IGNORECASE)

# By suffix: the function in `readers.py`.
_READERS = {
    ".geojson": "read_geojson",
    ".json": "read_labelme_or_geojson",
    ".gpkg": "read_gis",
    ".shp": "read_gis",
    ".roi": "read_rois",
    ".zip": "read_rois",
    ".labeling": "read_labeling",
}


class DrawnClass(NamedTuple):
    """It has a name, an id, or both. `colour` is 8-bit RGB."""

    name: str = ""
    id: int | None = None
    colour: tuple[int, ...] | None = None

    def __str__(self) -> str:
        return self.name or str(self.id)


class Shape(NamedTuple):
    """A geometry of shapely's. In pixels, (0, 0) is the top left corner of the first one.

    The slice `z` and the time `t` count from 0, as does `page`, ImageJ's one number for a channel, slice and time.
    They are None where the file does not say. QuPath tells a cell that it has found, a detection, from an annotation.
    """

    geometry: Any
    class_: DrawnClass | None = None
    z: int | None = None
    t: int | None = None
    page: int | None = None
    is_detection: bool = False

    @property
    def is_background(self) -> bool:
        """By the names that Labkit, QuPath and LabelMe give it."""
        return self._name.strip("_*") == "background"

    @property
    def is_ignored(self) -> bool:
        """QuPath ignores every class that ends in a star, and LabelMe has __ignore__."""
        return self._name.endswith("*") or self._name.strip("_") == "ignore"

    @property
    def is_region(self) -> bool:
        """QuPath's Region* says where to work, and nothing of what lies there."""
        return self._name == "region*"

    @property
    def _name(self) -> str:
        return str(self.class_).casefold()


@dataclass
class Shapes:
    """`crs` is WKT or an EPSG code. `in_pixels` says that the program which wrote them knows no maps. Those of plain
    GeoJSON are `in_degrees` by its standard, which many writers ignore. Those `from_qupath` say nothing of their plane
    if they all lie on the first. `upright` ones were drawn on a photo as it is shown, and not as it is stored.

    `size` is that of the image that they were drawn on, from X upwards, if the file says. `unclear` is why their
    classes cannot be told, which does not matter to a mask. `notes` say what was chosen.
    """

    shapes: list[Shape]
    crs: str | None = None
    in_pixels: bool = False
    in_degrees: bool = False
    from_qupath: bool = False
    upright: bool = False
    size: tuple[int, ...] | None = None
    unclear: str | None = None
    notes: list[str] = field(default_factory=list)

    def classes_in(self, table: Mapping[str, Sequence[Any]], count: int) -> list[DrawnClass | None]:
        """The class of each row, unless that is `unclear`."""
        try:
            return classes_in(table, count, self.notes)
        except SafError as error:
            self.unclear = str(error)
            return [None] * count


def as_text(value: Any) -> str:
    """A cell as one line; empty if it holds no text and no whole number."""
    if isinstance(value, str):
        letters = (" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in value)
        return unicodedata.normalize("NFC", " ".join("".join(letters).split()))
    return str(int(value)) if isinstance(value, int | float) and value % 1 == 0 else ""


def without_serial_number(name: str) -> str:
    """The shapes pore-1 and pore-2 are of one class, whereas phase 1 and phase 2 are two."""
    return name if _NUMBERED_CLASS.fullmatch(name) else _SERIAL_NUMBER.sub("", name)


def drawn_class(*texts: str, colour: tuple[int, ...] | None = None) -> DrawnClass | None:
    """The class that these texts all stand for. A number is its id if a label can have that, and else its name."""
    ids = [text for text in texts if re.fullmatch("[0-9]{1,5}", text) and 1 <= int(text) <= MAX_ID]
    names = sorted((text for text in texts if text and text not in ids), key=str.isdigit)
    return DrawnClass(names[0] if names else "", int(ids[0]) if ids else None, colour) if names or ids else None


def classes_in(table: Mapping[str, Sequence[Any]], count: int, notes: list[str]) -> list[DrawnClass | None]:
    """The class of each of the `count` rows. Several columns may serve if they group the rows alike."""
    columns = {heading: list(map(as_text, cells)) for heading, cells in table.items()}
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    chosen = [heading for heading in columns if _CLASS_COLUMN.fullmatch(heading.casefold())]
    names = [heading for heading in columns if heading.casefold() == "name"]
    if chosen:
        chosen += [heading for heading in names if _alike(columns[heading], columns[chosen[0]])]
    else:
        columns |= {heading: list(map(without_serial_number, columns[heading])) for heading in names}
        others = [heading for heading in columns if not _OTHER_COLUMN.fullmatch(heading.casefold())]
        # QGIS gives each new layer the column id, which may be the only one to write in.
        chosen = [heading for heading in others if heading.casefold() != "id"] or others
        notes += [f"the classes are those of the column {heading}" for heading in chosen[:1]]
    if not all(_alike(columns[heading], columns[chosen[0]]) for heading in chosen):
        listed = " or ".join(map(repr, chosen[:4]))
        raise SafError(f"its classes could be in the column {listed}; keep one of these, and call it class")
    return [drawn_class(*(columns[heading][row] for heading in chosen)) for row in range(count)]


def _alike(first: Sequence[str], second: Sequence[str]) -> bool:
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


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
    reader = pkgutil.resolve_name(f"saf_cli.io.annotations.readers:{_READERS[path.suffix.lower()]}")
    if path.exists() and not path.is_file():
        raise SafError("it is a pipe or a device; save the shapes to a file first")
    with decoding():
        found: Shapes = reader(path)
    found.shapes = [shape for shape in found.shapes if shape.geometry is not None and not shape.geometry.is_empty]
    return found
