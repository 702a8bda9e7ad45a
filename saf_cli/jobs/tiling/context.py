"""What a crop or a tile needs to know of its whole frame, in bounded memory: overlays, light and surroundings."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from saf_cli.features.illumination import estimate_illumination, light_steps
from saf_cli.features.layouts import channel_indices
from saf_cli.features.network import Axis, block_for, block_means, choose_cell
from saf_cli.features.overlays import few_channels
from saf_cli.features.overlays.places import locate_overlays
from saf_cli.io.images.axes import box_shape, cut
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import block_size, blocks, map_boxes
from saf_cli.options import Options
from saf_cli.picture import Box, Illumination, Picture, Surroundings

_STRIP_VALUES = 2**22  # that are read at once


def exclude_overlays(scene: Scene, options: Options) -> None:
    """From now on `scene.read` leaves them out, if the options say so."""
    if not options.excludes_overlays:
        return
    channels = channel_indices(scene.layout.resolve(options).channels, scene.source.channels)
    for index, frame in enumerate(scene.frames):
        if found := locate_overlays(frame.shape, partial(_read, scene, index, channels)):
            scene.overlays[index] = found


def _read(scene: Scene, index: int, channels: tuple[int, ...] | None, box: Box) -> Picture:
    """Block by block, since a box with steps is decoded whole."""
    steps = [part.step or 1 for part in box]
    shape = [-(-length // step) for length, step in zip(box_shape(box), steps, strict=True)]
    size = [side // step for side, step in zip(block_size(scene.frames[index], steps), steps, strict=True)]

    def read(cells: Box) -> Picture:
        axes = zip(box, cells, steps, strict=True)
        own = tuple(slice(at.start + part.start * n, at.start + (part.stop - 1) * n + 1, n) for at, part, n in axes)
        return few_channels(scene.read(index, own), channels)

    blocks = list(cut(shape, size))
    if len(blocks) == 1:
        return read(blocks[0])
    values, valid = None, np.empty(shape, bool)
    for cells, block in zip(blocks, map_boxes(scene, read, blocks), strict=True):
        values = np.empty((*shape, block.channels), block.values.dtype) if values is None else values
        values[cells], valid[cells] = block.values, block.mask
    assert values is not None
    return Picture(values, valid)


def read_overview(scene: Scene, index: int, steps: Sequence[int]) -> Picture:
    """Every `steps`-th pixel of a frame, in bounded memory."""
    frame = scene.frames[index]
    shape = [-(-length // step) for length, step in zip(frame.shape, steps, strict=True)]
    values, valid = np.empty((*shape, frame.channels), frame.dtype), np.empty(shape, bool)

    def read(spans: Box) -> tuple[Box, Picture]:
        thinned = (slice(span.start * n, (span.stop - 1) * n + 1, n) for span, n in zip(spans, steps, strict=True))
        return spans, scene.read(index, tuple(thinned))

    def spans_of(box: Box) -> Box:
        return tuple(slice(-(-part.start // n), -(-part.stop // n)) for part, n in zip(box, steps, strict=True))

    occupied = (spans for spans in map(spans_of, blocks(frame)) if all(span.start < span.stop for span in spans))
    for spans, block in map_boxes(scene, read, occupied):
        values[spans], valid[spans] = block.values, block.mask
    return Picture(values, valid, frame.spacing)


def frame_illumination(scene: Scene, index: int, options: Options) -> Illumination:
    """What `with_illumination` gives for the whole frame. The scene remembers it."""
    if index not in scene.illuminations:
        frame = scene.frames[index]
        overview = read_overview(scene, index, light_steps(frame.shape))
        channels = channel_indices(options.channels, frame.channels)
        scene.illuminations[index] = estimate_illumination(overview, frame.shape, channels)
    return scene.illuminations[index]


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
