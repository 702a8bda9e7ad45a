"""GraphML, streamed through expat, which knows the line of each edge as networkx's reader does not."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding
from saf_cli.io.graphs.edges import Edges, Graph, unused_fields_note, weight_field
from saf_cli.io.text import read_text


@dataclass(slots=True)
class _Element:
    """A key, a node or an edge. `data` maps the ids of keys to their text; a key's default is under ""."""

    line: int
    attributes: dict[str, str]
    data: dict[str, str] = field(default_factory=dict)


def xml_source(path: Path) -> str | bytes:
    """The text, or else the bytes, whose code page the XML declaration may name."""
    try:
        return read_text(path)
    except SafError:
        with decoding():
            return path.read_bytes()


def read_graphml(source: str | bytes, weight: str | None) -> Graph:
    """Nodes are named by their ids. Where those only count (n0, n1, …), a unique `name` or `label` is preferred."""
    elements, edges = _parse(source), Edges()
    for node in elements["node"]:
        edges.declare(node.attributes.get("id"), node.line)
    keys = _keys(elements["key"], "edge")
    name = weight_field(keys, weight)
    if name is None and weight is None:
        edges.notes += unused_fields_note(keys)
    # networkx writes one key for each type of a field's values.
    weight_keys = keys.get(name or "", [])
    default = next((key.data[""] for key in weight_keys if "" in key.data), "1")
    for edge in elements["edge"]:
        ends = edge.attributes.get("source"), edge.attributes.get("target")
        edges.join(*ends, _text(edge, weight_keys, default), edge.line)
    if all(re.fullmatch(r"n\d+", node) for node in edges.nodes):
        keys = _keys(elements["key"], "node")
        for name in ("name", "label"):
            names = [_text(node, keys.get(name, []), "") for node in elements["node"]]
            if len(set(names) - {""}) == len(names):
                return edges.graph(names)
    return edges.graph()


def _keys(keys: list[_Element], owner: str) -> dict[str, list[_Element]]:
    """The keys for nodes or for edges, by the name of their field."""
    named: dict[str, list[_Element]] = {}
    for key in keys:
        if key.attributes.get("for", "all") in (owner, "all") and "yfiles.type" not in key.attributes:
            named.setdefault(key.attributes.get("attr.name", key.attributes.get("id", "")), []).append(key)
    return named


def _text(element: _Element, keys: list[_Element], default: str) -> str:
    found = (element.data.get(key.attributes.get("id", "")) for key in keys)
    return next((text for text in found if text is not None), default).strip()


def _parse(source: str | bytes) -> dict[str, list[_Element]]:
    elements: dict[str, list[_Element]] = {"key": [], "node": [], "edge": []}
    opened: list[tuple[str, _Element]] = []
    parser, graphs = expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal graphs
        tag, element = tag.rpartition(":")[2], _Element(parser.CurrentLineNumber, attributes)
        graphs += tag == "graph" and len(opened) == 1
        if not opened and tag != "graphml":
            raise SafError(f"it is XML of the kind <{tag}>, not GraphML; export the graph as GraphML")
        if tag == "hyperedge" or graphs > 1:
            raise SafError(f"line {element.line} begins a hyperedge or a second graph; give one graph of plain edges")
        if tag in elements:
            elements[tag].append(element)
        opened.append((tag, element))

    def characters(text: str) -> None:
        tag, element = opened[-1]
        if tag in ("data", "default"):
            data, key = opened[-2][1].data, element.attributes.get("key", "")
            data[key] = data.get(key, "") + text

    parser.StartElementHandler, parser.CharacterDataHandler = start, characters
    parser.EndElementHandler = lambda tag: opened.pop()
    try:
        parser.Parse(source, True)
    except SafError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for unknown encodings
        raise SafError(f"it is not valid XML ({error}); export the graph again, as UTF-8") from error
    return elements
