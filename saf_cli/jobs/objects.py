"""The objects of each frame of a labelled input."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.legend import Legend
from saf_cli.measure.naming import labels_named
from saf_cli.models.contract import Model
from saf_cli.options import MOST_CLASSES
from saf_cli.picture import Box

if TYPE_CHECKING:
    from saf_cli.measure.objects import Objects

_BLOCK_PIXELS = 2**18  # at once; each takes about a hundred bytes
_ID = np.dtype(np.uint32)
_HELD_SHARE = 0.2  # of the memory


@dataclass(frozen=True)
class ObjectChoices:
    """--objects-of as it was typed, the `legend` that was asked for, --min-size, --split and --diagonal; and the bytes
    to work in."""

    of: str | None
    legend: Legend
    min_size: int = 1
    split: bool = False
    diagonal: bool = False
    memory: int | None = None


def objects_of_frames(
    scene: Scene, model: Model, mosaic: Mosaic, scratch: Path | None, choices: ObjectChoices
) -> list["Objects"]:
    """With a `scratch` folder the ids may wait on disk. What the user should know goes into the source's remarks."""
    from saf_cli.measure.objects import Labelled, find_objects  # these import SciPy, which is slow to start
    from saf_cli.measure.picked import found_in

    of, count = _wanted_labels(choices, scene, model), len(model.prototypes)
    find = partial(find_objects, count=count, min_size=choices.min_size, split=choices.split, diagonal=choices.diagonal)
    channels = channel_indices(model.file_options.channels, scene.source.channels) if choices.split else None
    # The tiles of --split overlap, and are read and written faster in memory than line by line on disk.
    held = scene.pixels * (_ID.itemsize + scene.pixel_bytes)
    holding = bool(scratch and choices.split and choices.memory and held < _HELD_SHARE * choices.memory)
    memory, found = choices.memory and choices.memory - holding * held, []
    folder = None if holding else scratch
    for index, (frame, labels) in enumerate(zip(scene.frames, mosaic.labels, strict=True)):
        shape, sizes = frame.shape, frame.pixel_size and frame.pixel_size.sizes
        values = _held_values(frame).__getitem__ if holding else partial(_values, frame)
        strokes = scene.strokes[index] if scene.strokes else None
        image = Labelled(shape, blocks(frame, _BLOCK_PIXELS), labels.__getitem__, values, sizes, strokes, memory)
        ids = ScratchArray(folder / f"objects-{index}", shape, _ID) if folder else np.empty(shape, _ID)
        found.append(found_in(channels, image, partial(find, ids=ids, of=of)))
    scene.source.notes += _notes(found, model, choices)
    scene.doubts.extend(objects.doubt for objects in found if objects.doubt)
    return found


def _wanted_labels(choices: ObjectChoices, scene: Scene, model: Model) -> tuple[int, ...] | None:
    """An image may yield fewer labels than were asked for. The missing ones have no objects."""
    if choices.of is None:
        return None
    count = len(model.prototypes)
    asked = count if model.legend else max(count, model.options.c, MOST_CLASSES * bool(model.runner_up))
    labels = labels_named(choices.of, model.legend or choices.legend, asked)
    if len(labels) == asked:
        return labels[:count]
    if count == 1:  # a blank field is all ground, whichever label that would have had
        return ()
    if missing := [str(label) for label in labels if label > count]:
        scene.doubts.append(f"it has only {count} labels, so no objects of label {', '.join(missing)}")
    return tuple(label for label in labels if label <= count)


def _values(frame: Frame, box: Box) -> np.ndarray:
    return frame.read(box).values


def _held_values(frame: Frame) -> np.ndarray:
    values = np.empty((*frame.shape, frame.channels), frame.dtype)
    for box in blocks(frame):
        values[box] = _values(frame, box)
    return values


def _notes(found: Sequence["Objects"], model: Model, choices: ObjectChoices) -> list[str]:
    notes = []
    if dropped := sum(objects.dropped for objects in found):
        notes.append(f"dropped {dropped:,} object{'s' * (dropped != 1)} below {choices.min_size:,} pixels")
    if specks := sum(objects.passed_over for objects in found):
        notes.append(f"--split left out {specks:,} small piece(s) that look like noise; without --split they count")
    if grounds := ", ".join(dict.fromkeys(str(model.ids[one.ground]) for one in found if one.ground)):
        notes.append(f"label {grounds} is taken for the ground, and has no objects; --objects-of chooses otherwise")
    return notes
