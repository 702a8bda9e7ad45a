"""Which column of a table of shapes holds their classes."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from saf_cli.errors import SafError
from saf_cli.io.annotations.shapes import DrawnClass
from saf_cli.legend import MAX_ID

_CLASS_COLUMN = re.compile(r"(class|classification|label|category)[_ ]?(id|name|code|value)?|c_?(id|name)")
# What programs add by themselves, and remarks.
_OTHER_COLUMN = re.compile(
    r"(ogc_)?fid|objectid|objecttype|shape_.*|area|length|perimeter|colou?r|comments?|notes?|description|remarks?"
)
_SERIAL_NUMBER = re.compile(r"[-_ ]\d+$")
_NUMBERED_CLASS = re.compile(r"(class|label|phase|type|grade|group)[-_ ]\d+", re.IGNORECASE)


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
