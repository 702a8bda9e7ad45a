"""Edge lists: two names and perhaps a weight on each line."""

import ast
import re
import unicodedata
from collections.abc import Iterable

from saf_cli.errors import SafError
from saf_cli.io.graphs.columns import find_columns
from saf_cli.io.graphs.edges import Edges, Graph, parse_weight
from saf_cli.io.graphs.table import Table

_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand or so in one country, and about one in another


def read_edge_list(text: str, header: bool | None, weight: str | None) -> Graph:
    """A line with one name declares a node."""
    table = Table(text)
    columns = find_columns(table, header, weight)
    edges, weights = Edges(), _Weights(weight)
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
        edges.notes.append(f"kept names apart that differ only in case or Unicode form, such as {twins}")
    return edges.graph()


def _look_alikes(names: Iterable[str]) -> str | None:
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)) != name:
            return f"{twin!a} and {name!a}"
    return None


class _Weights:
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
        except (ValueError, SyntaxError, TypeError, AttributeError):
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
