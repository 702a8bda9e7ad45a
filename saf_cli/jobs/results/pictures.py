"""The pictures that are drawn for one labelled input. They show the plane of its `Preview`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from saf_cli.jobs.results.measurements import Measured
from saf_cli.jobs.results.preview import Preview, scene_display
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import map_boxes
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.models.contract import Model
from saf_cli.render.overlay import difference, overlay, parts_overlay
from saf_cli.render.sheets import palette_sheet, typical_pieces
from saf_cli.render.size_chart import size_chart
from saf_cli.render.text import Key


class Pictures:
    def __init__(self, scene: Scene, model: Model, mosaic: Mosaic, picked: tuple[int, ...]) -> None:
        frame, display = scene.frames[0], scene_display(scene, picked)
        self._model, self._mosaic, self._display, self._gather = model, mosaic, display, Preview(frame).gather
        self._prototypes, self._key = model.prototypes_as(frame.dtype), Key.of(model.legend, mosaic.counts[1:])
        self._mapper = partial(map_boxes, scene)
        self._image = self._gather(lambda box: display(frame.read(box).values), self._mapper)
        self._drawn = self._gather(scene.overlays[0].covers) if 0 in scene.overlays else None
        self._length_unit = frame.geometry.length_unit
        self._labels = self._gather(mosaic.labels[0].__getitem__, self._mapper)

    def drawings(self, measured: Sequence[Measured]) -> dict[str, Callable[[], np.ndarray]]:
        """What draws each kind of picture."""
        drawings: dict[str, Callable[[], np.ndarray]] = {"palette": self._palette}
        objects = next((one for one in measured if one.kind == "object"), None)
        drawings["overlay"] = partial(self._overlay, objects)
        if objects:
            drawings["sizes"] = partial(size_chart, objects.populations, self._key, self._length_unit)
        if self._model.options.features == "patches":
            drawings["difference"] = self._difference
        return drawings | {f"{one.kind}s-overlay": partial(self._parts, one) for one in measured}

    def _palette(self) -> np.ndarray:
        model, shown = self._model, self._display(self._prototypes)
        if shown.ndim > 2:
            return palette_sheet(list(shown), self._key)
        by_look = model.plan.extractors  # such classes may all have one mean colour
        swatches = typical_pieces(self._image, self._labels, shown) if by_look else list(shown[:, None, None])
        return palette_sheet(swatches, self._key, self._prototypes)

    def _overlay(self, objects: Measured | None) -> np.ndarray:
        ids = self._gather(objects.ids[0].__getitem__) if objects else None
        return overlay(self._image, self._labels, self._key, ids, self._drawn)

    def _parts(self, measured: Measured) -> np.ndarray:
        return parts_overlay(self._image, self._gather(measured.ids[0].__getitem__), self._labels > 0)

    def _difference(self) -> np.ndarray:
        display, values = self._display, self._mosaic.reconstruction[0]
        rebuilt = self._gather(lambda box: display(values[box]), self._mapper)
        return difference(self._image, rebuilt, self._labels > 0)
