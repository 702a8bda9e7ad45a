"""Graphs as tables: edge lists, with or without headings, adjacency matrices, and SIF."""

import ast
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import (
    UNWEIGHTED,
    Graph,
    GraphBuilder,
    composed,
    parse_weight,
    plain,
    unused_fields_note,
    weight_field,
)

_SAMPLE_ROWS = 200
_TITLE_ROWS = 20  # the most that may stand above the headings
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
Row = tuple[int, list[str]]  # a line's number and its cells

_HINT = re.compile(r'\s*"?sep=([^\n"])"?[,;\t ]*\n')
# `#tag` may be a name, so a comment's mark is followed by a space, another mark or nothing.
_COMMENT = re.compile(r'\s*"?([#%]+(\s|$)|[#%]{2}|//\s)')
_ATTRIBUTES = re.compile(r"\s(\{.*\})$")  # as networkx appends them
# Spaces part the names here, although a comma or a tab follows.
_SPACED = re.compile(r"[^\s,;]+ +[^\s,;]+ +\d+,\d+$|\d+ +\d+\t\S+$")

_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand or so in one country, and about one in another

_SOURCE = re.compile(r"(source|src|from|origin)(node)?(id|name)?|(node|vertex|id)[1a]")
_TARGET = re.compile(r"(target|tgt|dst|dest|destination|to)(node)?(id|name)?|(node|vertex|id)[2b]")
_NO_WEIGHT = re.compile(r"|id|key|type|label|year|date|time|timestamp|distance|length|cost")

_Layout = tuple[int, list[str], bool]  # the line of the headings or 0, the columns' names, and whether rows have names

# The relations that Cytoscape's manual lists, and those of Pathway Commons.
_RELATION = re.compile(
    r"pp|pd|pr|rc|cr|gl|pm|mp|(interacts|reacts|in-complex)[- _]with|controls-[a-z-]+-of|catalysis-precedes"
)


def read_table(text: str, header: bool | None, weight: str | None) -> Graph:
    table = _DelimitedText(text)
    if _looks_like_sif(table.sample):
        return _read_relations(list(table), header, weight)
    return _read_adjacency_matrix(table, header, weight) or _read_edge_list(table, header, weight)


class _DelimitedText:
    """Iterates over the rows that have content. Cells are trimmed, and empty columns are left out."""

    def __init__(self, text: str) -> None:
        hint = _HINT.match(text)
        self._text = text[: hint.start()] + "\n" * hint[0].count("\n") + text[hint.end() :] if hint else text
        sample = list(itertools.islice(filter(str.strip, self._lines()), _SAMPLE_ROWS))
        self.delimiter = hint[1] if hint else _delimiter([line.strip() for line in sample])
        self._empty: set[int] = set()
        filled = {i for _, cells in itertools.islice(self, _SAMPLE_ROWS) for i, cell in enumerate(cells) if cell}
        self._empty = set(range(max(filled, default=0))) - filled
        self.sample = list(itertools.islice(self, _SAMPLE_ROWS))

    def _lines(self) -> Iterator[str]:
        """Comments become empty lines, so that the others keep their numbers."""
        return ("\n" if _COMMENT.match(line) else line for line in io.StringIO(self._text))

    def __iter__(self) -> Iterator[Row]:
        return self._rows(self._empty)

    def with_empty_columns(self) -> Iterator[Row]:
        """For a matrix, in which they are nodes. Only a margin on the left is left out."""
        return self._rows({i for i in self._empty if self._empty.issuperset(range(i))})

    def _rows(self, empty: set[int]) -> Iterator[Row]:
        lines = map(_spaced, self._lines()) if self.delimiter == " " else self._lines()
        reader = csv.reader(map(_trimmed, lines), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, [cell for i, cell in enumerate(cells) if cell or i not in empty] if empty else cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise SafError(
                f"line {line} cannot be split into columns ({error}); put a name that holds a quote in quotes, and "
                "double its own"
            ) from error


def _trimmed(line: str) -> str:
    """Without the spaces after a closing quote, which the strict reader refuses."""
    return re.sub(r'(?<=[^\s",;|])" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line


def _spaced(line: str) -> str:
    """A line of columns parted by any white space, as the CSV reader wants it."""
    line = line.replace("\t", " ").replace("\xa0", " ").strip()
    if "#" in line and '"' not in line:
        line = line.partition(" # ")[0]
    if line.endswith("}"):
        line = _ATTRIBUTES.sub(lambda match: ' "' + match[1].replace('"', '""') + '"', line)
    return line + "\n"


def _delimiter(lines: list[str]) -> str:
    if not lines or 2 * sum(bool(_SPACED.match(line)) for line in lines) > len(lines):
        return " "
    bare = [re.sub(r'"[^"]*"', "q", _ATTRIBUTES.sub("", line)) for line in lines]
    for mark in "\t;,|":
        widths = [len([cell for cell in line.split(mark) if cell.strip()]) for line in bare]
        if 2 * sum(width > 1 for width in widths) >= len(lines):
            mixed = mark == "\t" and _agreeing(len(line.split()) for line in bare) == len(lines) > _agreeing(widths)
            return " " if mixed else mark
    # Few lines are edges: the rest are titles, empty rows or single nodes.
    spaced = sum(len(line.split()) > 1 and not re.search("[;,|]", line) for line in bare)
    marked = {mark: sum(mark in line for line in bare) for mark in "\t;,|"}
    mark = max(marked, key=marked.__getitem__)
    return mark if marked[mark] >= max(spaced, 1) else " "


def _agreeing(widths: Iterable[int]) -> int:
    """How many lines have the most common width."""
    return max(Counter(widths).values())


class _WeightParser:
    """Parses weights, and keeps the first example of each way in which they use a point or a comma."""

    def __init__(self, attribute: str | None) -> None:
        self._attribute = attribute or "weight"
        self._seen: dict[tuple[str, bool], tuple[int, str]] = {}  # by the mark, and whether it could group thousands

    def __call__(self, text: str, line: int) -> float:
        if text.startswith("{"):
            return parse_weight(self._from_attributes(text), line)
        mark = "." if "." in text else "," if _DECIMAL_COMMA.fullmatch(text) else ""
        if mark:
            self._seen.setdefault((mark, bool(_GROUPED.fullmatch(text))), (line, text))
        return parse_weight(text.replace(",", ".") if mark == "," else text, line)

    def _from_attributes(self, text: str) -> str:
        """The weight in a dictionary that networkx wrote; anything else is left for `parse_weight` to refuse."""
        try:
            return str(ast.literal_eval(re.sub(r"np\.\w+\(", "(", text)).get(self._attribute, 1))
        except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError, MemoryError):
            return text

    def require_one_decimal_mark(self, delimiter: str) -> None:
        marks = {mark for mark, _ in self._seen}
        # Where semicolons part the columns, a point is as likely to group thousands as a comma is elsewhere.
        foreign = "." if delimiter == ";" else ","
        if len(marks) > 1 or (foreign in marks and (foreign, False) not in self._seen):
            line, text = self._seen.get((foreign, True)) or max(self._seen.values())
            raise SafError(
                f"line {line}: the mark in the weight {text} could part decimals or thousands; write all weights with "
                "one kind of decimal mark and without thousands marks, in a comma-separated file if need be"
            )


@dataclass(frozen=True)
class _EdgeColumns:
    """Edges begin after the line `heading_line`, which is 0 where there are no `headings`."""

    width: int
    source: int = 0
    target: int = 1
    weight: int | None = None
    headings: list[str] = field(default_factory=list)
    heading_line: int = 0
    notes: list[str] = field(default_factory=list)


def _find_columns(table: _DelimitedText, header: bool | None, weight: str | None) -> _EdgeColumns:
    sample = [row for row in table.sample if len(row[1]) > 1]
    if not sample:
        raise SafError("it holds no edges; give one a line, as two names parted by a comma, a tab or spaces")
    if header is not False:
        for position, row in enumerate(sample[:_TITLE_ROWS]):
            if _named_ends(row[1]) and (header or not _is_edge(row[1], table, leading=position == 0)):
                return _headed(row, sample[position + 1 :], weight, titled=position > 0)
    _refuse_relations(sample)
    if header or (header is None and _is_header(sample, table)):
        return _headed(sample[0], sample[1:], weight, titled=False)
    line, widest = max(sample, key=lambda row: len(row[1]))
    if weight == UNWEIGHTED:
        return _EdgeColumns(len(widest))
    if len(widest) > 3:
        raise SafError(
            f"line {line} has {len(widest)} columns, and an edge has two names and perhaps a weight; quote names that "
            "hold the separator, or add a header that names source, target and weight"
        )
    if weight is not None and not widest[-1].startswith("{"):
        raise SafError(f"it has no header in which to find {weight!r}; add one, or leave out --weight")
    return _EdgeColumns(len(widest), weight=2 if len(widest) == 3 else None)


def _refuse_relations(sample: list[Row]) -> None:
    """Refuses rows that are a node, a relation and a node, as in SIF.

    The signs are that the third column repeats names of the first, or that it varies while the second has one word.
    """
    sources, middles, thirds = ({cells[i] for _, cells in sample if len(cells) > 2} for i in range(3))
    words = {cell for cell in thirds if cell and not _NUMBER.fullmatch(cell) and not cell.startswith("{")}
    if not sources & middles and (len(sources & words) > 1 or len(middles) == 1 < len(words)):
        raise SafError(
            "its rows look like a node, a relation and a node, as in SIF; name the file .sif and part its columns by "
            "tabs, or add a header such as source, relation, target"
        )


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if both have familiar headings."""
    source, target = (
        next((i for i, cell in enumerate(cells) if names.fullmatch(plain(cell))), None) for names in (_SOURCE, _TARGET)
    )
    return None if source is None or target is None else (source, target)


def _is_edge(cells: list[str], table: _DelimitedText, *, leading: bool) -> bool:
    """Whether familiar headings are in fact nodes, as `node1,node2` may well be."""
    if any(map(_NUMBER.fullmatch, cells)):
        return True
    return (not leading or any(re.search(r"\d", cell) for cell in cells[:2])) and _recurs(cells, table)


def _recurs(row: list[str], table: _DelimitedText) -> bool:
    """Whether another edge has one of this row's names."""
    names = set(map(composed, row[:2])) - {""}
    return any(cells != row and not names.isdisjoint(map(composed, cells[:2])) for _, cells in table)


def _is_header(sample: list[Row], table: _DelimitedText) -> bool:
    """Whether a first row of unfamiliar words holds headings. Raises if the file does not tell."""
    (line, first), others = sample[0], [cells for _, cells in sample[1:]]
    if not first[0]:
        return True  # the unnamed index of a data frame
    if not others or any(_NUMBER.fullmatch(cell) or cell.startswith("{") for cell in first):
        return False
    numbered = any(all(_NUMBER.fullmatch(cells[end]) for cells in others) for end in (0, 1))
    weighted = len(first) > 2 and any(_NUMBER.fullmatch(cell) for cells in others for cell in cells[2:])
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


def _headed(row: Row, below: list[Row], weight: str | None, *, titled: bool) -> _EdgeColumns:
    line, headings = row
    indexed = not headings[0] and len(headings) > 2
    source, target = _named_ends(headings) or ((1, 2) if indexed else (0, 1))
    others = {heading: i for i, heading in enumerate(headings) if i not in (source, target)}
    notes = [f"skipped the text above the header on line {line}"] if titled else []
    if not _named_ends(headings):
        notes.append(f"took line {line} for a header, with edges from {headings[source]!r} to {headings[target]!r}")
    name = weight_field(others, weight)
    if name is None and weight is None:
        candidates = [
            heading
            for heading, i in others.items()
            if not _NO_WEIGHT.fullmatch(plain(heading))
            and any(i < len(cells) and _NUMBER.fullmatch(cells[i]) for _, cells in below)
        ]
        if len(candidates) == 1:
            name = candidates[0]
            notes.append(f"took the column {name!r} for the weights; to ignore it, pass --weight {UNWEIGHTED}")
        else:
            notes += unused_fields_note(others)
    return _EdgeColumns(len(headings), source, target, None if name is None else others[name], headings, line, notes)


def _read_edge_list(table: _DelimitedText, header: bool | None, weight: str | None) -> Graph:
    """A line with one name declares a node."""
    columns = _find_columns(table, header, weight)
    edges, weights = GraphBuilder(), _WeightParser(weight)
    edges.notes += columns.notes
    single = marked = 0
    for line, cells in table:
        if line <= columns.heading_line or cells == columns.headings:  # joined files repeat their header
            continue
        if len(cells) > columns.width:
            raise SafError(
                f"line {line} has {len(cells)} columns, not {columns.width}; quote a name that holds the separator, "
                "and give every column a heading"
            )
        cells += [""] * (columns.width - len(cells))
        source, target = cells[columns.source], cells[columns.target]
        value = "" if columns.weight is None else cells[columns.weight]
        if source and target:
            marked = marked or (line if source[0] in "#%" else 0)
            edges.add(edges.node(source), edges.node(target), 1 if columns.weight is None else weights(value, line))
        elif source and not value:
            single = single or line
            edges.node(source)
        else:
            raise SafError(f"line {line} lacks one end of its edge; name both nodes, or remove the line")
    weights.require_one_decimal_mark(table.delimiter)
    if single:
        edges.notes.append(f"read lines with a single name, such as line {single}, as nodes without an edge")
    if marked:
        edges.notes.append(f"read line {marked} as an edge; a comment has a space after its # or %")
    if twins := _look_alikes(edges.nodes):
        edges.notes.append(f"kept names apart that differ only in case or in the style of a letter, such as {twins}")
    return edges.graph()


def _look_alikes(names: Iterable[str]) -> str | None:
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)) != name:
            return f"{twin!a} and {name!a}"
    return None


def _read_adjacency_matrix(table: _DelimitedText, header: bool | None, weight: str | None) -> Graph | None:
    """None if the table is no such matrix. It is averaged with its transpose, and an empty cell is 0."""
    if not (layout := _matrix_layout(table, header)):
        return None
    heading_line, names, labelled = layout
    weight_field(["value"], weight)
    edges, weights = GraphBuilder(), _WeightParser(None)
    for name in names:
        edges.declare(name, heading_line or 1)
    rows, unread = (row for row in table.with_empty_columns() if row[0] > heading_line), set(range(len(names)))
    for position, (line, cells) in enumerate(rows):
        source = edges.find(cells.pop(0)) if labelled else position
        if source is None or source not in unread or len(cells) > len(names):
            raise SafError(
                f"line {line} does not fit the adjacency matrix; give one row for each of its {len(names):,} columns, "
                "with the same name, and no totals"
            )
        unread.remove(source)
        for target, cell in enumerate(cells):
            if cell in ("", "0") or (target == source and not _NUMBER.fullmatch(cell)):  # as NA or a dash
                continue
            value = float(weights(cell.lstrip("-−"), line) > 0) if weight == UNWEIGHTED else weights(cell, line)
            if value:
                edges.add(source, target, value / 2)
    if unread:
        raise SafError(f"the adjacency matrix has no row for {names[min(unread)][:40]!r}; give a square one")
    weights.require_one_decimal_mark(table.delimiter)
    edges.notes.append(f"read it as an adjacency matrix of {len(names):,} nodes")
    return edges.graph(mirrored=True)


def _matrix_layout(table: _DelimitedText, header: bool | None) -> _Layout | None:
    sample = list(itertools.islice(table.with_empty_columns(), _SAMPLE_ROWS))
    if header is not False:
        for position, (line, cells) in enumerate(sample[:_TITLE_ROWS]):
            if position and _are_weights(cells[1:]) and cells[0] and len(cells) > 1:  # the data has begun
                break
            if names := _shared_names(cells, sample[position + 1 :]):
                return line, names, True
    if len(sample) < 3 or (width := len(sample[0][1])) < 4 or _named_ends(sample[0][1]):  # these are edge lists
        return None
    (line, first), below = sample[0], [cells for _, cells in sample[1:]]
    if all(len(cells) == width and _are_weights(cells[1:]) for cells in below):
        labelled, count = not _are_weights([cells[0] for cells in below]), sum(1 for _ in table)
        if not labelled and count == width + 1 and header is not False and all(first):
            return line, first, False
        if labelled and count == width - 1 and not header and _are_weights(first[1:]):
            return 0, [cells[0] for _, cells in table], True
        if not labelled and count == width and not header and _are_weights(first):
            return 0, [str(node + 1) for node in range(width)], False
        is_matrix = (labelled and not first[0]) or count == width > 4
    else:
        headings = {composed(cell) for cell in first[1:] if not _NUMBER.fullmatch(cell)}
        is_matrix = len(headings & {composed(cells[0]) for cells in below}) > 2
    if is_matrix:
        raise SafError(
            f"it looks like an adjacency matrix, but its rows do not match the columns of line {line}; give one row of "
            "numbers for each column, with the same name, or give an edge list with a header"
        )
    return None


def _shared_names(headings: list[str], below: list[Row]) -> list[str] | None:
    """The headings that also begin the rows below. R leaves out the corner above the rows' names."""
    starts = [composed(cells[0]) for _, cells in below]
    has_corner = composed(headings[0]) not in starts or not headings[0]
    names = headings[1:] if has_corner else headings
    if len(names) < 2 or not all(names):
        return None
    if headings[0] and all(len(cells) <= len(names) for _, cells in below):
        return None
    leading = starts[: len(names)]
    if any(map(_NUMBER.fullmatch, names)):
        # These may well be an edge, or the headings that pandas gives to an edge list.
        small = len(names) < 4 and (headings[0] or len(starts) != len(names))
        matches = not small and len(set(leading) & set(names)) == len(leading)
    else:
        # One stray name is a mistake in a matrix, which the reader then points out.
        matches = len(set(leading) & set(map(composed, names))) >= len(leading) - (len(leading) > 3)
    is_matrix = matches and len(leading) > 1 and all(_are_weights(cells[1:], gaps=1) for _, cells in below[:2])
    return names if is_matrix else None


def _are_weights(cells: list[str], gaps: int = 0) -> bool:
    """Whether all but so many of the filled cells are numbers."""
    return sum(not _NUMBER.fullmatch(cell) for cell in cells if cell) <= gaps


def _looks_like_sif(rows: list[Row]) -> bool:
    """Whether the second column holds only well-known relations, and the third no weights."""
    edges = [cells for _, cells in rows if len(cells) > 1]
    related = all(len(cells) > 2 and _RELATION.fullmatch(cells[1]) for cells in edges)
    sources = {cells[0] for cells in edges}
    return related and any(not _NUMBER.fullmatch(cells[2]) or cells[2] in sources for cells in edges)


def read_sif(text: str, header: bool | None, weight: str | None) -> Graph:
    """In a file that has tabs, spaces belong to the names."""
    separator = "\t" if re.search(r"\S *\t+ *\S", text) else None
    lines = ((number, line) for number, line in enumerate(text.split("\n"), 1) if not re.match(r"\s*#+(\s|$)", line))
    rows = ((number, [cell.strip() for cell in line.split(separator) if cell.strip()]) for number, line in lines)
    return _read_relations([row for row in rows if row[1]], header, weight)


def _read_relations(rows: list[Row], header: bool | None, weight: str | None) -> Graph:
    """Cytoscape's format: a node, a relation, and the nodes that it has this to. Each weighs 1, even if repeated."""
    weight_field([], weight)
    edges, seen = GraphBuilder(), set()
    if header is None and len(rows) > 1 and len(rows[0][1]) > 2:
        header = bool(re.fullmatch(r"(?i)(interaction|relation(ship)?|edge)?[ _]?(type)?", rows[0][1][1]))
        header = header and all(cells[1:2] != rows[0][1][1:2] for _, cells in rows[1:])
        if header:
            edges.notes.append(f"took line {rows[0][0]} for a header")
    for line, cells in rows[bool(header) :]:
        if len(cells) == 2:
            raise SafError(f"line {line} has two columns; in SIF, give a node, a relation and one or more nodes")
        source = edges.node(cells[0])
        for name in cells[2:]:
            if (relation := (source, composed(cells[1]), edges.node(name))) not in seen:
                seen.add(relation)
                edges.add(source, relation[2], 1)
    return edges.graph()
