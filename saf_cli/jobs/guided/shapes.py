"""Strokes that were drawn as shapes."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.annotations.formats import read_shapes
from saf_cli.io.annotations.shapes import NO_SHAPES, Shapes
from saf_cli.jobs.guided.numbering import Numbering
from saf_cli.jobs.scene import Reading, Scene, open_scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.notices import warn
from saf_cli.scribbles.marks import Marks, marks_of_ids

_FEW_SHAPES = 5  # that may well each be a class


def strokes_in(paths: Iterable[Path]) -> dict[Path, Shapes]:
    """The shapes of each file that teach a class. Ignored ones do so only as the ground for a lone other class."""
    files = {path: _classified(path) for path in paths}
    shapes = [shape for found in files.values() for shape in found.shapes]
    if len({str(shape.class_).casefold() for shape in shapes if not shape.is_ignored}) < 2:
        return files
    if ignored := sorted({str(shape.class_) for shape in shapes if shape.is_ignored}):
        warn(f"the shapes of {', '.join(ignored)} are ignored, as their name asks; to learn such a class, rename it")
    for found in files.values():
        found.shapes = [shape for shape in found.shapes if not shape.is_ignored]
    return files


def _classified(path: Path) -> Shapes:
    """Those shapes of the file that have a class. A Region* is none."""
    with naming(f"scribbles {path}"):
        found = read_shapes(path)
        if found.unclear:
            raise SafError(found.unclear)
        shapes = [shape for shape in found.shapes if shape.class_]
        if not found.shapes:
            raise SafError(NO_SHAPES)
        if not shapes:
            raise SafError(
                "its shapes have no classes; classify them in QuPath, name or group the ROIs in ImageJ, or add a "
                "column called class"
            )
    if unclassified := len(found.shapes) - len(shapes):
        warn(f"scribbles {path.name}: {unclassified:,} shape(s) have no class, and are not used; give them one")
    numbered = {shape.class_ for shape in shapes if any(map(str.isdigit, str(shape.class_)))}
    if len(numbered) == len(shapes) > _FEW_SHAPES:
        warn(f"scribbles {path.name}: each of its {len(shapes):,} shapes is a class; give those of a class one name")
    for note in dict.fromkeys(found.notes):
        logging.getLogger("saf_cli").info("%s: %s.", path.name, note)
    return replace(found, shapes=[shape for shape in shapes if not shape.is_region])


def marks_of_shapes(path: Path, found: Shapes, numbering: Numbering, scene: Scene) -> list[Marks]:
    """The marks on each of the scene's frames."""
    from saf_cli.io.annotations.placing import place  # imports shapely, which is slow to start

    if not found.shapes:  # all of them are ignored
        return [marks_of_ids(scene.ndim, [], frame.read, frame.read) for frame in scene.frames]
    with naming(f"scribbles {path}"):
        placed = place(found, scene.source, spread=False)
        for warning in placed.warnings:
            warn(f"scribbles {path.name}: {warning}")
        frames = placed.frames([numbering.ids[shape.class_] for shape in found.shapes if shape.class_])
        return [
            marks_of_ids(scene.ndim, blocks(scene.frames[index]), frame.read, partial(scene.read, index))
            for index, frame in enumerate(frames)
        ]


def images_beneath(path: Path, images: list[Path], reading: Reading) -> list[Path]:
    """Shapes on a map need not be named like an image: they belong to all that they lie on."""
    from saf_cli.io.annotations.placing import place

    found, beneath = read_shapes(path), []
    for image in images:
        with suppress(SafError), open_scene(image, reading) as scene:
            if scene.source.is_map and place(found, scene.source, spread=True).on_map:
                beneath.append(image)
    return beneath
