"""One pass over a pair of label images, which leaves only counts of pixels."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.io.images.scratch import ScratchArray
from saf_cli.jobs.scoring.reading import LabelImage
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.measure.scoring.classes import check_size
from saf_cli.measure.scoring.objects import Cut
from saf_cli.measure.scoring.overlaps import Overlaps
from saf_cli.measure.scoring.pieces import Pieces, cut_up
from saf_cli.measure.scoring.values import CLEAR, COLOURED, EXCLUDED, Ignore
from saf_cli.picture import Box

Frames = Sequence[tuple[LabelImage, LabelImage]]

_BLOCK_PIXELS = 2**18  # each takes about a hundred bytes
_MOST_IN_MEMORY = 2**23  # pixels, whose pieces' numbers otherwise wait on disk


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
    sides: tuple[list[Pieces], list[Pieces]] = [], []
    counted = []
    for pair in frames:
        boxes, numbers = _boxes(*pair), []
        with ExitStack() as stack:
            for image, pieces, unscored in zip(pair, sides, (None, ignore), strict=True):
                values, labels = partial(_values, image, unscored), image.labels.read if image.labels else None
                own, read = cut_up(values, labels, boxes, _room(image.frame.shape, stack), pieces)
                pieces.append(own)
                numbers.append(read)
            counted += [Overlaps.of(numbers[0](box), numbers[1](box)) for box in boxes]
    return Cut(Overlaps.joined(counted), *map(Pieces.joined, sides))


def _values(image: LabelImage, ignore: Ignore, box: Box) -> np.ndarray:
    values = image.read(box)
    values[values == CLEAR] = 0
    if isinstance(ignore, int):
        values[values == ignore] = EXCLUDED
    return values


def _room(shape: tuple[int, ...], stack: ExitStack) -> Any:
    if math.prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.uint32)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="saf-"))
    return ScratchArray(Path(folder, "pieces"), shape, np.dtype(np.uint32))
