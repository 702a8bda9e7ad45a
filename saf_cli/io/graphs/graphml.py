"""GraphML, streamed through expat, which knows the line of each edge as networkx's reader does not."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding
from saf_cli.io.graphs.edges import Edges, Graph, composed, unused_fields_note, weight_field
from saf_cli.io.text import read_text


@dataclass(slots=True)
class _Element:
    """A key, a node or an edge. `data` maps the ids of keys to their text; a key's default is under "".

    `labels` are those that yEd shows on a node.
    """

    line: int
    attributes: dict[str, str]
    data: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    is_group: bool = False


def xml_source(path: Path) -> str | bytes:
    """The text, or else the bytes, whose code page the XML declaration may name."""
    try:
        return read_text(path)
    except SafError:
        with decoding():
            return path.read_bytes()


def read_graphml(source: str | bytes, weight: str | None) -> Graph:
    """Nodes are named by their ids. Where those only count (n0, n1, …), a unique name or label is preferred."""
    elements, edges = _parse(source), Edges()
    joined = {edge.attributes.get(end) for edge in elements["edge"] for end in ("source", "target")}
    # yEd's groups are frames around nodes, and count as nodes only if an edge ends at them.
    nodes = [node for node in elements["node"] if not node.is_group or node.attributes.get("id") in joined]
    for node in nodes:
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
    if all(re.fullmatch(r"n\d+(::n\d+)*", node) for node in edges.nodes):
        keys = _keys(elements["key"], "node")
        for name in ("name", "label"):
            names = [_text(node, keys.get(name, []), "") for node in nodes]
            if len(set(map(composed, names)) - {""}) == len(names):
                return edges.graph(names)
    return edges.graph(_shown_names(nodes, edges.notes))


def _shown_names(nodes: list[_Element], notes: list[str]) -> list[str] | None:
    """yEd's labels, on one line. People draw nodes without one, or several with the same, so ids tell those apart."""
    labels = [next((" ".join(label.split()) for label in node.labels if label.strip()), "") for node in nodes]
    if not any(labels):
        return None
    names = [label or node.attributes["id"] for label, node in zip(labels, nodes, strict=True)]
    counts = Counter(map(composed, names))
    if len(counts) < len(names):
        notes.append("some nodes share a label, so their ids follow it in brackets")
        names = [
            f"{name} ({node.attributes['id']})" if counts[composed(name)] > 1 else name
            for name, node in zip(names, nodes, strict=True)
        ]
    return names if len(set(map(composed, names))) == len(names) else None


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
            element.is_group = "yfiles.foldertype" in attributes
        if tag == "NodeLabel" and (owner := next((it for name, it in reversed(opened) if name == "node"), None)):
            owner.labels.append("")
            element.labels = owner.labels
        opened.append((tag, element))

    def characters(text: str) -> None:
        tag, element = opened[-1]
        if tag in ("data", "default"):
            data, key = opened[-2][1].data, element.attributes.get("key", "")
            data[key] = data.get(key, "") + text
        elif tag == "NodeLabel" and element.labels:
            element.labels[-1] += text

    parser.StartElementHandler, parser.CharacterDataHandler = start, characters
    parser.EndElementHandler = lambda tag: opened.pop()
    try:
        parser.Parse(source, True)
    except SafError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are for unknown encodings
        raise SafError(f"it is not valid XML ({error}); export the graph again, as UTF-8") from error
    return elements
