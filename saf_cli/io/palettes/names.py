"""The names beside a palette's colours, as they were written. The colours themselves are read from folded text."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Container, Sequence
from dataclasses import dataclass

_NAME_HEADINGS = ("name", "names", "class name", "label name", "colour name", "color name", "class", "label")
_NUMBERS = re.compile(r"(?:rgb\(|[-+\d.,;\s()\[\]'\":=]|(?<=[\d.])e(?=[-+]?\d))*+")
_WORD = re.compile(r"[^\s\u200b,;|，；]+")
_INDEX = re.compile(r"\s*(\d{1,9})[.:)]?\s")


@dataclass(frozen=True)
class ColourLine:
    """A line as written, without its comment, and the folded hex `codes` in it, if it has any."""

    text: str
    codes: Sequence[str]


def folded(text: str) -> str:
    """In lower case, with one form for each digit, sign and space."""
    text = unicodedata.normalize("NFKC", text).lower()
    return text.replace("−", "-").replace("\u200b", "").replace("\ufffd", " ")


def colour_names(lines: Sequence[ColourLine], header: Sequence[str], delimiter: str | None) -> list[str]:
    """One for each colour, and "" for a colour that has none."""
    headings = [heading.replace("_", " ") for heading in header]
    columns = [(headings.index(heading), heading) for heading in _NAME_HEADINGS if heading in headings]
    numbered, names = delimiter is None and _are_numbered(lines), []
    for line in lines:
        text = _INDEX.sub("", line.text, count=1) if numbered else line.text
        cells = _cells(text, delimiter) if delimiter else [text]
        found = _under_heading(cells, columns, line.codes) if delimiter and len(line.codes) < 2 else None
        if found is None:
            found = _beside_values(text, cells, line.codes, delimited=delimiter is not None)
        count = max(len(line.codes), 1)
        names += found[:count] if len(found) == count or (found and count == 1) else [""] * count
    return names


def _are_numbered(lines: Sequence[ColourLine]) -> bool:
    """Whether hex codes follow a running number, as in "1 sky #87ceeb"."""
    numbers = [int(index[1]) for line in lines if line.codes and (index := _INDEX.match(line.text))]
    return numbers in (list(range(len(lines))), list(range(1, len(lines) + 1)))


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter not in text:  # it may be there in its full-width form
        text = "".join(delimiter if folded(character) == delimiter else character for character in text)
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]


def _under_heading(cells: list[str], columns: list[tuple[int, str]], codes: Container[str]) -> list[str] | None:
    for column, heading in columns:
        cell = cells[column] if column < len(cells) else ""
        # A class or a label may be a number instead.
        if not _has_code(cell, codes) and ("name" in heading or not _is_numeric(cell)):
            return [cell]
    return None


def _beside_values(text: str, cells: list[str], codes: Sequence[str], *, delimited: bool) -> list[str]:
    if delimited and not any(_has_code(cell, codes) and len(cell.split()) > 1 for cell in cells):
        return [_trimmed(cell) for cell in cells if not (_is_numeric(cell) or _has_code(cell, codes))]

    def is_value(word: re.Match[str]) -> bool:
        # Beside a hex code, a number belongs to the name, as in "Class 1".
        return _has_code(word[0], codes) if codes else _is_numeric(word[0])

    runs = [list(words) for value, words in itertools.groupby(_WORD.finditer(text), is_value) if not value]
    names = (_trimmed(text[words[0].start() : words[-1].end()]) for words in runs)
    return [name for name in names if not _is_numeric(name)]


def _has_code(text: str, codes: Container[str]) -> bool:
    return any(word.strip(":=()[]'\"") in codes for word in _WORD.findall(folded(text)))


def _is_numeric(text: str) -> bool:
    """Whether it holds nothing but numbers and the marks around them."""
    return bool(_NUMBERS.fullmatch(folded(text)))


def _trimmed(name: str) -> str:
    """Without the sign that joins it to its colour, or quotes around it."""
    name = name.strip(" \t:=;").removeprefix("- ").removesuffix(" -").strip()
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "'\"" else name
