"""Matrix Market. SciPy's reader keeps no line numbers, and reads the weight 1,5 as 1."""

import io
import re
from collections.abc import Iterator

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import UNWEIGHTED, Edges, Graph, parse_weight, weight_field
from saf_cli.memory import require_memory

_BANNER = re.compile(
    r"(?i)\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|hermitian)\b"  # a real Hermitian matrix is symmetric
)
_MOST_NODES = 50_000_000  # a size line is believed before any entry is read
_NODE_BYTES = 300  # a node's name and its places in the tables of a run


def read_matrix_market(text: str, weight: str | None) -> Graph:
    """Nodes are named 1 to n. A general matrix is averaged with its transpose, so a symmetric one stays as it is."""
    if not (banner := _BANNER.match(text)):
        raise SafError(
            "line 1 must announce a real, integer or pattern matrix that is general or symmetric, as in "
            "`%%MatrixMarket matrix coordinate real symmetric`"
        )
    layout, values, symmetry = map(str.lower, banner.groups())
    weight_field(["value"], weight)
    dense, symmetric = layout == "array", symmetry != "general"
    rows = _rows(text)
    n, expected = _size(*next(rows, (1, [])), dense=dense, symmetric=symmetric)
    if expected > len(text):
        raise SafError(f"it is too short for the {expected:,} entries that it announces; copy or export it again")
    require_memory(n * _NODE_BYTES, f"its {n:,} nodes", "correct the size line, or leave out the nodes without edges")
    edges = Edges()
    edges.nodes = {str(node + 1): node for node in range(n)}
    places = ([str(i + 1), str(j + 1)] for j in range(n) for i in range(j * symmetric, n))
    width, count = 2 if values == "pattern" else 3, 0
    for count, (line, fields) in enumerate(rows, 1):
        if count > expected:
            raise SafError(f"line {line} is beyond the {expected:,} entries of the size line; correct that line")
        entry = next(places) + fields if dense else fields
        ends = [edges.nodes.get(end.lstrip("0")) for end in entry[:2]]
        if len(entry) != width or ends[0] is None or ends[1] is None:
            form = "one value" if dense else f"a row and a column from 1 to {n}{', and a value' * (width == 3)}"
            raise SafError(f"line {line} is no entry of this matrix; give {form}")
        value = 1.0 if width == 2 else _value(entry[2], line, weight)
        if value:
            edges.add(ends[0], ends[1], value if symmetric else value / 2)
    if count < expected:
        raise SafError(f"it has {count:,} of the {expected:,} entries that it announces; copy or export it again")
    return edges.graph(mirrored=not symmetric)


def _value(text: str, line: int, weight: str | None) -> float:
    """Without weights, any entry but zero is an edge."""
    return float(parse_weight(text.lstrip("-"), line) > 0) if weight == UNWEIGHTED else parse_weight(text, line)


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(io.StringIO(text), 1):
        if (fields := content.split()) and not fields[0].startswith("%"):
            yield line, fields


def _size(line: int, fields: list[str], *, dense: bool, symmetric: bool) -> tuple[int, int]:
    """The numbers of nodes and of entries."""
    if len(fields) != (2 if dense else 3) or not all(field.isdecimal() and len(field) < 19 for field in fields):
        raise SafError(f"line {line} is no size line; give the numbers of rows, columns{' and entries' * (not dense)}")
    n, columns, *entries = map(int, fields)
    if n != columns or n > _MOST_NODES:
        raise SafError(f"line {line}: the matrix is {n} × {columns}; give a square one of up to {_MOST_NODES:,} nodes")
    return n, entries[0] if entries else n * (n + 1) // 2 if symmetric else n * n
