"""The light over a whole frame, for the crops and tiles that see only a part of it."""

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.illumination import estimate_illumination, overview_steps
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import block_size, cut
from saf_cli.options import Options
from saf_cli.picture import Illumination, Picture


def frame_illumination(scene: Scene, index: int, options: Options) -> Illumination:
    """What `with_illumination` gives for the whole frame, in bounded memory. The scene remembers it."""
    if index not in scene.illuminations:
        frame = scene.frames[index]
        steps = overview_steps(frame.shape)
        shape = [-(-length // step) for length, step in zip(frame.shape, steps, strict=True)]
        values, valid = np.empty((*shape, frame.channels), frame.dtype), np.empty(shape, bool)
        for box in cut(frame.shape, block_size(frame, (1,) * len(steps))):
            spans = [slice(-(-part.start // n), -(-part.stop // n)) for part, n in zip(box, steps, strict=True)]
            if all(span.start < span.stop for span in spans):
                thinned = (slice(span.start * n, part.stop, n) for span, part, n in zip(spans, box, steps, strict=True))
                block = scene.read(index, tuple(thinned))
                values[*spans], valid[*spans] = block.values, block.mask
        channels = channel_indices(options.channels, frame.channels)
        scene.illuminations[index] = estimate_illumination(Picture(values, valid), frame.shape, channels)
    return scene.illuminations[index]
