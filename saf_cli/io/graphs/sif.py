"""Cytoscape's simple interaction format: a node, a kind of relation, and the nodes that it has this relation to."""

import re

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import Edges, Graph, composed, weight_field
from saf_cli.io.graphs.table import NUMBER, Row

# The relations that Cytoscape's manual lists, and those of Pathway Commons.
_RELATION = re.compile(
    r"pp|pd|pr|rc|cr|gl|pm|mp|(interacts|reacts|in-complex)[- _]with|controls-[a-z-]+-of|catalysis-precedes"
)


def looks_like_sif(rows: list[Row]) -> bool:
    """Whether the second column holds only well-known relations, and the third no weights."""
    edges = [cells for _, cells in rows if len(cells) > 1]
    related = all(len(cells) > 2 and _RELATION.fullmatch(cells[1]) for cells in edges)
    sources = {cells[0] for cells in edges}
    return related and any(not NUMBER.fullmatch(cells[2]) or cells[2] in sources for cells in edges)


def split_sif(text: str) -> list[Row]:
    """In a file that has tabs, spaces belong to the names."""
    separator = "\t" if re.search(r"\S *\t+ *\S", text) else None
    lines = ((number, line) for number, line in enumerate(text.split("\n"), 1) if not re.match(r"\s*#+(\s|$)", line))
    rows = ((number, [cell.strip() for cell in line.split(separator) if cell.strip()]) for number, line in lines)
    return [row for row in rows if row[1]]


def read_sif(rows: list[Row], header: bool | None, weight: str | None) -> Graph:
    """Each relation weighs 1. A repeated one counts once, as in Cytoscape."""
    weight_field([], weight)
    edges, seen = Edges(), set()
    if header is None and len(rows) > 1 and len(rows[0][1]) > 2:
        header = bool(re.fullmatch(r"(?i)(interaction|relation(ship)?|edge)?[ _]?(type)?", rows[0][1][1]))
        header = header and all(cells[1:2] != rows[0][1][1:2] for _, cells in rows[1:])
        edges.notes += [f"took line {rows[0][0]} for a header"] if header else []
    for line, cells in rows[bool(header) :]:
        if len(cells) == 2:
            raise SafError(f"line {line} has two columns; in SIF, give a node, a relation and one or more nodes")
        source = edges.node(cells[0])
        for name in cells[2:]:
            if (relation := (source, composed(cells[1]), edges.node(name))) not in seen:
                seen.add(relation)
                edges.add(source, relation[2], 1)
    return edges.graph()
