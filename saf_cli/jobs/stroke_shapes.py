"""Strokes that were drawn as shapes, and their classes: one id for each in all files, with its name and colour."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from saf_cli.errors import OptionError, SafError
from saf_cli.files.guard import naming
from saf_cli.io.annotations import NO_SHAPES, DrawnClass, Shapes, read_shapes
from saf_cli.jobs.scene import Reading, Scene, open_scene
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.legend import Legend, spelled_as
from saf_cli.messages import note, warn
from saf_cli.scribbles.marks import Marks, marks_of_ids

_FEW_SHAPES = 5  # that may well each be a class


@dataclass(frozen=True)
class Numbering:
    """`ids` gives each class as it was drawn its label's id. `classes` has one of these for each id."""

    ids: dict[DrawnClass, int]
    classes: dict[int, DrawnClass]

    @classmethod
    def of(cls, drawn: Iterable[DrawnClass], given: Sequence[str]) -> "Numbering":
        """The files' own ids if they serve; or else from 1, in the order of the `given` names or of the alphabet.

        Names that differ only in case are one class, and are spelled as in `given`, unless that lists both.
        """
        spellings, spelled = dict.fromkeys(given), dict[DrawnClass, DrawnClass]()
        for one in dict.fromkeys(drawn):
            spelled[one] = one._replace(name=spelled_as(one.name, spellings))
            spellings[spelled[one].name] = None
        drawn = list(spelled.values())
        names: dict[int | None, str] = {one.id: one.name for one in drawn if one.id and one.name}
        keys = {one: one.name or names.get(one.id) or str(one) for one in drawn}
        order = sorted(set(keys.values()), key=_alphabetical)
        ids = {key: one.id for one, key in keys.items() if one.id}
        pairs = {(key, one.id) for one, key in keys.items() if one.id}
        if sorted(given) == sorted(order):
            order = list(given)
        if not len(pairs) == len(set(ids.values())) == len(ids) == len(order):
            ids = {key: id_ for id_, key in enumerate(order, 1)}
        best = sorted(drawn, key=lambda one: (bool(one.name), bool(one.colour)))  # the last one stays
        return cls({one: ids[keys[own]] for one, own in spelled.items()}, {ids[keys[one]]: one for one in best})

    def described(self, legend: Legend, given: Sequence[str]) -> Legend:
        """`legend`, which has the ids that mark any pixel, with the files' names and colours and the `given` names."""
        if lost := [str(one) for id_, one in sorted(self.classes.items()) if id_ not in legend.ids]:
            warn(f"the shapes of {', '.join(lost)} cover no valid pixel, so there is no such class; draw them larger")
        own = [self.classes.get(id_, DrawnClass(id=id_)) for id_ in legend.ids]
        names, colours = tuple(map(str, own)), tuple(one.colour for one in own if one.colour)
        if any(one.name for one in own):
            legend = replace(legend, names=names)
        if len(set(colours)) == len(own):
            legend = replace(legend, colours=colours)
        if not given or sorted(given) == sorted(legend.names):
            return legend
        if any(name in given and name != new for name, new in zip(legend.names, given, strict=False)):
            raise OptionError(
                f"--names would give one class the name of another; list them in the order {','.join(names)}, or "
                "leave it out"
            )
        return legend.named(given, len(own))


def _alphabetical(name: str) -> tuple[str, str]:
    """Label 2 comes before Label 10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(12), name.casefold()), name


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
    for text in dict.fromkeys(found.notes):
        note(f"{path.name}: {text}.")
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
