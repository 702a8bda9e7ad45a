"""Labkit's .labeling: JSON that lists the pixels of each label."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.annotations.columns import as_text, drawn_class
from saf_cli.io.annotations.filling import outline_of
from saf_cli.io.annotations.geojson import read_json
from saf_cli.io.annotations.shapes import DrawnClass, Shape, Shapes


def read_labeling(path: Path) -> Shapes:
    document = read_json(path)
    if not (isinstance(document, dict) and document.keys() >= {"interval", "labels"}):
        raise SafError("it is JSON, but not Labkit's; save it there with Labeling > Save Labeling")
    first, last = (np.array(document["interval"][end], int) for end in ("min", "max"))
    shapes: list[Shape] = []
    for name, pixels in document["labels"].items():
        code = document.get("colors", {}).get(name)
        class_ = drawn_class(as_text(name), colour=code and tuple(int(code[1:], 16).to_bytes(4)[1:]))
        if pixels:
            shapes += _shapes(np.array(pixels, int).reshape(len(pixels), len(first)) - first, class_)
    return Shapes(shapes, in_pixels=True, size=tuple((last - first + 1).tolist()))


def _shapes(pixels: np.ndarray, class_: DrawnClass | None) -> Iterator[Shape]:
    """From rows of x, y and perhaps z and t: a shape for each plane."""
    for plane in np.unique(pixels[:, 2:], axis=0):
        yield Shape(outline_of(pixels[(pixels[:, 2:] == plane).all(axis=1), :2]), class_, *plane.tolist())
