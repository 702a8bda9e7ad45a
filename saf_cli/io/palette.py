"""Palette files: hex codes or rows of numbers in a text file, or the JSON summary of an earlier run."""

import csv
import json
import math
import re
import statistics
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming, read_text, without_fences

_CODE = re.compile(r"#\w+")
_HEX = re.compile(r"(?i)#([0-9a-f]{3}|[0-9a-f]{6})")
_NUMBER = re.compile(r"(?i)[-+−]?(\d++[.,]?\d*+|[.,]\d+)(e[-+]?\d+)?")
# Looks meant as a value, so that taking it for a name would hide a mistake.
_VALUE_LIKE = re.compile(r"(?i)[-+−.,'(\[\s]*+\d[-+.,'\d\s%)\]]*+(e[-+]?\d+)?|[-+]?(nan|inf|infinity)")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand or so in one country, and about one in another
_COMMENT = re.compile(r'(^"?|(?<=\s))(//|#+( |$)).*|^"?sep=.*')
_NAME_HEADINGS = ("name", "names", "class name", "label name", "colour name", "color name", "class", "label")
_NO_CHANNELS = ("", "#", "id", "index", "no", "nr", *_NAME_HEADINGS)
_RGB_HEADINGS = (("r", "g", "b"), ("red", "green", "blue"))
_REMEDY = "give one colour a line, as a hex code such as #ff8800 or as one number for each channel"


@dataclass(frozen=True)
class Palette:
    """`colours` is c × channels. With `display` they are 8-bit sRGB, from hex codes; otherwise in the image's units.

    `names` has one for each colour, which is "" where the file gives none. It is empty if the file gives none at all.
    """

    colours: np.ndarray
    display: bool
    names: tuple[str, ...] = ()


def read_palette(path: Path) -> Palette:
    """The colours in the order of the file. Errors name the file and the line."""
    with naming(f"palette {path}"):
        text = without_fences(read_text(path))
        colours, display, names = _read_summary(text) if re.match(r'\s*(\{|\[\s*[\["])', text) else _read_table(text)
    names = [unicodedata.normalize("NFC", name.strip()) for name in names]
    return Palette(colours, display, tuple(names) if any(names) else ())


def _read_summary(text: str) -> tuple[np.ndarray, bool, list[str]]:
    unusable = SafError("`prototypes` must list colours with one number for each channel; give the JSON of a saf run")
    try:
        summary = json.loads(text)
        colours = np.array(summary["prototypes"], float)
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); give the JSON of a saf run") from error
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise unusable from error
    if colours.ndim != 2 or not colours.size or not np.isfinite(colours).all():
        raise unusable
    names = summary.get("names") or [""] * len(colours)
    if not isinstance(names, list) or len(names) != len(colours):
        raise SafError(f"`names` must list one for each of its {len(colours)} colour(s); correct or remove them")
    # JSON can spell half of a surrogate pair, which no output could hold.
    return colours, False, [name.encode(errors="replace").decode() if isinstance(name, str) else "" for name in names]


@dataclass(frozen=True)
class _Row:
    line: int
    colour: list[float]
    is_hex: bool
    name: str


def _read_table(text: str) -> tuple[np.ndarray, bool, list[str]]:
    """From a colour on each line: the colours, whether they are hex codes, and their names, which may be empty."""
    lines = [_COMMENT.sub("", line) for line in text.split("\n")]
    # The last line with a value is surely data, unlike a title.
    last = next((line for line in reversed(lines) if re.search(r"[\d#]", line)), "")
    delimiter = next((mark for mark in ";\t," if mark in re.sub(r'"[^"]*"', "", last).strip().rstrip(";")), None)
    table = [(number, cells) for number, line in enumerate(lines, 1) if any(cells := _cells(number, line, delimiter))]
    _require_one_decimal_mark(table)
    header: list[str] = []
    rows: list[_Row] = []
    for line, cells in table:
        if row := _hex_row(line, cells, header, delimiter) or _number_row(line, cells, header, delimiter):
            rows.append(row)
        elif rows or (delimiter and header):
            raise SafError(f"line {line}: {' '.join(cells)[:40]!r} holds no colour; {_REMEDY}")
        elif any(cells[1:]):  # otherwise it is a title
            header = [cell.lower().replace("_", " ") for cell in cells]
    _require_one_kind(rows)
    return np.array([row.colour for row in rows]), rows[0].is_hex, [row.name for row in rows]


def _cells(number: int, line: str, delimiter: str | None) -> list[str]:
    line = line if delimiter else " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error as error:
        raise SafError(f"line {number} cannot be split into columns; {_REMEDY}") from error
    return [cell.strip().rstrip(";") for cell in cells]


def _hex_row(line: int, cells: list[str], header: list[str], delimiter: str | None) -> _Row | None:
    """Only what begins with # is a code, since a name such as `facade` may consist of hex digits."""
    codes = [code for cell in cells for code in _CODE.findall(cell)]
    if not codes:
        return None
    if len(codes) > 1 or not _HEX.fullmatch(codes[0]):
        raise SafError(f"line {line}: {' '.join(codes)[:40]!r} is not one hex code of 3 or 6 digits; {_REMEDY}")
    digits = codes[0][1:] if len(codes[0]) == 7 else "".join(2 * digit for digit in codes[0][1:])
    rest = [_CODE.sub("", cell) for cell in cells]
    return _Row(line, list(map(float, bytes.fromhex(digits))), True, _name(rest, header, delimiter, is_hex=True))


def _number_row(line: int, cells: list[str], header: list[str], delimiter: str | None) -> _Row | None:
    if delimiter and not header:
        cells = _name_apart(cells)
    values = {i: cell for i, cell in enumerate(cells) if _VALUE_LIKE.fullmatch(cell)}
    if not values:
        return None
    if not delimiter and max(values) - min(values) >= len(values):
        raise SafError(f"line {line} has words among its numbers; part the name and each number by commas")
    if header and (delimiter or set(header) & {*_NO_CHANNELS, "r", "red"}):
        if max(values) >= len(header) or (not delimiter and len(cells) != len(header)):
            raise SafError(
                f"line {line} does not fit the header's {len(header)} columns; quote a name of several words"
            )
        values = {i: cell for i, cell in values.items() if header[i] not in _NO_CHANNELS}
        for order in _RGB_HEADINGS:
            if sorted(header[i] for i in values) == sorted(order):
                values = {header.index(heading): values[header.index(heading)] for heading in order}
    name = _name(cells, header, delimiter, is_hex=False)
    if name.lower() in ("total", "sum"):
        raise SafError(f"line {line} looks like a spreadsheet's total, not a colour; remove or rename it")
    return _Row(line, [_number(line, cell) for cell in values.values()], False, name) if values else None


def _name_apart(cells: list[str]) -> list[str]:
    """`Sky 135,206,235` has a name and three numbers, and so has `135,206,235 Sky`."""
    filled = list(filter(None, cells))
    if len(filled) != 3:
        return cells
    for parts in ([*filled[0].rsplit(None, 1), *filled[1:]], [*filled[:2], *filled[2].split(None, 1)]):
        if len(parts) == 4 and sum(bool(_NUMBER.fullmatch(part)) for part in parts) == 3:
            return parts
    return cells


def _number(line: int, cell: str) -> float:
    number = float(cell.replace(",", ".").replace("−", "-")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(number):
        raise SafError(f"line {line}: {cell[:40]!r} is not a plain number; {_REMEDY}")
    return number


def _name(cells: list[str], header: list[str], delimiter: str | None, *, is_hex: bool) -> str:
    """What stands under a heading for names, or else the text beside the colour."""
    under = dict(zip(header, cells, strict=False)) if delimiter or len(cells) == len(header) else {}
    for heading in filter(under.__contains__, _NAME_HEADINGS):
        if "name" in heading or not _NUMBER.fullmatch(under[heading]):  # a class or a label may be an id instead
            return under[heading]
    if is_hex and not delimiter:  # numbers belong to the name, as in "Class 1"
        return " ".join(cells).strip(" :=")
    texts = [cell.strip() for cell in cells if cell and not _VALUE_LIKE.fullmatch(cell)]
    return (", " if delimiter else " ").join(texts[:1] if under and delimiter else texts).strip(" :=")


def _require_one_decimal_mark(table: list[tuple[int, list[str]]]) -> None:
    numbers = [(line, cell) for line, cells in table for cell in cells if _NUMBER.fullmatch(cell)]
    has_commas = any("," in cell for _, cell in numbers)
    for line, cell in numbers:
        if has_commas and _GROUPED.fullmatch(cell):
            raise SafError(f"line {line}: the mark in {cell} could part decimals or thousands; use only decimal points")


def _require_one_kind(rows: list[_Row]) -> None:
    """Blames the line that departs from most others, which may well be the first."""
    if not rows:
        raise SafError(f"it holds no colours; {_REMEDY}")
    is_hex = statistics.mode(row.is_hex for row in rows)
    if odd := next((row for row in rows if row.is_hex != is_hex), None):
        raise SafError(f"line {odd.line} mixes hex codes and plain numbers; use one kind throughout")
    usual = max(statistics.multimode(len(row.colour) for row in rows))  # a number is more often lost than added
    if odd := next((row for row in rows if len(row.colour) != usual), None):
        raise SafError(f"line {odd.line} has {len(odd.colour)} number(s), where others have {usual}; {_REMEDY}")
