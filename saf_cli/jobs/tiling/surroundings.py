"""What a network sees around a crop or a tile: all of its windows that touch the box, in bounded memory."""

import itertools

import numpy as np

from saf_cli.features.network import Axis, block_for, block_means, choose_cell
from saf_cli.jobs.scene import Scene
from saf_cli.picture import Box, Picture, Surroundings

_STRIP_VALUES = 2**22  # that are read at once


def cell_to_learn(scene: Scene, index: int) -> float:
    """The cell that suits a whole frame and its strokes."""
    strokes = scene.strokes[index] if scene.strokes else None
    return choose_cell(scene.frames[index].shape, *(strokes.places, strokes.classes) if strokes else ())


def read_surroundings(scene: Scene, index: int, box: Box, cell: float) -> Surroundings:
    frame, block, spans = scene.frames[index], block_for(cell), []
    for length, part in zip(frame.shape[-2:], box[-2:], strict=True):
        windows = (axis := Axis(length, cell)).windows(axis.cells(part.start, part.stop))
        spans.append(axis.blocks(range(windows[0].start, windows[-1].stop), block))
    region = (*(range(part.start, part.stop) for part in box[:-2]), *spans)
    # Where one window holds the image, all its crops and tiles ask for the same region.
    if (picture := scene.last_region.get((index, block, region))) is None:
        picture = _read_blocks(scene, index, region, block)
        scene.last_region.clear()
        scene.last_region[index, block, region] = picture
    corner, origin = tuple(span.start for span in spans), tuple(part.start for part in box[-2:])
    return Surroundings(picture, block, corner, frame.shape[-2:], origin, cell)


def _read_blocks(scene: Scene, index: int, region: tuple[range, ...], block: int) -> Picture:
    frame, shape = scene.frames[index], tuple(map(len, region))
    sides = (1,) * (len(shape) - 2) + (block, block)
    values, valid = np.empty((*shape, frame.channels), frame.dtype), np.empty(shape, bool)
    lines = max(_STRIP_VALUES // (shape[-1] * block**2 * frame.channels), 1)
    for *depth, top in itertools.product(*map(range, shape[:-2]), range(0, shape[-2], lines)):
        part = (*(slice(z, z + 1) for z in depth), slice(top, min(top + lines, shape[-2])), slice(0, shape[-1]))
        spans = zip(part, region, sides, frame.shape, strict=True)
        box = tuple(
            slice((at.start + one.start) * side, min((at.start + one.stop) * side, end)) for one, at, side, end in spans
        )
        means = block_means(scene.read(index, box), block)
        values[part], valid[part] = means.values, means.mask
    return Picture(values, valid)
