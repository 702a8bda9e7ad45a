"""The strokes of all inputs, painted or drawn as shapes, and their classes. They are read before any learning."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.annotations import NO_SHAPES, DrawnClass, Shapes, holds_shapes, read_shapes
from saf_cli.io.annotations.layers import Layer
from saf_cli.io.images.frames import slice_of
from saf_cli.io.images.source import Frame
from saf_cli.io.listing import ADDED_WORD, drawings_in, is_folder, is_result, located, pair_up, stem_of
from saf_cli.io.read import open_layers
from saf_cli.io.registry import enclosing_file
from saf_cli.jobs.inputs import Input
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import ReadOptions, Scene, open_scene
from saf_cli.jobs.tiling.context import exclude_overlays, read_overview
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.legend import Legend, hex_code, spelled_as
from saf_cli.messages import Remarks, note, warn
from saf_cli.picture import Box, Strokes
from saf_cli.scribbles.classes import find_classes, options_for
from saf_cli.scribbles.marks import Drawing, Marks, as_rgba, find_marks, marks_of_ids
from saf_cli.scribbles.nearness import nearness_steps, with_nearness

_DRAWING_WORD = re.compile(r"[-_. ](labels?|strokes?|scribbles?|drawings?|drawn|painted|annotations?|seeds?|marks?)$")

ReadDrawing = Callable[[Path, Scene], list[Marks]]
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


def with_strokes(inputs: Sequence[Input], request: Request) -> tuple[list[Input], Request]:
    """The inputs less the drawings among them, and the request with their strokes and classes."""
    path, given = request.reading.scribbles, request.classes.legend.names
    assert path
    with naming(f"scribbles {path}"), decoding():
        pairs = _pairs(located(path), [located(item.path) for item in inputs], request)
    drawn = dict.fromkeys(drawing for drawings in pairs.values() for drawing in drawings)
    shapes = _strokes_in(filter(holds_shapes, drawn))
    numbering = Numbering.of((one.class_ for found in shapes.values() for one in found.shapes if one.class_), given)
    if len(shapes) < len(drawn) and any(one.id != id_ for one, id_ in numbering.ids.items()):
        raise SafError(f"scribbles {path}: some are images and some are shapes with names; draw them all in one way")

    def read(drawing: Path, scene: Scene) -> list[Marks]:
        if drawing in shapes:
            return _marks_of_shapes(drawing, shapes[drawing], numbering, scene)
        return _read_drawing(drawing, scene)

    marks = {image: _read_input(image, drawings, request, read) for image, drawings in pairs.items()}
    others = [item for item in inputs if located(item.path) not in drawn]
    return others, with_marks(request, marks, f"scribbles {path}", numbering if shapes else None)


def with_marks(
    request: Request, marks: Mapping[Path, Sequence[Marks]], subject: str, numbering: Numbering | None = None
) -> Request:
    """The request with the strokes and classes of these marks on each input's frames. Errors name the `subject`."""
    with naming(subject):
        legend, strokes = find_classes([frame for frames in marks.values() for frame in frames])
    given, found = request.classes.legend, iter(strokes)
    options, legend = options_for(request.options, legend, request.classes.given_c), replace(legend, merge=given.merge)
    legend = numbering.described(legend, given.names) if numbering else legend.named(given.names, options.c)
    _announce(legend, strokes, options.c)
    by_input, lone = dict[Path, tuple[Strokes | None, ...]](), sum(map(bool, strokes)) == 1
    for image, frames in marks.items():
        own = tuple(one and replace(one, source=len(by_input)) for one in islice(found, len(frames)))
        if any(own):
            by_input[image] = _with_nearness(image, own, request) if lone else own
    return request.with_classes(options=options, legend=legend, strokes=by_input)


def _with_nearness(image: Path, strokes: Sequence[Strokes | None], request: Request) -> tuple[Strokes | None, ...]:
    """Only for a lone drawn frame: among several, a class may be drawn on one and lie anywhere on the others."""
    with naming(image.name), open_scene(image, request.reading) as scene:
        exclude_overlays(scene, request.options)
        steps = [nearness_steps(frame.shape) for frame in scene.frames]
        return tuple(
            one and with_nearness(one, read_overview(scene, index, steps[index]), steps[index])
            for index, one in enumerate(strokes)
        )


def _pairs(path: Path, images: list[Path], request: Request) -> dict[Path, dict[Path, Path]]:
    """For each input that has strokes: its drawings, each with the input or the slice that it was drawn on."""
    if len(images) == 1 and not is_folder(path):
        slice_ = pair_up([path], request.reading.slices_of(images[0]) or ())
        return {images[0]: slice_ or {path: images[0]}}
    owners = {part: image for image in images for part in (image, *(request.reading.slices_of(image) or ()))}
    drawings = drawings_in(path, request.recursive) if is_folder(path) else [path]
    holding_scenes = set(map(enclosing_file, images)) - set(images)
    others = holding_scenes.union(request.reading.masks.values())
    drawings = [drawing for drawing in drawings if drawing not in others]
    if is_folder(path) and not owners.keys().isdisjoint(drawings):  # the images' own folder
        drawings = _without_plain_images([one for one in drawings if not is_result(one)], owners, request)
    pairs: dict[Path, dict[Path, Path]] = {}
    for drawing, part in (paired := pair_up(drawings, owners)).items():
        pairs.setdefault(owners[part], {})[drawing] = part
    if not pairs and holds_shapes(path) and (beneath := _images_beneath(path, images, request.reading)):
        return {image: {path: image} for image in beneath}
    if not pairs and len(images) == 1 and request.reading.slices_of(images[0]):
        return {images[0]: {path: images[0]}}  # a folder with a slice for each of the volume's
    if not pairs:
        raise SafError("no file of strokes is named like an input; give each its image's name, as in strokes/a.png")
    if strays := [drawing.name for drawing in drawings if drawing not in paired and drawing not in owners]:
        warn(f"{len(strays)} file(s) of strokes are named like no input, and are not used: {', '.join(strays[:3])}")
    return pairs


def _without_plain_images(files: list[Path], owners: dict[Path, Path], request: Request) -> list[Path]:
    """The input plate_b.png is named like a drawing on plate.png, but is one only if it has strokes."""
    by_stem = {stem_of(part): part for part in owners}

    def may_be_drawing(file: Path) -> bool:
        part = by_stem.get(ADDED_WORD.sub("", stem_of(file)))
        if file not in owners or not part or stem_of(part) == stem_of(file) or _DRAWING_WORD.search(stem_of(file)):
            return True
        with suppress(SafError):
            if any(len(marks.places) for marks in _read_input(owners[part], {file: part}, request, _read_drawing)):
                warn(f"{file.name} is taken for a drawing on {part.name}, and is not labelled; rename it if it is none")
                return True
        return False

    return list(filter(may_be_drawing, files))


def _read_input(image: Path, drawings: dict[Path, Path], request: Request, read: ReadDrawing) -> list[Marks]:
    """The marks on each of the input's frames."""
    with naming(image.name), open_scene(image, request.reading) as scene:
        exclude_overlays(scene, request.options)
        if image in drawings.values():
            return read(next(iter(drawings)), scene)
        if not (order := [located(file) for file in scene.source.slice_files]):
            raise SafError("its slices cannot be drawn on one by one; give the strokes as one volume")
        parts = []
        for drawing, file in drawings.items():
            z = order.index(located(file))
            masks = [replace(mask, shape=mask.shape[1:], frame=_plane(mask, z)) for mask in scene.masks]
            source = replace(scene.source, frames=[slice_of(scene.frames[0], z)])
            overlays = {index: one.of_slice(z) for index, one in scene.overlays.items()}
            (marks,) = read(drawing, Scene(source, masks, overlays=overlays))
            parts.append(replace(marks, places=np.insert(marks.places, 0, z, axis=1)))
        return [Marks.joined(parts)]


def _plane(layer: Layer, z: int) -> Frame:
    if len(layer.frame.shape) == 2:
        return layer.frame
    return slice_of(layer.frame, *layer.indices(-3, slice(z, z + 1)))


def _read_drawing(path: Path, scene: Scene) -> list[Marks]:
    # The drawing's pixels are freed when it is read.
    with replace(scene.source, resources=ExitStack(), remarks=Remarks()) as source:
        stored, shown = open_layers(path, source, "scribbles"), open_layers(path, source, "scribbles", "bands")
        if shown[0].frame.channels == 1:  # a lookup table's colours
            shown = open_layers(path, source, "scribbles", "tagged")
        if stored[0].frame.shape != stored[0].shape or len({id(layer.frame) for layer in stored}) < len(stored):
            raise SafError(
                f"scribbles {path}: it is a single plane, and does not say which slice or frame it was drawn on; "
                "save the strokes as a stack of the image's size, or pick their frame with --frame"
            )
        if shown[0].frame.channels > 4:
            raise SafError(
                f"scribbles {path}: it has {shown[0].frame.channels} channels; give a label image, or strokes in RGB"
            )
        marks = []
        for index, (frame, ids, colours) in enumerate(zip(scene.frames, stored, shown, strict=True)):
            reads = ids.picture, partial(_rgba, colours), partial(scene.read, index)
            with naming(f"scribbles {path}"):
                marks.append(find_marks(Drawing(frame.shape, blocks(frame), *reads, ids.source.lossy)))
        for warning in source.remarks.warnings:
            warn(warning)
        return marks


def _rgba(layer: Layer, box: Box) -> np.ndarray:
    picture = layer.picture(box)
    rgba = as_rgba(picture.values, layer.frame.peak or (1 if layer.frame.channels > 1 else 255))
    rgba[..., 3] *= picture.mask
    return rgba


def _announce(legend: Legend, strokes: Sequence[Strokes | None], count: int) -> None:
    sizes = sum(np.bincount(one.classes, minlength=count) for one in strokes if one)
    colours = [hex_code(colour) for colour in legend.colours] or [""] * count
    classes = zip(legend.all_ids(count), legend.all_names(count), colours, np.asarray(sizes).tolist(), strict=True)
    entries = (
        " ".join(filter(None, (str(id_), name, colour, f"({size:,} px)"))) for id_, name, colour, size in classes
    )
    note(f"Strokes of {count} classes: {', '.join(entries)}.")


def _strokes_in(paths: Iterable[Path]) -> dict[Path, Shapes]:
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


def _marks_of_shapes(path: Path, found: Shapes, numbering: Numbering, scene: Scene) -> list[Marks]:
    """The marks on each of the scene's frames."""
    from saf_cli.io.annotations.placing import place  # imports shapely, which is slow to start

    if not found.shapes:  # all of them are ignored
        return [marks_of_ids(scene.ndim, [], frame.read, frame.read) for frame in scene.frames]
    with naming(f"scribbles {path}"):
        placed = place(found, scene.source, spread=False)
        for warning in placed.remarks.warnings:
            warn(f"scribbles {path.name}: {warning}")
        frames = placed.frames([numbering.ids[shape.class_] for shape in found.shapes if shape.class_])
        return [
            marks_of_ids(scene.ndim, blocks(scene.frames[index]), frame.read, partial(scene.read, index))
            for index, frame in enumerate(frames)
        ]


def _images_beneath(path: Path, images: list[Path], reading: ReadOptions) -> list[Path]:
    """Shapes on a map need not be named like an image: they belong to all that they lie on."""
    from saf_cli.io.annotations.placing import place

    found, beneath = read_shapes(path), []
    for image in images:
        with suppress(SafError), open_scene(image, reading) as scene:
            if scene.source.is_map and place(found, scene.source, spread=True).on_map:
                beneath.append(image)
    return beneath
