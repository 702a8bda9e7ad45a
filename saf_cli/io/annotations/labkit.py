"""Labkit's .labeling: JSON that lists the pixels of each label."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from saf_cli.errors import SafError
from saf_cli.io.annotations.columns import as_text, drawn_class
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
    """From rows of x, y and perhaps z and t: for each plane, a rectangle for each run of pixels along X."""
    pixels = pixels[np.lexsort(pixels.T)]
    steps = np.diff(pixels, axis=0)
    starts = np.flatnonzero(np.r_[True, (steps[:, 0] > 1) | steps[:, 1:].any(axis=1)])
    first, last = pixels[starts], pixels[np.r_[starts[1:], len(pixels)] - 1]
    boxes = shapely.box(first[:, 0], first[:, 1], last[:, 0] + 1, last[:, 1] + 1)
    for plane in np.unique(first[:, 2:], axis=0):
        yield Shape(shapely.multipolygons(boxes[(first[:, 2:] == plane).all(axis=1)]), class_, *plane.tolist())
