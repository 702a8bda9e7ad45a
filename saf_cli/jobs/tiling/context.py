"""What a crop or a tile needs to know of its whole frame, in bounded memory: overlays, light and surroundings."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from saf_cli.features.illumination import estimate_illumination, light_steps
from saf_cli.features.layouts import channel_indices
from saf_cli.features.network import Axis, block_for, block_means, choose_cell
from saf_cli.features.overlays import few_channels
from saf_cli.features.overlays.places import locate_overlays
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import map_boxes, thinned
from saf_cli.options import Options
from saf_cli.picture import Box, Illumination, Picture, Surroundings

_STRIP_VALUES = 2**22  # that are read at once


def exclude_overlays(scene: Scene, options: Options) -> None:
    """From now on `scene.read` leaves them out, if the options say so."""
    if not options.excludes_overlays:
        return
    few = partial(few_channels, channels=channel_indices(scene.layout.resolve(options).channels, scene.source.channels))
    for index, frame in enumerate(scene.frames):
        if found := locate_overlays(frame.shape, partial(_read_thinned, scene, index, convert=few)):
            scene.overlays[index] = found


def _read_thinned(scene: Scene, index: int, box: Box, convert: Callable[[Picture], Picture] | None = None) -> Picture:
    def read(part: Box) -> tuple[np.ndarray, np.ndarray]:
        picture = convert(scene.read(index, part)) if convert else scene.read(index, part)
        return picture.values, picture.mask

    values, valid = thinned(scene.frames[index], box, read, partial(map_boxes, scene))
    return Picture(values, None if valid.all() else valid, scene.frames[index].spacing)


def read_overview(scene: Scene, index: int, steps: Sequence[int]) -> Picture:
    """Every `steps`-th pixel of a frame, in bounded memory."""
    return _read_thinned(scene, index, tuple(slice(None, None, step) for step in steps))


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
