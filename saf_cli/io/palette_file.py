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
from saf_cli.io.guard import naming
from saf_cli.io.text import read_text

_HEX = re.compile(r"#([0-9a-f]{3})|(?:#|0x)([0-9a-f]{6})(?:ff)?")
_BARE_HEX = re.compile(r"[0-9a-f]{6}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# Looks meant as a value, so that taking it for a name would hide a mistake.
_VALUE_LIKE = re.compile(r"#\w*\d\w*|#[a-f]+|[-+.,'\d ]*\d[-+.,'\d %]*|[-+]?(nan|inf|infinity)")
_COMMENT = re.compile(r"(^|(?<=\s))(//|#+(\s|$)).*")
_ROW_NUMBER_HEADINGS = ("", "#", "id", "index", "label", "class", "no", "nr")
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
        return _from_json(text) if re.match(r"\s*(\{|\[\s*[\[\"])", text) else _from_table(text)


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
    bare = {
        i for _, fields in rows for i, field in enumerate(fields) if _BARE_HEX.fullmatch(field) and not field.isdigit()
    }
    header: list[str] = []
    colours: list[list[float]] = []
    display = False
    for line, fields in rows:
        if (
            header
            and header[0] in _ROW_NUMBER_HEADINGS
            and len(fields) == len(header) > 1
            and not _is_code(fields, 0, bare)
        ):
            fields = ["", *fields[1:]]
        numbers = [float(field) for field in fields if _NUMBER.fullmatch(field)]
        is_hex = bare if len(numbers) < 3 else set()
        codes = [field for i, field in enumerate(fields) if _is_code(fields, i, is_hex)]
        wrong = [f for f in fields if _VALUE_LIKE.fullmatch(f) and not _NUMBER.fullmatch(f) and f not in codes]
        if wrong or not all(map(math.isfinite, numbers)):
            raise SafError(f"line {line}: {(wrong or fields)[0]!r} is not a colour or a number; {_REMEDY}")
        if not codes and (not numbers or (not colours and _is_header(fields))):
            if fields[0].startswith("#") and len(fields[0]) > 1:
                continue
            if colours and fields != header:
                raise SafError(f"line {line}: {' '.join(fields)!r} holds no colour; {_REMEDY}")
            header = fields
            bare |= {i for i, name in enumerate(header) if name in _HEX_HEADINGS}
            continue
        if colours and display != bool(codes):
            raise SafError(f"line {line} mixes hex codes and plain numbers; use one kind throughout")
        display = bool(codes)
        for colour in [_rgb(code) for code in codes] or [_in_channel_order(fields, header) or numbers]:
            if colours and len(colour) != len(colours[0]):
                raise SafError(
                    f"line {line} has {len(colour)} numbers but those before have {len(colours[0])}; {_REMEDY}"
                )
            colours.append(colour)
    if not colours:
        raise SafError(f"it holds no colours; {_REMEDY}")
    return Palette(np.array(colours), display)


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
    rows = []
    for number, line in lines:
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
    return words if words and (delimiter is None or any(map(_HEX.fullmatch, words))) else [cell]


def _is_code(fields: list[str], place: int, bare_columns: set[int]) -> bool:
    return bool(_HEX.fullmatch(fields[place]) or (place in bare_columns and _BARE_HEX.fullmatch(fields[place])))


def _is_header(fields: list[str]) -> bool:
    """pandas heads its unnamed columns 0, 1, 2 and its index with nothing."""
    return len(fields) > 2 and fields == ["", *map(str, range(len(fields) - 1))]


def _in_channel_order(fields: list[str], header: list[str]) -> list[float] | None:
    """The red, green and blue of a row whose header names them, and names no other channel."""
    for names in (("r", "g", "b"), ("red", "green", "blue")):
        named = {name: float(field) for name, field in zip(header, fields, strict=False) if _NUMBER.fullmatch(field)}
        if len(fields) == len(header) and named.keys() - set(_ROW_NUMBER_HEADINGS) == set(names):
            return [named[name] for name in names]
    return None


def _rgb(code: str) -> list[float]:
    digits = code.removeprefix("#").removeprefix("0x")
    return list(map(float, bytes.fromhex("".join(2 * digit for digit in digits) if len(digits) == 3 else digits[:6])))
