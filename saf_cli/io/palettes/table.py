"""A palette as lines of hex codes or of numbers, with or without names and headings."""

import csv
import math
import re
import statistics
from collections import Counter
from dataclasses import dataclass

import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.palettes.names import ColourLine, colour_names

HEX = re.compile(r"#([0-9a-f]{3})|(?:#|0x)([0-9a-f]{6})(?:ff)?")
_BARE_HEX = re.compile(r"[0-9a-f]{6}")
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d+)(e[-+]?\d+)?")
# Looks meant as a value, so that taking it for a name would hide a mistake.
_VALUE_LIKE = re.compile(r"#\w+|[-+.,' ]*+\d[-+.,'\d %]*+(e[-+]?\d+)?|[-+]?(nan|inf|infinity)")
# After "#" comes a space, or, at the start of a line, a word that cannot be a mistyped code.
_COMMENT = re.compile(r"((^|(?<=\s))(//|#+(\s|$))|^#(?![0-9a-f]+\b|\w*\d|\w{6}\s*$)).*", re.IGNORECASE)
# Three numbers with a delimiter between them, and a name that is joined to them without it.
_PART = r"[\d.][\d.eE+-]*+"
_RGB = rf"(?i:rgb)?[(\[]?(?P<first>{_PART}) *(?P<mark>[,;\t]) *(?P<rest>{_PART} *(?P=mark) *{_PART})[)\]]?"
_NAME = r"(?P<name>(?=[^,;\t]*?[^\W\d])[^,;\t]*[^,;\s:=])"
_NAMED_RGB = (re.compile(rf"{_NAME}[\s:=]++{_RGB}"), re.compile(rf"{_RGB}(?:(?!(?P=mark))[\s:=])++{_NAME}"))
_NAME_AND_TWO_COLUMNS = re.compile(r"(?i)(?!(r|red)\b)[^\W\d][^,;\t]*([,;\t][^,;\t]+){2}")
# Columns of numbers that are not channels.
_OTHER_HEADINGS = ("", "#", "id", "index", "label", "class", "name", "no", "nr")
_HEX_HEADINGS = ("hex", "colour", "color", "code")
_REMEDY = "give one colour a line, as a hex code such as #ff8800 or as one number for each channel"


@dataclass(frozen=True)
class _Row:
    """The colours on one line, and their hex `codes` if they were given so."""

    line: int
    colours: list[list[float]]
    codes: list[str]


def read_table(written: str, text: str) -> tuple[np.ndarray, bool, list[str]]:
    """The colours, whether they are hex codes, and their names. `text` is the folded form of what was `written`."""
    written, text = _with_names_apart(written), _with_names_apart(text)
    table, delimiter = _split(text)
    header, rows = _colour_rows(table, delimiter)
    _require_one_kind(rows, header)
    lines = written.split("\n")
    named = [ColourLine(_uncommented(lines[row.line - 1]), row.codes) for row in rows]
    colours = np.array([colour for row in rows for colour in row.colours])
    return colours, bool(rows[0].codes), colour_names(named, header, delimiter)


def _with_names_apart(text: str) -> str:
    """`Sky 135,206,235` as `Sky,135,206,235`. In `class 1,20,30` and `class 2,40,50` the number is the name's."""
    lines = text.split("\n")
    bare = [_uncommented(line).replace('"', "").strip().rstrip(",;") for line in lines]
    found = {i: match for i, line in enumerate(bare) for form in _NAMED_RGB if (match := form.fullmatch(line))}
    firsts = [match["first"] for match in found.values()]
    counted = len(firsts) > 1 and any(firsts == [str(i + start) for i in range(len(firsts))] for start in (0, 1))
    # A heading or another row may show that the name is one of three columns.
    in_columns = any(_NAME_AND_TWO_COLUMNS.fullmatch(line) for i, line in enumerate(bare) if i not in found)
    if counted or in_columns:
        return text
    for i, match in found.items():
        lines[i] = match["mark"].join(match.group("name", "first", "rest"))
    return "\n".join(lines)


def _colour_rows(table: list[tuple[int, list[str]]], delimiter: str | None) -> tuple[list[str], list[_Row]]:
    """The headings, if there are any, and the rows below them."""
    # A column of codes such as ff8800 shows that 008000 in it is one too.
    hex_columns = {
        i for _, row in table for i, field in enumerate(row) if _BARE_HEX.fullmatch(field) and not field.isdigit()
    }
    header: list[str] = []
    rows: list[_Row] = []
    for line, fields in table:
        if fields[0] in ("total", "sum"):
            raise SafError(f"line {line} looks like a spreadsheet's total, not a colour; remove or rename it")
        found, codes = _row_colours(line, fields, header, hex_columns)
        # Below the headings, a row with a name is a colour whose values are missing.
        is_named = delimiter and any(
            name and heading in ("name", "class", "label") for name, heading in zip(fields, header, strict=False)
        )
        if not (rows or is_named) and (not found or _is_pandas_header(fields)):
            header = fields
            hex_columns |= {i for i, name in enumerate(header) if name in _HEX_HEADINGS}
        elif found:
            rows.append(_Row(line, found, codes))
        elif fields != header:
            raise SafError(f"line {line}: {' '.join(fields)[:40]!r} holds no colour; {_REMEDY}")
    if not rows:
        raise SafError(f"it holds no colours; {_REMEDY}")
    return header, rows


def _require_one_kind(rows: list[_Row], header: list[str]) -> None:
    """Blames the line that departs from the header or from most others, which may well be the first."""
    is_hex = statistics.mode(bool(row.codes) for row in rows)
    if odd := next((row for row in rows if bool(row.codes) != is_hex), None):
        raise SafError(f"line {odd.line} mixes hex codes and plain numbers; use one kind throughout")
    counts = Counter(len(row.colours[0]) for row in rows)
    headed = sum(heading not in _OTHER_HEADINGS for heading in header) if len(header) > 1 else 0
    # In a tie, three channels are the likeliest, and a number is more often lost than added.
    usual = max(counts, key=lambda width: (width == headed, counts[width], width == 3, width))
    if odd := next((row for row in rows if len(row.colours[0]) != usual), None):
        raise SafError(f"line {odd.line} has {len(odd.colours[0])} number(s), where others have {usual}; {_REMEDY}")


def _row_colours(
    line: int, fields: list[str], header: list[str], hex_columns: set[int]
) -> tuple[list[list[float]], list[str]]:
    """The colours in one row, and their hex codes if they were given so."""
    numbers = {i: float(field) for i, field in enumerate(fields) if _NUMBER.fullmatch(field)}
    # Next to other numbers, six digits are a number.
    bare = hex_columns if len(numbers) < 3 else set()
    codes = [f for i, f in enumerate(fields) if HEX.fullmatch(f) or (i in bare and _BARE_HEX.fullmatch(f))]
    if codes:
        fields = [field for field in fields if field.startswith("#")]
    for field in fields:
        is_number = _NUMBER.fullmatch(field) and math.isfinite(float(field))
        if field not in codes and _VALUE_LIKE.fullmatch(field) and not is_number:
            raise SafError(f"line {line}: {field[:40]!r} is not a colour or a plain number; {_REMEDY}")
    if codes:
        return [hex_to_rgb(code) for code in codes], codes
    if len(fields) == len(header) > 1:
        numbers = {i: number for i, number in numbers.items() if header[i] not in _OTHER_HEADINGS}
        named = {header[i]: number for i, number in numbers.items()}
        for names in (("r", "g", "b"), ("red", "green", "blue")):
            if named.keys() == set(names):
                return [[named[name] for name in names]], []
    return [list(numbers.values())] if numbers else [], []


def _uncommented(line: str) -> str:
    return line if line.startswith(("#,", "#;", "#\t")) else _COMMENT.sub("", line)


def _split(text: str) -> tuple[list[tuple[int, list[str]]], str | None]:
    """The number and the fields of each line that has any, and the delimiter unless it is white space."""
    numbered = enumerate(text.split("\n"), 1)
    lines = [(number, _uncommented(line)) for number, line in numbered if not line.startswith(("sep=", '"sep='))]
    # The last line with a digit is surely data, unlike a title.
    sample = re.sub(r'"[^"]*"', "", next((line for _, line in reversed(lines) if re.search(r"\d", line)), "")).strip()
    delimiter = next((mark for mark in ";\t|," if mark in sample.rstrip(";")), None)
    decimal_commas = delimiter in (";", "\t") and re.search(r"\d,\d", text)
    rows = []
    for number, line in lines:
        if decimal_commas and (grouped := re.search(r"(?<!\d)\d++\.\d{3}\b", line)):
            raise SafError(f"line {number}: {grouped[0]!r} is ambiguous among decimal commas; drop the thousands mark")
        if delimiter and (negative := re.search(r"(?<=[,;\t|])[ \"]*(\([\d.]+\))[ \"]*($|[,;\t|])", line)):
            raise SafError(f"line {number}: {negative[1]!r} may be a spreadsheet's negative number; write it plainly")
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
    return rows, delimiter


def _fields(cell: str, delimiter: str | None) -> list[str]:
    cell = cell.strip(" \t'\";")
    # Spreadsheets that separate by semicolons or tabs write decimal commas. 1,234 could be either, and is refused.
    if re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", cell) and not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        return [cell.replace(",", ".")]
    words = [word.strip(":=") for word in cell.split()]
    # Between delimiters, "class 1" is a name; but "sky #87ceeb" is a name and a code.
    several = any(map(HEX.fullmatch, words)) or (len(words) > 2 and all(map(_NUMBER.fullmatch, words)))
    return words if words and (delimiter is None or several) else [cell]


def _is_pandas_header(fields: list[str]) -> bool:
    """pandas heads its unnamed columns 0, 1, 2 and its index with nothing."""
    return len(fields) > 2 and fields == ["", *map(str, range(len(fields) - 1))]


def hex_to_rgb(code: str) -> list[float]:
    digits = code.removeprefix("#").removeprefix("0x")
    return list(map(float, bytes.fromhex("".join(2 * digit for digit in digits) if len(digits) == 3 else digits[:6])))
