"""The strokes of all inputs, read once before anything is learned."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.annotations.layers import Layer
from saf_cli.io.images.frames import slice_of
from saf_cli.io.images.source import Frame
from saf_cli.io.listing import is_folder, located
from saf_cli.io.read import open_layers
from saf_cli.jobs.guided.pairing import drawings_in, pair_up
from saf_cli.jobs.inputs import Input
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene, open_scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.legend import Legend, hex_code
from saf_cli.notices import warn
from saf_cli.picture import Box, Strokes
from saf_cli.scribbles.classes import find_classes, options_for
from saf_cli.scribbles.marks import Drawing, Marks, as_rgba, find_marks


def with_strokes(inputs: Sequence[Input], request: Request) -> tuple[list[Input], Request]:
    """The inputs less the drawings among them, and the request with their strokes and classes."""
    path = request.reading.scribbles
    assert path
    with naming(f"scribbles {path}"), decoding():
        pairs = _pairs(located(path), [located(item.path) for item in inputs], request)
    marks = {image: _read_input(image, drawings, request) for image, drawings in pairs.items()}
    with naming(f"scribbles {path}"):
        legend, strokes = find_classes([frame for frames in marks.values() for frame in frames])
    options, found = options_for(request.options, legend, request.given_c), iter(strokes)
    legend = replace(legend, merge=request.legend.merge).named(request.legend.names, options.c)
    _announce(legend, strokes, options.c)
    by_input = {image: tuple(next(found) for _ in frames) for image, frames in marks.items()}
    drawn = {drawing for drawings in pairs.values() for drawing in drawings}
    others = [item for item in inputs if located(item.path) not in drawn]
    return others, replace(request, options=options, legend=legend, strokes=by_input)


def _pairs(path: Path, images: list[Path], request: Request) -> dict[Path, dict[Path, Path]]:
    """For each input that has strokes: its drawings, each with the input or the slice that it was drawn on."""
    if len(images) == 1 and not is_folder(path):
        slice_ = pair_up([path], request.reading.slices_of(images[0]) or ())
        return {images[0]: slice_ or {path: images[0]}}
    drawings = drawings_in(path, request.recursive) if is_folder(path) else [path]
    masks = set(request.reading.masks.values())
    drawings = [drawing for drawing in drawings if drawing not in masks]
    owners = {part: image for image in images for part in (image, *(request.reading.slices_of(image) or ()))}
    pairs: dict[Path, dict[Path, Path]] = {}
    for drawing, part in (paired := pair_up(drawings, owners)).items():
        pairs.setdefault(owners[part], {})[drawing] = part
    if not pairs and len(images) == 1 and request.reading.slices_of(images[0]):
        return {images[0]: {path: images[0]}}  # a folder with a slice for each of the volume's
    if not pairs:
        raise SafError("no file of strokes is named like an input; give each its image's name, as in strokes/a.png")
    if strays := [drawing.name for drawing in drawings if drawing not in paired and drawing not in owners]:
        warn(f"{len(strays)} file(s) of strokes are named like no input, and are not used: {', '.join(strays[:3])}")
    return pairs


def _read_input(image: Path, drawings: dict[Path, Path], request: Request) -> list[Marks]:
    """The marks on each of the input's frames."""
    with naming(image.name), open_scene(image, request.reading) as scene:
        if image in drawings.values():
            return _read_drawing(next(iter(drawings)), scene)
        if not (order := [located(file) for file in scene.source.slice_files]):
            raise SafError("its slices cannot be drawn on one by one; give the strokes as one volume")
        parts = []
        for drawing, file in drawings.items():
            z = order.index(located(file))
            masks = [replace(mask, shape=mask.shape[1:], frame=_plane(mask, z)) for mask in scene.masks]
            source = replace(scene.source, frames=[slice_of(scene.frames[0], z)])
            (marks,) = _read_drawing(drawing, Scene(source, masks))
            parts.append(replace(marks, places=np.insert(marks.places, 0, z, axis=1)))
        return [Marks.joined(parts)]


def _plane(layer: Layer, z: int) -> Frame:
    return slice_of(layer.frame, z) if len(layer.frame.shape) == 3 else layer.frame


def _read_drawing(path: Path, scene: Scene) -> list[Marks]:
    with replace(scene.source, resources=ExitStack()) as source:  # frees the drawing's pixels when it is read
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
    logging.getLogger("saf_cli").info("Strokes of %d classes: %s.", count, ", ".join(listed))
