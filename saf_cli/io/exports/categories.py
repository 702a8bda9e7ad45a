"""The names of a GeoTIFF's classes, in the sidecar from which GDAL and QGIS take them."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from saf_cli.files.atomic import write_text


def write_categories(path: Path, names: Mapping[int, str]) -> None:
    """`path` is the GeoTIFF's, with .aux.xml added. `names` are by the labels' ids."""
    root = ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
    for id_ in range(max(names) + 1):
        name = "".join(filter(str.isprintable, names.get(id_, "")))  # XML cannot hold control characters
        ElementTree.SubElement(categories, "Category").text = name
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, encoding="unicode") + "\n")
