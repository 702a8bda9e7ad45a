"""Tables as workbooks."""

import csv
import tracemalloc
from pathlib import Path

import openpyxl
import pytest

from saf_cli.errors import SafError
from saf_cli.io import spreadsheet
from tests.commands.running import listing, save
from tests.io.samples import Q, quadrants

NAMES = ["=1+1", "007", "'=x", "<r>µ</r>"]


def sheets(path):
    book = openpyxl.load_workbook(path)
    assert not any(cell.data_type == "f" or cell.hyperlink for sheet in book for row in sheet for cell in row)
    return [list(sheet.values) for sheet in book]


def as_typed(heading, cell):
    if heading in ("input", "name", "scope", "found", "truth", "doubt") or heading.endswith("unit") or not cell:
        return spreadsheet.cell_text(cell) or None
    return cell == "true" if cell in ("true", "false") else pytest.approx(float(cell), rel=1e-11)


def assert_alike(stem):
    with Path(f"{stem}.csv").open(encoding="utf-8-sig") as file:
        headings, *rows = csv.reader(file)
    assert rows and sheets(f"{stem}.xlsx") == [
        [tuple(headings), *(tuple(map(as_typed, headings, row)) for row in rows)]
    ]


def test_a_workbook_holds_the_texts_and_numbers_of_the_csv(saf):
    command = ("segment", save("=a.png", Q), "--names", ",".join(NAMES), "--objects-of", "1,2,3,4")
    for suffix in ("csv", "xlsx"):
        assert saf(*command, "--table", f"t.{suffix}", "--object-table", f"o.{suffix}").status == 0
    for stem, column in (("t", 2), ("o", 3)):
        assert_alike(stem)
        assert {(row[0], row[column]) for row in sheets(f"{stem}.xlsx")[0][1:]} == {("=a.png", name) for name in NAMES}
    assert listing(".") == ["=a.png", "o.csv", "o.xlsx", "saf-out", "t.csv", "t.xlsx"]


def test_scores_as_a_workbook(saf):
    save("a.png", quadrants(1, 1, 2, 2)), save("b.png", quadrants(1, 2, 2, 2))
    for name in ("s.csv", "s.xlsx"):
        assert saf("score", "a.png", "b.png", "--table", name).status == 0
    assert_alike("s")


def test_a_workbook_of_somebody_else_is_refused(saf):
    openpyxl.Workbook().save("t.xlsx")
    assert saf("segment", save("a.png", Q), "--table", "t.xlsx").refused(2, "t.xlsx", "not a table")


def test_rows_beyond_a_sheet_go_on_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheet, "_SHEET_ROWS", 3)
    spreadsheet.write_workbook(tmp_path / "t.xlsx", ["n"], ([n] for n in range(4)))
    assert sheets(tmp_path / "t.xlsx") == [[("n",), (0,), (1,)], [("n",), (2,), (3,)]]
    with pytest.raises(SafError, match=r"\.csv"):
        spreadsheet.write_workbook(tmp_path / "t.xlsx", ["n"] * 20_000, [])


def test_the_rows_do_not_wait_in_memory(tmp_path):
    spreadsheet.write_workbook(tmp_path / "t.xlsx", ["n"], [])  # imports the library
    tracemalloc.start()
    spreadsheet.write_workbook(tmp_path / "t.xlsx", ["n", "text"], ([n, f"text {n}"] for n in range(10_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000
