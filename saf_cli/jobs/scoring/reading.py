"""The one pass over a pair of label images, which leaves only counts of pixels."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.annotations.layers import matching_frames
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.read import open_stored
from saf_cli.jobs.label_files import CLEAR, COLOURED, EXCLUDED, Blank, Given, LabelImage, check_holds_ids, invalid_value
from saf_cli.jobs.scoring import Ignore, Overlaps
from saf_cli.jobs.scoring.classes import check_size
from saf_cli.jobs.scoring.objects import Components, Cut, cut_up
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.messages import Remarks
from saf_cli.picture import Box

_BLOCK_PIXELS = 2**18  # each takes about a hundred bytes
_MOST_IN_MEMORY = 2**23  # pixels, whose pieces' numbers otherwise wait on disk

Frames = Sequence[tuple[LabelImage, LabelImage]]


@contextmanager
def open_pair(found: Given, truth: Given, objects: bool, remarks: Remarks) -> Iterator[Frames]:
    """The frames of both, on the grid of `found`. `remarks` gains the readers' warnings."""
    with ExitStack() as stack:
        first = _open(found, stack)

        def images(given: Given, source: Source, blank: Blank = None) -> list[LabelImage]:
            frames = first.frames if source is first else _aligned(given, source, found, first)
            invalid = EXCLUDED if given.picture else invalid_value(source)
            own = [LabelImage(given, frame, invalid, "nodata" if source.nodata == 0 else blank) for frame in frames]
            if given.result and given.result.kind == "objects" and given.result.labels:
                labels = Given.file(given.result.labels)
                beside = images(labels, _open(labels, stack))
                return [replace(image, labels=other) for image, other in zip(own, beside, strict=True)]
            return own

        if truth.path and holds_shapes(Path(truth.path)):
            from saf_cli.jobs.scoring.shapes import outlined  # imports shapely, which is slow to start

            with naming(truth.name):
                second, blank = outlined(Path(truth.path), first, found.result.names if found.result else {}, objects)
        else:
            second, blank = _open(truth, stack), None
        yield list(zip(images(found, first), images(truth, second, blank), strict=True))
        remarks.warn(*first.remarks.warnings, *second.remarks.warnings)


def _open(given: Given, stack: ExitStack) -> Source:
    if picture := given.picture:
        frame = Frame(picture.shape, picture.channels, picture.values.dtype, picture.channels == 3, picture.crop)
        return Source(Path(given.name), [frame])
    with naming(given.name):
        source = stack.enter_context(open_stored(Path(given.name)))
        check_holds_ids(given, source)
    return source


def _aligned(given: Given, source: Source, found: Given, first: Source) -> list[Frame]:
    """Unlike a mask, one plane does not serve every slice or frame."""
    try:
        frames = matching_frames(source, first, "truth")
    except SafError:
        frames = []
    shapes = [frame.shape for frame in frames]
    if shapes != [frame.shape for frame in first.frames] or len(set(map(id, frames))) < len(frames):
        raise SafError(f"{found.name} is {_size(first)} but {given.name} is {_size(source)}; give two of the same size")
    return frames


def _size(source: Source) -> str:
    count, shape = len(source.frames), describe_shape(source.frames[0].shape)
    return f"{count} frames of {shape}" if count > 1 else shape


def _boxes(found: LabelImage, truth: LabelImage) -> list[Box]:
    return blocks(found.frame if found.frame.chunks else truth.frame, _BLOCK_PIXELS)


def count_classes(frames: Frames) -> Overlaps:
    counted: list[Overlaps] = []
    for found, truth in frames:
        for box in _boxes(found, truth):
            counted = [Overlaps.joined([*counted, Overlaps.of(found.read(box), truth.read(box))])]
            check_size(counted[0])
    (overlaps,), (found, truth) = counted, frames[0]
    return Overlaps.summed(_opaque(overlaps.found, found), _opaque(overlaps.truth, truth), overlaps.pixels)


def _opaque(values: np.ndarray, image: LabelImage) -> np.ndarray:
    """Transparent pixels become 0. Beside them black is a paint like any other, and an id of 0 stays itself."""
    clear = values == CLEAR
    if not (clear.any() and (values == 0).any()):
        return np.where(clear, 0, values)
    if image.frame.channels == 1:
        return np.where(clear, EXCLUDED, values)
    return np.where(clear, 0, np.where(values == 0, COLOURED, values))


def count_objects(frames: Frames, ignore: Ignore) -> Cut:
    sides: tuple[list[Components], list[Components]] = [], []
    counted = []
    for pair in frames:
        boxes, numbers = _boxes(*pair), []
        with ExitStack() as stack:
            for image, pieces, unscored in zip(pair, sides, (None, ignore), strict=True):
                values, labels = partial(image.read_ids, ignore=unscored), image.labels.read if image.labels else None
                own, read = cut_up(values, labels, boxes, _room(image.frame.shape, stack), pieces)
                pieces.append(own)
                numbers.append(read)
            counted += [Overlaps.of(numbers[0](box), numbers[1](box)) for box in boxes]
    return Cut(Overlaps.joined(counted), *map(Components.joined, sides))


def _room(shape: tuple[int, ...], stack: ExitStack) -> Any:
    if math.prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.uint32)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="saf-"))
    return ScratchArray(Path(folder, "pieces"), shape, np.dtype(np.uint32))
