"""Edge lists: two names and perhaps a weight on each line."""

import unicodedata
from collections.abc import Iterable

from saf_cli.errors import SafError
from saf_cli.io.graphs.columns import find_columns
from saf_cli.io.graphs.edges import Edges, Graph
from saf_cli.io.graphs.table import Table
from saf_cli.io.graphs.weights import Weights


def read_edge_list(table: Table, header: bool | None, weight: str | None) -> Graph:
    """A line with one name declares a node."""
    columns = find_columns(table, header, weight)
    edges, weights = Edges(), Weights(weight)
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
