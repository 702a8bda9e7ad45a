"""Palette files: hex codes or rows of numbers in a text file, or the JSON summary of an earlier run."""

import csv
import json
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.text import read_text

_HEX = re.compile(r"#([0-9a-f]{3})|(?:#|0x)([0-9a-f]{6})(?:ff)?")
_BARE_HEX = re.compile(r"[0-9a-f]{6}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# Looks meant as a value, so that taking it for a name would hide a mistake.
_VALUE_LIKE = re.compile(r"#\w+|[-+.,' ]*\d[-+.,'\d %]*(e[-+]?\d+)?|[-+]?(nan|inf|infinity)")
# After "#" comes a space, or, at the start of a line, a word that cannot be a mistyped code.
_COMMENT = re.compile(r"((^|(?<=\s))(//|#+(\s|$))|^#(?![0-9a-f]+\b|\w*\d|\w{6}\s*$)).*")
# Columns of numbers that are not channels.
_OTHER_HEADINGS = ("", "#", "id", "index", "label", "class", "name", "no", "nr")
_HEX_HEADINGS = ("hex", "colour", "color", "code")
_REMEDY = "give one colour a line, as a hex code such as #ff8800 or as one number for each channel"


@dataclass(frozen=True)
class Palette:
    """`colours` is c × channels. With `display` they are 8-bit sRGB, from hex codes; otherwise in the image's units."""

    colours: np.ndarray
    display: bool


def read_palette(path: Path) -> Palette:
    """The colours in the order of the file. Errors name the file and the line."""
    with naming(f"palette {path}"):
        # Only the names can be in a legacy code page, and they are not used.
        text = unicodedata.normalize("NFKC", read_text(path, lenient=True)).lower().replace("−", "-")
        text = text.replace("\u200b", "").replace("\ufffd", " ")
        bare = re.sub(r"(?m)^[ \t]*(#|//).*", "", text)
        return _from_json(bare) if re.search(r'(?m)^\s*(\{|\[\s*[\["])', bare) else _from_table(text)


def _from_json(text: str) -> Palette:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); give the JSON of a saf run") from error
    rows = content.get("prototypes") if isinstance(content, dict) else content
    unusable = SafError("`prototypes` must list colours with one number for each channel; give the JSON of a saf run")
    if isinstance(rows, list) and rows and all(isinstance(row, str) and _HEX.fullmatch(row) for row in rows):
        return Palette(np.array([_rgb(row) for row in rows]), display=True)
    try:
        colours = np.array(rows, float)
    except (TypeError, ValueError) as error:
        raise unusable from error
    if colours.ndim != 2 or not colours.size or not np.isfinite(colours).all():
        raise unusable
    return Palette(colours, display=False)


def _from_table(text: str) -> Palette:
    rows = _split(text)
    # A column of codes such as ff8800 shows that 008000 in it is one too.
    hex_columns = {
        i for _, row in rows for i, field in enumerate(row) if _BARE_HEX.fullmatch(field) and not field.isdigit()
    }
    header: list[str] = []
    colours: list[list[float]] = []
    display = False
    for line, fields in rows:
        if fields[0] in ("total", "sum"):
            raise SafError(f"line {line} looks like a spreadsheet's total, not a colour; remove or rename it")
        found, is_hex = _row_colours(line, fields, header, hex_columns)
        if not colours and (not found or _is_pandas_header(fields)):
            header = fields
            hex_columns |= {i for i, name in enumerate(header) if name in _HEX_HEADINGS}
            continue
        if not found and fields != header:
            raise SafError(f"line {line}: {' '.join(fields)[:40]!r} holds no colour; {_REMEDY}")
        for colour in found:
            if colours and display != is_hex:
                raise SafError(f"line {line} mixes hex codes and plain numbers; use one kind throughout")
            if colours and len(colour) != len(colours[0]):
                raise SafError(f"line {line} has {len(colour)} numbers, not {len(colours[0])} as before; {_REMEDY}")
            colours.append(colour)
            display = is_hex
    if not colours:
        raise SafError(f"it holds no colours; {_REMEDY}")
    return Palette(np.array(colours), display)


def _row_colours(
    line: int, fields: list[str], header: list[str], hex_columns: set[int]
) -> tuple[list[list[float]], bool]:
    """The colours in one row, and whether they are hex codes."""
    numbers = {i: float(field) for i, field in enumerate(fields) if _NUMBER.fullmatch(field)}
    # Next to other numbers, six digits are a number.
    bare = hex_columns if len(numbers) < 3 else set()
    codes = [f for i, f in enumerate(fields) if _HEX.fullmatch(f) or (i in bare and _BARE_HEX.fullmatch(f))]
    if codes:
        fields = [field for field in fields if field.startswith("#")]
    for field in fields:
        if field not in codes and _VALUE_LIKE.fullmatch(field) and not _is_finite_number(field):
            raise SafError(f"line {line}: {field[:40]!r} is not a colour or a plain number; {_REMEDY}")
    if codes:
        return [_rgb(code) for code in codes], True
    if len(fields) == len(header) > 1:
        numbers = {i: number for i, number in numbers.items() if header[i] not in _OTHER_HEADINGS}
        named = {header[i]: number for i, number in numbers.items()}
        for names in (("r", "g", "b"), ("red", "green", "blue")):
            if named.keys() == set(names):
                return [[named[name] for name in names]], False
    return [list(numbers.values())] if numbers else [], False


def _is_finite_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and math.isfinite(float(field))


def _split(text: str) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that has any."""
    lines = [
        (number, line if line.startswith(("#,", "#;", "#\t")) else _COMMENT.sub("", line))
        for number, line in enumerate(text.split("\n"), 1)
        if not line.startswith(("sep=", '"sep='))
    ]
    # The last line with a digit is surely data, unlike a title.
    sample = re.sub(r'"[^"]*"', "", next((line for _, line in reversed(lines) if re.search(r"\d", line)), "")).strip()
    delimiter = next((mark for mark in ";\t|," if mark in sample.rstrip(";")), None)
    decimal_commas = delimiter in (";", "\t") and re.search(r"\d,\d", text)
    rows = []
    for number, line in lines:
        if decimal_commas and (grouped := re.search(r"\d+\.\d{3}\b", line)):
            raise SafError(f"line {number}: {grouped[0]!r} is ambiguous among decimal commas; drop the thousands mark")
        line = re.sub(r"rgb\(|[()\[\]]", " ", line)
        try:
            cells = next(csv.reader([line], delimiter=delimiter or ",", skipinitialspace=True), [])
        except csv.Error as error:
            raise SafError(f"line {number} cannot be split into columns; {_REMEDY}") from error
        fields = [field for cell in cells for field in _fields(cell, delimiter)]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows.append((number, fields))
    return rows


def _fields(cell: str, delimiter: str | None) -> list[str]:
    cell = cell.strip(" \t'\";")
    # Spreadsheets that separate by semicolons or tabs write decimal commas. 1,234 could be either, and is refused.
    if re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", cell) and not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        return [cell.replace(",", ".")]
    words = [word.strip(":=") for word in cell.split()]
    # Between delimiters, "class 1" is a name; but "sky #87ceeb" is a name and a code.
    several = any(map(_HEX.fullmatch, words)) or (len(words) > 2 and all(map(_NUMBER.fullmatch, words)))
    return words if words and (delimiter is None or several) else [cell]


def _is_pandas_header(fields: list[str]) -> bool:
    """pandas heads its unnamed columns 0, 1, 2 and its index with nothing."""
    return len(fields) > 2 and fields == ["", *map(str, range(len(fields) - 1))]


def _rgb(code: str) -> list[float]:
    digits = code.removeprefix("#").removeprefix("0x")
    return list(map(float, bytes.fromhex("".join(2 * digit for digit in digits) if len(digits) == 3 else digits[:6])))
