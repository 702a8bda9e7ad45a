"""A square table of weights, with the nodes' names above it, beside it or both."""

import itertools

from saf_cli.errors import SafError
from saf_cli.io.graphs.columns import named_ends
from saf_cli.io.graphs.edges import UNWEIGHTED, Edges, Graph, composed, weight_field
from saf_cli.io.graphs.table import NUMBER, SAMPLE_ROWS, TITLE_ROWS, Row, Table
from saf_cli.io.graphs.weights import Weights

_Layout = tuple[int, list[str], bool]  # the line of the headings or 0, the columns' names, and whether rows have names


def read_adjacency_matrix(table: Table, header: bool | None, weight: str | None) -> Graph | None:
    """None if the table is no such matrix. It is averaged with its transpose, and an empty cell is 0."""
    if not (layout := _layout(table, header)):
        return None
    heading_line, names, labelled = layout
    weight_field(["value"], weight)
    edges, weights = Edges(), Weights(None)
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
            if cell in ("", "0") or (target == source and not NUMBER.fullmatch(cell)):  # as NA or a dash
                continue
            value = float(weights(cell.lstrip("-−"), line) > 0) if weight == UNWEIGHTED else weights(cell, line)
            if value:
                edges.add(source, target, value / 2)
    if unread:
        raise SafError(f"the adjacency matrix has no row for {names[min(unread)][:40]!r}; give a square one")
    weights.require_one_decimal_mark(table.delimiter)
    edges.notes.append(f"read it as an adjacency matrix of {len(names):,} nodes")
    return edges.graph(mirrored=True)


def _layout(table: Table, header: bool | None) -> _Layout | None:
    sample = list(itertools.islice(table.with_empty_columns(), SAMPLE_ROWS))
    if header is not False:
        for position, (line, cells) in enumerate(sample[:TITLE_ROWS]):
            if position and _are_weights(cells[1:]) and cells[0] and len(cells) > 1:  # the data has begun
                break
            if names := _shared_names(cells, sample[position + 1 :]):
                return line, names, True
    if len(sample) < 3 or (width := len(sample[0][1])) < 4 or named_ends(sample[0][1]):  # these are edge lists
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
        headings = {composed(cell) for cell in first[1:] if not NUMBER.fullmatch(cell)}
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
    if any(map(NUMBER.fullmatch, names)):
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
    return sum(not NUMBER.fullmatch(cell) for cell in cells if cell) <= gaps
