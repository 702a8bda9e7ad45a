"""Excluding what is drawn over an input, before anything else reads its pixels."""

from functools import partial

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.overlays import few_channels
from saf_cli.features.overlays.places import locate_overlays
from saf_cli.io.images.axes import box_shape
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import block_size, cut
from saf_cli.jobs.tiling.passes import map_boxes
from saf_cli.options import Options
from saf_cli.picture import Box, Picture


def exclude_overlays(scene: Scene, options: Options) -> None:
    """From now on `scene.read` leaves them out, if the options say so."""
    if not options.excludes_overlays:
        return
    channels = channel_indices(scene.resolve_channels(options).channels, scene.source.channels)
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
