"""A truth that was drawn as shapes, as a label image."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from saf_cli.errors import SafError
from saf_cli.io.annotations import Shape, read_shapes
from saf_cli.io.annotations.placing import place
from saf_cli.io.images.frames import restricted
from saf_cli.io.images.source import Source
from saf_cli.jobs.label_files import Blank
from saf_cli.legend import spelled_as

_UNSCORED = 2**32 - 1


def outlined(path: Path, over: Source, names: Mapping[int, str], objects: bool) -> tuple[Source, Blank]:
    """Each shape is an object; or it has the label with its class's name or id. Without classes they are a mask."""
    found = read_shapes(path)
    if found.unclear and not objects:
        raise SafError(found.unclear)
    shapes = [part for shape in found.shapes for part in _single_points(shape)]
    parents, hold_all = _parents(shapes)
    telling = (shape for shape, is_parent in zip(shapes, parents, strict=True) if not (is_parent or shape.is_ignored))
    by_class = not objects and any(shape.class_ for shape in telling)
    ids = {name: id_ for id_, name in names.items()}

    def value(number: int, shape: Shape, is_parent: bool) -> int:
        if by_class and shape.class_ and (label := ids.get(spelled_as(str(shape.class_), ids), shape.class_.id)):
            return label
        if is_parent or (shape.is_background and not by_class):
            return 0
        if shape.is_ignored or (by_class and not shape.class_):
            return _UNSCORED
        if by_class:
            raise SafError(f"no label is called {shape.class_}; segment with these --names, or add --objects")
        return number if objects else 1

    placed = place(replace(found, shapes=shapes), over, spread=False)
    values = list(map(value, range(1, len(shapes) + 1), shapes, parents))
    frames = placed.frames(values, ground=_UNSCORED if hold_all else 0)
    scored = [restricted(frame, lambda _, block: block[..., 0] != _UNSCORED) for frame in frames]
    over.remarks.add(placed.remarks, path.name)
    return Source(path, scored, has_mask=True), "undrawn" if objects or by_class else None


def _single_points(shape: Shape) -> list[Shape]:
    """Programs keep many clicks in one shape."""
    if shapely.get_dimensions(shape.geometry):
        return [shape]
    return [shape._replace(geometry=point) for point in shapely.points(shapely.get_coordinates(shape.geometry))]


def _parents(shapes: Sequence[Shape]) -> tuple[list[bool], bool]:
    """Which shapes only say where objects were looked for, and whether all objects lie within them.

    Such is an area that holds several others, QuPath's Region*, and an annotation that dwarfs QuPath's detections.
    """
    geometries = np.array([shape.geometry for shape in shapes], object)
    counts = np.array([not (shape.is_ignored or shape.is_background) for shape in shapes], bool)
    detected = np.array([shape.is_detection for shape in shapes], bool)
    planes = np.array([(shape.z, shape.t, shape.page) for shape in shapes], object).reshape(-1, 3)
    areas = shapely.area(geometries)
    outer, inner = shapely.STRtree(shapely.point_on_surface(geometries)).query(geometries, "intersects")
    holds = counts[inner] & (2 * areas[inner] < areas[outer]) & (planes[inner] == planes[outer]).all(axis=1)
    parents = np.bincount(outer[holds], minlength=len(shapes)) > 1
    if detected.any():
        parents |= areas > 2 * areas[detected].max()
    parents = parents & counts & ~detected | np.array([shape.is_region for shape in shapes], bool)
    held = np.isin(np.flatnonzero(counts & ~parents), inner[holds & parents[outer]])
    return parents.tolist(), bool(parents.any() and held.all())
