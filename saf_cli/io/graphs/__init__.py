"""Graph files: reading edge lists, adjacency matrices, SIF, GML, GraphML and Matrix Market, and the table of labels."""

import re
from collections.abc import Sequence
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.guard import read_text, without_fences
from saf_cli.io.graphs.edges import Graph
from saf_cli.io.graphs.exchange import read_gml, read_graphml, read_matrix_market, xml_source
from saf_cli.io.graphs.tables import read_sif, read_table
from saf_cli.io.spreadsheet import text_cell

_CONVERT = "export the graph as an edge list, GML, GraphML or Matrix Market"
_REFUSED = {
    (".xlsx", ".xls", ".ods", ".numbers"): "it is a workbook; save the sheet of edges as CSV",
    (".gz", ".bz2", ".xz", ".zip", ".zst"): "it is compressed; unpack it first",
    (".gexf", ".dot", ".gv", ".net", ".json", ".npy", ".npz", ".mat"): f"its format is not supported; {_CONVERT}",
    (".png", ".jpg", ".jpeg", ".tif", ".tiff"): "it is an image, not a graph; use `saf segment`",
}


def read_graph(path: Path, *, header: bool | None = None, weight: str | None = None) -> Graph:
    """Read a graph in the format that its content shows. Errors name the line, and leave out the file's name.

    `header` says whether an edge list begins with a row of headings; None finds out, or refuses to guess. `weight`
    names the column or attribute that holds the weights, or is "none".
    """
    suffix = path.suffix.lower()
    for suffixes, reason in _REFUSED.items():
        if suffix in suffixes:
            raise SafError(reason)
    if suffix in (".graphml", ".xml"):
        return read_graphml(xml_source(path), weight)
    text = without_fences(read_text(path))
    if suffix == ".mtx" or re.match(r"(?i)\s*%+MatrixMarket", text):
        return read_matrix_market(text, weight)
    if re.match(r"\s*<(\?xml|graphml|!--)", text):
        return read_graphml(text, weight)
    if suffix == ".gml" or re.search(r"(?m)^[ \t]*graph\s*\[", text[:10_000]):
        return read_gml(text, weight)
    if re.match(r'(?i)\s*(\*vertices\b|(strict\s+)?(di)?graph\b[^\n]*\{\s|\{\s*")', text):
        raise SafError(f"it looks like Pajek, DOT or JSON, which are not supported; {_CONVERT}")
    if suffix == ".sif":
        return read_sif(text, header, weight)
    return read_table(text, header, weight)


def labels_csv(names: Sequence[str], labels: Sequence[int]) -> str:
    """The columns `node,label`."""
    return "node,label\n" + "".join(f"{text_cell(name)},{label}\n" for name, label in zip(names, labels, strict=True))
