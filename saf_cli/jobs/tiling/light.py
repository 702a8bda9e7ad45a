"""An overview of a whole frame and its light, for the crops and tiles that see only a part of it."""

from collections.abc import Sequence

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.illumination import estimate_illumination, light_steps
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.jobs.tiling.passes import map_boxes
from saf_cli.options import Options
from saf_cli.picture import Box, Illumination, Picture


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
