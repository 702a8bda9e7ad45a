"""The pictures that are drawn for one labelled input. They show the plane of its `Preview`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.layouts import channel_numbers
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.source import Frame
from saf_cli.jobs.results.measurements import LabelMaps, Measured
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.context import read_overview
from saf_cli.jobs.tiling.passes import Mapper, map_boxes, thinned
from saf_cli.models.contract import Model
from saf_cli.picture import Box
from saf_cli.render.colours import Display, display_steps
from saf_cli.render.overlay import difference, overlay, parts_overlay
from saf_cli.render.sheets import palette_sheet, typical_pieces
from saf_cli.render.size_chart import size_chart
from saf_cli.render.text import Key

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
        depth = () if self.depth is None else (slice(self.depth, self.depth + 1),)
        (plane,) = thinned(self.frame, (*depth, *[slice(None, None, self.step)] * 2), lambda box: [read(box)], mapper)
        return plane[0] if depth else plane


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


def drawings(
    scene: Scene, display: Display, labelling: LabelMaps, measured: list[Measured], model: Model | None, rebuilt: Any
) -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    """Each kind of picture, and what draws it. `rebuilt` is the `model`'s first frame of the reconstruction."""
    frame, mapper = scene.frames[0], partial(map_boxes, scene)
    key, gather = Key.of(labelling.legend, labelling.counts[1:]), Preview(frame).gather
    image = gather(lambda box: display(frame.read(box).values), mapper)
    labels = gather(labelling.labels[0].__getitem__, mapper)
    left_out = gather(scene.overlays[0].covers) if 0 in scene.overlays else None
    objects = next((one for one in measured if one.kind == "object"), None)

    def palette(model: Model) -> np.ndarray:
        prototypes = model.prototypes_as(frame.dtype)
        shown = display(prototypes)
        if shown.ndim > 2:
            return palette_sheet(list(shown), key)
        by_look = model.plan.extractors  # such classes may all have one mean colour
        swatches = typical_pieces(image, labels, shown) if by_look else list(shown[:, None, None])
        return palette_sheet(swatches, key, prototypes)

    def outlined() -> np.ndarray:
        return overlay(image, labels, key, gather(objects.ids[0].__getitem__) if objects else None, left_out)

    def parts(ids: LookedUp) -> np.ndarray:
        return parts_overlay(image, gather(ids.__getitem__), labels > 0)

    if model:
        yield "palette", partial(palette, model)
    if model and model.options.features == "patches":
        yield "difference", lambda: difference(image, gather(lambda box: display(rebuilt[box]), mapper), labels > 0)
    yield "overlay", outlined
    if objects:
        yield "sizes", partial(size_chart, objects.populations, key, frame.geometry.length_unit)
    if objects and objects.cells:
        yield "cells-overlay", partial(parts, objects.cells[0])
    for one in measured:
        yield f"{one.kind}s-overlay", partial(parts, one.ids[0])
