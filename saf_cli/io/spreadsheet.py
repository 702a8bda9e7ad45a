"""CSV files and workbooks that a spreadsheet opens as they were meant: text stays text, and its letters survive."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import write_text, writing

# What a spreadsheet would evaluate; a signed number is harmless. Texts that already have apostrophes before such a
# start get one more, so that the escape can be undone.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)'*\s*[-+=@]")
_ROWS_AT_ONCE = 10_000
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
BOM = "\ufeff"


def text_cell(text: str) -> str:
    """`text` as a cell of a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return quoted("'" + text if _FORMULA.match(text) else text)


def cell_text(cell: str) -> str:
    """The text of a cell that was read from such a file."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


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
    yield ("" if is_ascii else BOM) + ",".join(map(text_cell, tables[0])) + "\n"
    for table in tables:
        columns = [np.asarray(column) for column in table.values()]
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            cells = (_cells(column[start : start + _ROWS_AT_ONCE], digits) for column in columns)
            yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def write_csv(path: Path, tables: Sequence[Mapping[str, Any]], digits: int = 12) -> None:
    write_text(path, csv_lines(tables, digits))


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def write_tables(path: Path, tables: Sequence[Mapping[str, np.ndarray]]) -> None:
    """The rows of tables with the same headings, as a workbook or as CSV, by the suffix."""
    if is_workbook(path):
        columns = ([column.tolist() for column in table.values()] for table in tables)
        write_workbook(path, list(tables[0]), (row for table in columns for row in zip(*table, strict=True)))
    else:
        write_csv(path, tables)


def write_workbook(path: Path, headings: Sequence[str], rows: Iterable[Iterable[str | float]]) -> None:
    """Rows that a sheet cannot hold go on in the next. They wait in the folder of `path`, and not in memory."""
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    if len(headings) > _SHEET_COLUMNS:
        raise SafError(f"a workbook cannot hold {len(headings):,} columns; give the table a name that ends in .csv")
    with writing(path):
        book = Workbook(path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True})
        book.set_properties({"created": datetime(1980, 1, 1)})  # for the same bytes each time
        sheet, line = _new_sheet(book, headings), 1
        for row in rows:
            if line == _SHEET_ROWS:
                sheet, line = _new_sheet(book, headings), 1
            _write_row(sheet, line, row)
            line += 1
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the system's own error


def _new_sheet(book: Any, headings: Sequence[str]) -> Any:
    sheet = book.add_worksheet()
    sheet.freeze_panes(1, 0)
    _write_row(sheet, 0, headings)
    return sheet


def _write_row(sheet: Any, line: int, row: Iterable[str | float]) -> None:
    """Each cell by its type, since the library's `write` would take some texts for formulas or links."""
    for column, value in enumerate(row):
        if isinstance(value, bool):
            sheet.write_boolean(line, column, value)
        elif isinstance(value, str):
            if value:  # a file's name may hold bytes that are no text
                sheet.write_string(line, column, value.encode(errors="backslashreplace").decode())
        elif math.isfinite(value):
            sheet.write_number(line, column, value)
