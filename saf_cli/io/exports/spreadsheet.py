"""CSV that a spreadsheet opens as it was meant: text stays text, and its letters survive."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.atomic import write_text

# What a spreadsheet would evaluate; a signed number is harmless. Texts that already have apostrophes before such a
# start get one more, so that the escape can be undone.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)'*\s*[-+=@]")
_ROWS_AT_ONCE = 10_000
BOM = "\ufeff"


def text_cell(text: str) -> str:
    """`text` as a cell of a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return quoted("'" + text if _FORMULA.match(text) else text)


def quoted(text: str) -> str:
    """In quotes if it needs them. Text with a semicolon or a tab does too, since some programs split cells at those."""
    return '"' + text.replace('"', '""') + '"' if re.search(r'[\r\n\t;,"]', text) else text


def _cells(column: np.ndarray, digits: int) -> list[str]:
    if column.dtype.kind == "f":  # NaN stands for no value
        return (f"%.{digits}g\n" * len(column) % tuple(column.tolist())).replace("nan", "").splitlines()
    if column.dtype.kind == "b":
        return np.where(column, "true", "false").tolist()
    cells = {value: text_cell(value) if isinstance(value, str) else str(value) for value in set(column.tolist())}
    return list(map(cells.__getitem__, column.tolist()))


def csv_lines(tables: Sequence[Mapping[str, Any]], digits: int = 12) -> Iterator[str]:
    """The rows of tables with the same headings. Excel reads UTF-8 only after a byte order mark, and other programs
    trip over that, so it is written only where it is needed."""
    texts = (set(column) for table in tables for column in table.values() if np.asarray(column).dtype.kind in "OU")
    is_ascii = all(str(text).isascii() for values in (tables[0], *texts) for text in values)
    yield BOM * (not is_ascii) + ",".join(map(text_cell, tables[0])) + "\n"
    for table in tables:
        columns = [np.asarray(column) for column in table.values()]
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            cells = (_cells(column[start : start + _ROWS_AT_ONCE], digits) for column in columns)
            yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def write_csv(path: Path, tables: Sequence[Mapping[str, Any]], digits: int = 12) -> None:
    write_text(path, csv_lines(tables, digits))
