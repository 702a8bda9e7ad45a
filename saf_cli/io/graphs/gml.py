"""Reads GML. networkx's reader refuses repeated edges and UTF-8, makes numbers of names, and gives no line numbers."""

import html
import re
from collections.abc import Iterator

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import Edges, Graph, composed, unused_fields_note, weight_field

_TOKEN = re.compile(r'\n|#.*|"[^"]*"|[\[\]]|[^\s\[\]"]+|"')
_ENTITY = re.compile(r"&#?\w+;")
_Record = dict[str, tuple[str, int]]  # a node's or an edge's values, each with its line


def read_gml(text: str, weight: str | None) -> Graph:
    """Nodes are named by their labels, or by their ids unless the labels tell all of them apart."""
    edges, labels, links = Edges(), [], []
    for kind, line, record in _records(text):
        if kind == "edge":
            links.append((line, record))
            continue
        edges.declare(_value(record, "id"), line)
        labels.append(_value(record, "label") or _value(record, "name") or record["id"][0])
    fields = {key: None for _, record in links for key in record if key not in ("source", "target", "id")}
    field = weight_field(fields, weight)
    if field is None and weight is None:
        edges.notes += unused_fields_note(fields)
    for line, record in links:
        edges.join(_value(record, "source"), _value(record, "target"), *record.get(field or "", ("1", line)))
    if len(set(map(composed, labels))) < len(labels):
        edges.notes.append("some nodes share a label, so all are named by their ids")
        return edges.graph()
    return edges.graph(labels)


def _value(record: _Record, key: str) -> str | None:
    return record[key][0] if key in record else None


def _records(text: str) -> Iterator[tuple[str, int, _Record]]:
    """The kind, the line and the values of each node and edge."""
    opened: list[tuple[str, int, _Record]] = []
    key, graphs = None, 0
    for token, line in _tokens(text):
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


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] not in "\n#":
            yield token, line
        line += token.count("\n")
