"""The strokes of all inputs, read once before anything is learned."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.annotations.layers import Layer
from saf_cli.io.images.frames import slice_of
from saf_cli.io.images.source import Frame
from saf_cli.io.listing import is_folder, is_result, located
from saf_cli.io.pairing import ADDED_WORD, drawings_in, pair_up, stem_of
from saf_cli.io.read import open_layers
from saf_cli.io.registry import enclosing_file
from saf_cli.jobs.inputs import Input
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene, open_scene
from saf_cli.jobs.stroke_shapes import Numbering, images_beneath, marks_of_shapes, strokes_in
from saf_cli.jobs.tiling.context import exclude_overlays, read_overview
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.legend import Legend, hex_code
from saf_cli.messages import note, warn
from saf_cli.picture import Box, Strokes
from saf_cli.scribbles.classes import find_classes, options_for
from saf_cli.scribbles.marks import Drawing, Marks, as_rgba, find_marks
from saf_cli.scribbles.nearness import nearness_steps, with_nearness

_DRAWING_WORD = re.compile(r"[-_. ](labels?|strokes?|scribbles?|drawings?|drawn|painted|annotations?|seeds?|marks?)$")

ReadDrawing = Callable[[Path, Scene], list[Marks]]


def with_strokes(inputs: Sequence[Input], request: Request) -> tuple[list[Input], Request]:
    """The inputs less the drawings among them, and the request with their strokes and classes."""
    path, given = request.reading.scribbles, request.classes.legend.names
    assert path
    with naming(f"scribbles {path}"), decoding():
        pairs = _pairs(located(path), [located(item.path) for item in inputs], request)
    drawn = dict.fromkeys(drawing for drawings in pairs.values() for drawing in drawings)
    shapes = strokes_in(filter(holds_shapes, drawn))
    numbering = Numbering.of((one.class_ for found in shapes.values() for one in found.shapes if one.class_), given)
    if len(shapes) < len(drawn) and any(one.id != id_ for one, id_ in numbering.ids.items()):
        raise SafError(f"scribbles {path}: some are images and some are shapes with names; draw them all in one way")

    def read(drawing: Path, scene: Scene) -> list[Marks]:
        if drawing in shapes:
            return marks_of_shapes(drawing, shapes[drawing], numbering, scene)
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
    if not pairs and holds_shapes(path) and (beneath := images_beneath(path, images, request.reading)):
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
    with replace(scene.source, resources=ExitStack(), warnings=[]) as source:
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
        for warning in dict.fromkeys(source.warnings):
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
    listed = (" ".join(filter(None, (str(id_), name, colour, f"({size:,} px)"))) for id_, name, colour, size in classes)
    note(f"Strokes of {count} classes: {', '.join(listed)}.")
