"""Where a batch's tables may be written, and those of all its objects and parents, joined from the inputs' own."""

import csv
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from saf_cli.errors import OptionError
from saf_cli.files.atomic import write_text
from saf_cli.files.replacement import Record, remove_abandoned, require_closed, work_folder
from saf_cli.io.spreadsheet import BOM, cell_text, is_workbook, quoted, text_cell, write_workbook
from saf_cli.jobs.inputs import Outcome

OBJECT_HEADINGS = ("input,object,label", "input,frame,object,label")
_TEXTS = frozenset({"input", "name", "unit", "length_unit", "world_unit", "within", "density_unit"})
_TRUTHS = {"true": True, "false": False}


def check_table_place(path: Path, maker: str, starts: tuple[str, ...], flag: str = "--table") -> None:
    """Refuse a place that cannot be written to, or that holds anything but an empty file or a table of this `maker`.

    `starts` are the ways in which its headings may begin.
    """
    remove_abandoned(path.parent)
    if os.path.lexists(path) and not (path.is_file() and _is_table(path, starts)):
        raise OptionError(f"{path} exists and is not a table from {maker}; give {flag} the name of a new file")
    require_closed(path)
    with work_folder(path.parent):
        pass


def _is_table(path: Path, starts: tuple[str, ...]) -> bool:
    record = Record(path)
    if record.is_edited(path) or (is_workbook(path) and path.name in record.digests):
        return True
    with path.open("rb") as file:
        head = file.read(200).decode(errors="replace")
    return not head or head.removeprefix(BOM).startswith(starts)


def beside(table: Path, kind: str) -> Path:
    """A companion of the table, as t.groups.csv is of t.csv."""
    return table.with_name(f"{table.stem}.{kind}{table.suffix}")


def own_table(outcome: Outcome, kind: str = "objects") -> Path | None:
    """None if its objects are not measured."""
    name = outcome.summary["outputs"].get(f"{kind}_table")
    return outcome.written.with_name(name) if name and outcome.written else None


def write_object_table(path: Path, outcomes: Sequence[Outcome], kind: str = "objects") -> None:
    """It has every column that some input has. A cell is empty where an input lacks that channel or axis."""
    tables = [(str(outcome.path), table) for outcome in outcomes if (table := own_table(outcome, kind))]
    headings, marked = ["input", "object", "label"] if kind == "objects" else ["input"], False
    for name, table in tables:
        own = next(_rows(table))
        marked |= own[0].startswith(BOM) or not name.isascii()
        _merge(headings, ["input", *own[1:]])
    fields = {key for outcome in outcomes for key in outcome.summary.get("fields", ())}
    texts = _TEXTS | {f"file_{key}" if f"file_{key}" in headings else key for key in fields}
    if is_workbook(path):
        rows = _joined(tables, headings, texts, text=str, own_text=cell_text)
        write_workbook(path, headings, (map(partial(_value, texts), headings, row) for row in rows))
    else:
        lines = (",".join(row) + "\n" for row in _joined(tables, headings, texts, text=text_cell, own_text=quoted))
        write_text(path, itertools.chain([BOM * marked + ",".join(map(quoted, headings)) + "\n"], lines))


def _joined(
    tables: Sequence[tuple[str, Path]],
    headings: Sequence[str],
    texts: frozenset[str],
    text: Callable[[str], str],
    own_text: Callable[[str], str],
) -> Iterator[Iterable[str]]:
    """`text` makes a cell of an input's name, and `own_text` of a text in its table."""
    blank = dict.fromkeys(headings, "") | ({"frame": "1"} if "frame" in headings else {})
    for name, table in tables:
        # A skipped input may have been given by another path when its table was written.
        rows, named = _rows(table), blank | {"input": text(name)}
        own = next(rows)[1:]
        for row in rows:
            # Most cells are numbers, and looking for what needs quotes in each would take longest.
            cells = (own_text(cell) if key in texts else cell for key, cell in zip(own, row[1:], strict=True))
            yield (named | dict(zip(own, cells, strict=True))).values()


def _value(texts: frozenset[str], heading: str, cell: str) -> str | float:
    if heading in texts or not cell:
        return cell
    return _TRUTHS[cell] if cell in _TRUTHS else float(cell)


def _rows(path: Path) -> Iterator[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        yield from csv.reader(file)


def _merge(headings: list[str], more: Sequence[str]) -> None:
    """Add each new heading after the one that it follows in its own table."""
    place = 0
    for heading in more:
        if heading not in headings:
            headings.insert(place, heading)
        place = headings.index(heading) + 1
