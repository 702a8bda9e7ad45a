"""--object-table: the objects of a whole batch. It is joined from the inputs' own tables, a row at a time."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from saf_cli.files.atomic import write_text
from saf_cli.io.exports.spreadsheet import BOM, quoted, text_cell
from saf_cli.jobs.outcome import Outcome

_TEXTS = frozenset({"name", "unit", "length_unit", "world_unit"})


def are_object_headings(line: str) -> bool:
    return line.startswith(("input,object,label,", "input,frame,object,label,"))


def own_table(outcome: Outcome) -> Path:
    assert outcome.written
    return outcome.written.with_name(outcome.summary["outputs"]["objects_table"])


def write_object_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    """It has every column that some input has. A cell is empty where an input lacks that channel or axis."""
    write_text(path, _lines(outcomes))


def _lines(outcomes: Sequence[Outcome]) -> Iterator[str]:
    headings: list[str] = []
    marked = False
    for outcome in outcomes:
        own = next(_rows(own_table(outcome)))
        marked |= own[0].startswith(BOM) or not str(outcome.path).isascii()
        _merge(headings, own[1:])
    yield BOM * marked + ",".join(["input", *map(quoted, headings)]) + "\n"
    blank = dict.fromkeys(headings, "") | ({"frame": "1"} if "frame" in headings else {})
    for outcome in outcomes:
        # A skipped input may have been given by another path when its table was written.
        rows, name = _rows(own_table(outcome)), text_cell(str(outcome.path))
        own = next(rows)[1:]
        for row in rows:
            # Most cells are numbers, and looking for what needs quotes in each would take longest.
            texts = (quoted(cell) if heading in _TEXTS else cell for heading, cell in zip(own, row[1:], strict=True))
            cells = blank | dict(zip(own, texts, strict=True))
            yield ",".join([name, *cells.values()]) + "\n"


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
