"""The formats in which programs exchange graphs: GML, GraphML and Matrix Market.

The readers of networkx and SciPy give no line numbers. That of GML also refuses repeated edges and UTF-8, and makes
numbers of names, and that of Matrix Market reads the weight 1,5 as 1.
"""

import html
import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, read_text
from saf_cli.io.graphs.edges import (
    UNWEIGHTED,
    Graph,
    GraphBuilder,
    composed,
    parse_weight,
    unused_fields_note,
    weight_field,
)
from saf_cli.limits import require_memory

_TOKEN = re.compile(r'\n|#.*|"[^"]*"|[\[\]]|[^\s\[\]"]+|"')
_ENTITY = re.compile(r"&#?\w+;")
_Record = dict[str, tuple[str, int]]  # a node's or an edge's values, each with its line

_BANNER = re.compile(
    r"(?i)\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|hermitian)\b"  # a real Hermitian matrix is symmetric
)
_MOST_NODES = 50_000_000  # a size line is believed before any entry is read
_NODE_BYTES = 300  # a node's name and its places in the tables of a run


def read_gml(text: str, weight: str | None) -> Graph:
    """Nodes are named by their labels, or by their ids unless the labels tell all of them apart."""
    edges, labels, links = GraphBuilder(), [], []
    for kind, line, record in _gml_records(text):
        if kind == "edge":
            links.append((line, record))
            continue
        edges.declare(_gml_value(record, "id"), line)
        labels.append(_gml_value(record, "label") or _gml_value(record, "name") or record["id"][0])
    fields = {key: None for _, record in links for key in record if key not in ("source", "target", "id")}
    field = weight_field(fields, weight)
    if field is None and weight is None:
        edges.notes += unused_fields_note(fields)
    for line, record in links:
        edges.join(_gml_value(record, "source"), _gml_value(record, "target"), *record.get(field or "", ("1", line)))
    if len(set(map(composed, labels))) < len(labels):
        edges.notes.append("some nodes share a label, so all are named by their ids")
        return edges.graph()
    return edges.graph(labels)


def _gml_value(record: _Record, key: str) -> str | None:
    return record[key][0] if key in record else None


def _gml_records(text: str) -> Iterator[tuple[str, int, _Record]]:
    """The kind, the line and the values of each node and edge."""
    opened: list[tuple[str, int, _Record]] = []
    key, graphs = None, 0
    for token, line in _gml_tokens(text):
        if key is None and token == "]" and opened:
            block = opened.pop()
            if len(opened) == 1 and opened[0][0] == "graph" and block[0] in ("node", "edge"):
                yield block
        elif key is None and token[0].isalpha():
            key = token.lower()
        elif key is None or token in ("]", '"'):
            raise SafError(f"line {line} is not valid GML at {token[:40]!r}; check its quotes and brackets")
        elif token == "[":
            graphs += key == "graph" and not opened
            if graphs > 1:
                raise SafError(f"line {line} begins a second graph; give one graph a file")
            opened.append((key, line, {}))
            key = None
        else:
            if opened:
                opened[-1][2][key] = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"')), line
            key = None
    if opened:
        raise SafError(f"the bracket on line {opened[-1][1]} is never closed; copy or export the file again")


def _gml_tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] not in "\n#":
            yield token, line
        line += token.count("\n")


def xml_source(path: Path) -> str | bytes:
    """The text, or else the bytes, whose code page the XML declaration may name."""
    try:
        return read_text(path)
    except SafError:
        with decoding():
            return path.read_bytes()


def read_graphml(source: str | bytes, weight: str | None) -> Graph:
    """Nodes are named by their ids. Where those only count (n0, n1, …), a unique name or label is preferred."""
    (root, lines), edges = _parse_graphml(source), GraphBuilder()
    joined = {edge.get(end) for edge in root.iter("edge") for end in ("source", "target")}
    # yEd's groups are frames around nodes, and count as nodes only if an edge ends at them.
    nodes = [node for node in root.iter("node") if "yfiles.foldertype" not in node.attrib or node.get("id") in joined]
    for node in nodes:
        edges.declare(node.get("id"), lines[node])
    keys = _graphml_keys(root, "edge")
    name = weight_field(keys, weight)
    if name is None and weight is None:
        edges.notes += unused_fields_note(keys)
    # networkx writes one key for each type of a field's values.
    weight_keys = keys.get(name or "", [])
    default = next(filter(None, (key.findtext("default") for key in weight_keys)), "1")
    for edge in root.iter("edge"):
        edges.join(edge.get("source"), edge.get("target"), _graphml_text(edge, weight_keys, default), lines[edge])
    if all(re.fullmatch(r"n\d+(::n\d+)*", node) for node in edges.nodes):
        keys = _graphml_keys(root, "node")
        for name in ("name", "label"):
            names = [_graphml_text(node, keys.get(name, []), "") for node in nodes]
            if len(set(map(composed, names)) - {""}) == len(names):
                return edges.graph(names)
    return edges.graph(_shown_names(nodes, edges.notes))


def _shown_names(nodes: list[Element], notes: list[str]) -> list[str] | None:
    """yEd's labels, on one line. People draw nodes without one, or several with the same, so ids tell those apart."""
    texts = ((" ".join("".join(one.itertext()).split()) for one in node.iterfind("data//NodeLabel")) for node in nodes)
    labels = [next(filter(None, own), "") for own in texts]
    if not any(labels):
        return None
    ids = [node.attrib["id"] for node in nodes]
    names = [label or id_ for label, id_ in zip(labels, ids, strict=True)]
    counts = Counter(map(composed, names))
    if len(counts) < len(names):
        notes.append("some nodes share a label, so their ids follow it in brackets")
        names = [
            f"{name} ({id_})" if counts[composed(name)] > 1 else name for name, id_ in zip(names, ids, strict=True)
        ]
    return names if len(set(map(composed, names))) == len(names) else None


def _graphml_keys(root: Element, owner: str) -> dict[str, list[Element]]:
    """The keys for nodes or for edges, by the name of their field."""
    named: dict[str, list[Element]] = {}
    for key in root.iter("key"):
        if key.get("for", "all") in (owner, "all") and "yfiles.type" not in key.attrib:
            named.setdefault(key.get("attr.name", key.get("id", "")), []).append(key)
    return named


def _graphml_text(element: Element, keys: list[Element], default: str) -> str:
    for key in keys:
        for data in element:
            if data.get("key") == key.get("id") and data.text:
                return data.text.strip()
    return default.strip()


def _parse_graphml(source: str | bytes) -> tuple[Element, dict[Element, int]]:
    """The tree without namespaces, and the line of each element."""
    parser, builder, lines = expat.ParserCreate(), TreeBuilder(), {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        lines[builder.start(tag.rpartition(":")[2], attributes)] = parser.CurrentLineNumber

    parser.StartElementHandler, parser.CharacterDataHandler = start, builder.data
    parser.EndElementHandler = builder.end
    parser.buffer_text = True
    try:
        parser.Parse(source, True)
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for unknown encodings
        raise SafError(f"it is not valid XML ({error}); export the graph again, as UTF-8") from error
    root = builder.close()
    if root.tag != "graphml":
        raise SafError(f"it is XML of the kind <{root.tag}>, not GraphML; export the graph as GraphML")
    if odd := [*root.iter("hyperedge"), *root.findall("graph")[1:]]:
        raise SafError(f"line {lines[odd[0]]} begins a hyperedge or a second graph; give one graph of plain edges")
    return root, lines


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
    lines = enumerate(map(str.split, io.StringIO(text)), 1)
    rows = ((line, fields) for line, fields in lines if fields and not fields[0].startswith("%"))
    n, expected = _matrix_size(*next(rows, (1, [])), dense=dense, symmetric=symmetric)
    if expected > len(text):
        raise SafError(f"it is too short for the {expected:,} entries that it announces; copy or export it again")
    require_memory(n * _NODE_BYTES, f"its {n:,} nodes", "correct the size line, or leave out the nodes without edges")
    edges = GraphBuilder()
    edges.nodes = {str(node + 1): node for node in range(n)}
    places = ([str(i + 1), str(j + 1)] for j in range(n) for i in range(j if symmetric else 0, n))
    width, count = 2 if values == "pattern" else 3, 0
    for count, (line, fields) in enumerate(rows, 1):
        if count > expected:
            raise SafError(f"line {line} is beyond the {expected:,} entries of the size line; correct that line")
        entry = next(places) + fields if dense else fields
        ends = [edges.nodes.get(end.lstrip("0")) for end in entry[:2]]
        if len(entry) != width or ends[0] is None or ends[1] is None:
            form = "one value" if dense else f"a row and a column from 1 to {n}{', and a value' if width == 3 else ''}"
            raise SafError(f"line {line} is no entry of this matrix; give {form}")
        value = 1.0 if width == 2 else _matrix_value(entry[2], line, weight)
        if value:
            edges.add(ends[0], ends[1], value if symmetric else value / 2)
    if count < expected:
        raise SafError(f"it has {count:,} of the {expected:,} entries that it announces; copy or export it again")
    return edges.graph(mirrored=not symmetric)


def _matrix_value(text: str, line: int, weight: str | None) -> float:
    """Without weights, any entry but zero is an edge."""
    return float(parse_weight(text.lstrip("-"), line) > 0) if weight == UNWEIGHTED else parse_weight(text, line)


def _matrix_size(line: int, fields: list[str], *, dense: bool, symmetric: bool) -> tuple[int, int]:
    """The numbers of nodes and of entries."""
    if len(fields) != (2 if dense else 3) or not all(field.isdecimal() and len(field) < 19 for field in fields):
        wanted = "rows, columns" if dense else "rows, columns and entries"
        raise SafError(f"line {line} is no size line; give the numbers of {wanted}")
    n, columns, *entries = map(int, fields)
    if n != columns or n > _MOST_NODES:
        raise SafError(f"line {line}: the matrix is {n} × {columns}; give a square one of up to {_MOST_NODES:,} nodes")
    return n, entries[0] if entries else n * (n + 1) // 2 if symmetric else n * n
