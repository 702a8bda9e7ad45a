"""The one plane of an input that its overlay shows, thinned out if it is large."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.channels import channel_numbers
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import block_size, cut
from saf_cli.jobs.tiling.light import read_overview
from saf_cli.jobs.tiling.passes import Mapper
from saf_cli.picture import Box
from saf_cli.render.colours import Display, display_steps

_MOST_PIXELS = 2_500_000


@dataclass(frozen=True)
class Preview:
    """Every `step`-th pixel of an image, or of the middle slice of a volume."""

    frame: Frame

    @property
    def step(self) -> int:
        return math.ceil(math.sqrt(math.prod(self.frame.shape[-2:]) / _MOST_PIXELS))

    @property
    def depth(self) -> int | None:
        return self.frame.shape[0] // 2 if len(self.frame.shape) == 3 else None

    def gather(self, read: Callable[[Box], np.ndarray], mapper: Mapper = map) -> np.ndarray:
        """The plane, from what `read` gives for small boxes of the frame."""
        step, shape = self.step, self.frame.shape[-2:]
        depth = () if self.depth is None else (slice(self.depth, self.depth + 1),)
        size = block_size(self.frame, (*[1] * len(depth), step, step))[-2:]

        def thinned(box: Box) -> tuple[int, np.ndarray]:
            block = read((*depth, *(slice(part.start, part.stop, step) for part in box)))
            return box[0].start, np.array(block[0] if depth else block)

        bands: dict[int, list[np.ndarray]] = {}
        for top, block in mapper(thinned, cut(shape, size)):
            bands.setdefault(top, []).append(block)
        return np.concatenate([np.concatenate(band, axis=1) for band in bands.values()])


def displayed_channels(scene: Scene, given: Sequence[int | str]) -> tuple[int, ...]:
    """The channels of --display, from 0 and in its order."""
    layout = scene.layout
    try:
        return tuple(channel_numbers([channel], layout.count, layout.names)[0] - 1 for channel in given)
    except SafError as error:
        raise SafError(str(error).replace("give --channels", "give --display")) from None


def scene_display(scene: Scene, picked: tuple[int, ...] = ()) -> Display:
    """How all pictures of this scene show its values. `picked` are the channels to show, from 0."""
    frame = scene.frames[0]
    if frame.dtype == np.uint8 and frame.channels <= 3:  # spares a pass over the pixels
        return Display(0, 255, picked)
    return Display.of(read_overview(scene, 0, display_steps(frame.shape)), frame.colour, picked)
