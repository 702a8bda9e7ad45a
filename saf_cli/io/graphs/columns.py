"""Which rows of an edge list are headings, and which columns hold the ends and the weight."""

import itertools
import re
from dataclasses import dataclass, field

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import UNWEIGHTED, composed, plain, unused_fields_note, weight_field
from saf_cli.io.graphs.table import NUMBER, SAMPLE_ROWS, TITLE_ROWS, Row, Table

_SOURCE = re.compile(r"(source|src|from|origin)(node)?(id|name)?|(node|vertex|id)[1a]")
_TARGET = re.compile(r"(target|tgt|dst|dest|destination|to)(node)?(id|name)?|(node|vertex|id)[2b]")
_NO_WEIGHT = re.compile(r"|id|key|type|label|year|date|time|timestamp|distance|length|cost")


@dataclass(frozen=True)
class Columns:
    """Edges begin after the line `heading_line`, which is 0 where there are no `headings`."""

    width: int
    source: int = 0
    target: int = 1
    weight: int | None = None
    headings: list[str] = field(default_factory=list)
    heading_line: int = 0
    notes: list[str] = field(default_factory=list)


def find_columns(table: Table, header: bool | None, weight: str | None) -> Columns:
    sample = [row for row in itertools.islice(table, SAMPLE_ROWS) if len(row[1]) > 1]
    if not sample:
        raise SafError("it holds no edges; give one a line, as two names parted by a comma, a tab or spaces")
    if header is not False:
        for position, row in enumerate(sample[:TITLE_ROWS]):
            if named_ends(row[1]) and (header or not _is_edge(row[1], table, leading=position == 0)):
                return _headed(row, sample[position + 1 :], weight, titled=position > 0)
    _refuse_relations(sample)
    if header or (header is None and _is_header(sample, table)):
        return _headed(sample[0], sample[1:], weight, titled=False)
    line, widest = max(sample, key=lambda row: len(row[1]))
    if weight == UNWEIGHTED:
        return Columns(len(widest))
    if len(widest) > 3:
        raise SafError(
            f"line {line} has {len(widest)} columns, and an edge has two names and perhaps a weight; quote names that "
            "hold the separator, or add a header that names source, target and weight"
        )
    if weight is not None and not widest[-1].startswith("{"):
        raise SafError(f"it has no header in which to find {weight!r}; add one, or leave out --weight")
    return Columns(len(widest), weight=2 if len(widest) == 3 else None)


def _refuse_relations(sample: list[Row]) -> None:
    """Refuses rows that are a node, a relation and a node, as in SIF.

    The signs are that the third column repeats names of the first, or that it varies while the second has one word.
    """
    sources, middles, thirds = ({cells[i] for _, cells in sample if len(cells) > 2} for i in range(3))
    words = {cell for cell in thirds if cell and not NUMBER.fullmatch(cell) and not cell.startswith("{")}
    if not sources & middles and (len(sources & words) > 1 or len(middles) == 1 < len(words)):
        raise SafError(
            "its rows look like a node, a relation and a node, as in SIF; name the file .sif and part its columns by "
            "tabs, or add a header such as source, relation, target"
        )


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if both have familiar headings."""
    source, target = (
        next((i for i, cell in enumerate(cells) if names.fullmatch(plain(cell))), None) for names in (_SOURCE, _TARGET)
    )
    return None if source is None or target is None else (source, target)


def _is_edge(cells: list[str], table: Table, *, leading: bool) -> bool:
    """Whether familiar headings are in fact nodes, as `node1,node2` may well be."""
    if any(map(NUMBER.fullmatch, cells)):
        return True
    return (not leading or any(re.search(r"\d", cell) for cell in cells[:2])) and _recurs(cells, table)


def _recurs(row: list[str], table: Table) -> bool:
    """Whether another edge has one of this row's names."""
    names = set(map(composed, row[:2])) - {""}
    return any(cells != row and not names.isdisjoint(map(composed, cells[:2])) for _, cells in table)


def _is_header(sample: list[Row], table: Table) -> bool:
    """Whether a first row of unfamiliar words holds headings. Raises if the file does not tell."""
    (line, first), others = sample[0], [cells for _, cells in sample[1:]]
    if not first[0]:
        return True  # the unnamed index of a data frame
    if not others or any(NUMBER.fullmatch(cell) or cell.startswith("{") for cell in first):
        return False
    numbered = any(all(NUMBER.fullmatch(cells[end]) for cells in others) for end in (0, 1))
    weighted = len(first) > 2 and any(NUMBER.fullmatch(cell) for cells in others for cell in cells[2:])
    if weighted and weight_field(first[2:], None):
        return True
    if _recurs(first, table):
        return False
    if weighted or numbered:
        return True
    raise SafError(
        f"line {line} ({first[0][:30]!r}, {first[1][:30]!r}) could be a header or an edge, as its names occur nowhere "
        "else; pass --header or --no-header"
    )


def _headed(row: Row, below: list[Row], weight: str | None, *, titled: bool) -> Columns:
    line, headings = row
    indexed = not headings[0] and len(headings) > 2
    source, target = named_ends(headings) or ((1, 2) if indexed else (0, 1))
    others = {heading: i for i, heading in enumerate(headings) if i not in (source, target)}
    notes = [f"skipped the text above the header on line {line}"] if titled else []
    if not named_ends(headings):
        notes.append(f"took line {line} for a header, with edges from {headings[source]!r} to {headings[target]!r}")
    name = weight_field(others, weight)
    if name is None and weight is None:
        candidates = [
            heading
            for heading, i in others.items()
            if not _NO_WEIGHT.fullmatch(plain(heading))
            and any(i < len(cells) and NUMBER.fullmatch(cells[i]) for _, cells in below)
        ]
        if len(candidates) == 1:
            name = candidates[0]
            notes.append(f"took the column {name!r} for the weights; to ignore it, pass --weight {UNWEIGHTED}")
        else:
            notes += unused_fields_note(others)
    return Columns(len(headings), source, target, None if name is None else others[name], headings, line, notes)
