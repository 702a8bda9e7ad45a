"""The pictures that are drawn for one labelled input. They show the plane of its `Preview`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.layouts import channel_numbers
from saf_cli.io.images.axes import cut
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.source import Frame
from saf_cli.jobs.results.measurements import Labelling, Measured
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.context import read_overview
from saf_cli.jobs.tiling.passes import Mapper, block_size, map_boxes
from saf_cli.jobs.tiling.prediction import Mosaic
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


class Pictures:
    def __init__(self, scene: Scene, labelling: Labelling, picked: tuple[int, ...]) -> None:
        frame, display = scene.frames[0], scene_display(scene, picked)
        self._dtype, self._display, self._gather = frame.dtype, display, Preview(frame).gather
        self._key = Key.of(labelling.legend, labelling.counts[1:])
        self._mapper = partial(map_boxes, scene)
        self._image = self._gather(lambda box: display(frame.read(box).values), self._mapper)
        self._drawn = self._gather(scene.overlays[0].covers) if 0 in scene.overlays else None
        self._length_unit = frame.geometry.length_unit
        self._labels = self._gather(labelling.labels[0].__getitem__, self._mapper)

    def drawings(self, measured: Sequence[Measured]) -> dict[str, Callable[[], np.ndarray]]:
        """What draws each kind of picture."""
        objects = next((one for one in measured if one.kind == "object"), None)
        drawings: dict[str, Callable[[], np.ndarray]] = {"overlay": partial(self._overlay, objects)}
        if objects:
            drawings["sizes"] = partial(size_chart, objects.populations, self._key, self._length_unit)
        if objects and objects.cells:
            drawings["cells-overlay"] = partial(self._parts, objects.cells[0])
        return drawings | {f"{one.kind}s-overlay": partial(self._parts, one.ids[0]) for one in measured}

    def of_model(self, model: Model, mosaic: Mosaic) -> dict[str, Callable[[], np.ndarray]]:
        drawings: dict[str, Callable[[], np.ndarray]] = {"palette": partial(self._palette, model)}
        if model.options.features == "patches":
            drawings["difference"] = partial(self._difference, mosaic)
        return drawings

    def _palette(self, model: Model) -> np.ndarray:
        prototypes = model.prototypes_as(self._dtype)
        shown = self._display(prototypes)
        if shown.ndim > 2:
            return palette_sheet(list(shown), self._key)
        by_look = model.plan.extractors  # such classes may all have one mean colour
        swatches = typical_pieces(self._image, self._labels, shown) if by_look else list(shown[:, None, None])
        return palette_sheet(swatches, self._key, prototypes)

    def _overlay(self, objects: Measured | None) -> np.ndarray:
        ids = self._gather(objects.ids[0].__getitem__) if objects else None
        return overlay(self._image, self._labels, self._key, ids, self._drawn)

    def _parts(self, ids: LookedUp) -> np.ndarray:
        return parts_overlay(self._image, self._gather(ids.__getitem__), self._labels > 0)

    def _difference(self, mosaic: Mosaic) -> np.ndarray:
        display, values = self._display, mosaic.reconstruction[0]
        rebuilt = self._gather(lambda box: display(values[box]), self._mapper)
        return difference(self._image, rebuilt, self._labels > 0)
