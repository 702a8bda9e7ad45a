"""What `saf sweep` and `saf suggest` show of an input, and its labels under any options."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.images.axes import box_shape, describe_shape
from saf_cli.jobs.learning import fit_scene
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.pictures import scene_display
from saf_cli.jobs.scene import Scene, without_bands
from saf_cli.jobs.tiling.context import exclude_overlays, frame_illumination
from saf_cli.jobs.tiling.prediction import examine_scene
from saf_cli.jobs.tiling.tiles import Tile
from saf_cli.messages import note
from saf_cli.models.contract import Model
from saf_cli.models.pixels.refitting import Refitter, Run
from saf_cli.options import Options
from saf_cli.picture import NOTHING_VALID, Box

_MOST_CENTRE_PIXELS = 2**21


class View:
    """The first frame, or its centre if it is large: scaling it down would change what neigh means.

    The classes are learned from all of the scene, as `saf segment` learns them. `request.options` are those that need
    the most memory. Of a volume, `image` is the middle one of the slices that are not wholly excluded.
    """

    def __init__(self, path: Path, scene: Scene, request: Request) -> None:
        self.path, self.scene, self._request = path, scene, request.with_classes(layout=scene.layout)
        exclude_overlays(scene, request.options)
        shape, budget = scene.frames[0].shape, request.budget(scene)
        room = scene.pixels if budget.whole else min(budget.work // request.cost(scene).bytes, _MOST_CENTRE_PIXELS)
        self._cropped = room < math.prod(shape)
        self._context, self._box = _centre(shape, room), _centre(shape, room // 2 if self._cropped else room)
        picture, self.display = scene.read(0, self._box), scene_display(scene)
        if self._cropped:
            note(f"{path}: showing its central {describe_shape(box_shape(self._box))}")
        if not picture.mask.any():
            remedy = "its centre, which is all that is shown, is excluded; raise --max-memory or crop the image"
            raise SafError(remedy if self._cropped else NOTHING_VALID)
        slices = np.flatnonzero(picture.mask.any(axis=(-2, -1)))
        self.depth = int(slices[len(slices) // 2]) if scene.ndim == 3 else None
        self.plane = slice(None) if self.depth is None else self.depth
        self.image, self.valid = self.display(picture.values[self.plane]), picture.mask[self.plane]
        self._refit = Refitter(picture) if len(scene.frames) == 1 and budget.whole else None

    def summary(self) -> dict[str, Any]:
        crop = [[part.start, part.stop] for part in self._box] if self._cropped else None
        return {"shape": list(self.scene.frames[0].shape), "crop": crop, "slice": self.depth}

    def run(self, options: Options, progress: Progress | None) -> Run:
        source, options = self.scene.source, self.scene.resolve_channels(options)
        if self._refit:
            return self._refit(without_bands(options, source.dead_bands, source.channels), progress)
        return self.label(self.learn(options, progress))

    def learn(self, options: Options, progress: Progress | None, counts: bool = False) -> Model:
        request = self._request.with_classes(options=self.scene.resolve_channels(options), counts=counts)
        scene = replace(self.scene, probes={})  # they depend on the options
        return fit_scene(scene, request, request.budget(scene), part_of(progress, 0, 1))[0]

    def label(self, model: Model) -> Run:
        scene = replace(first_frame(self.scene), probes={})
        (finding,) = examine_scene(scene, model)
        context = self._context
        light = frame_illumination(scene, 0, model.file_options).within(context) if model.flattens else None
        cell = model.embedding.cell * finding.zoom if model.embedding else None
        adaptation = finding.adaptation and finding.adaptation.within(context)
        tile = Tile(0, self._box, context, light, adaptation=adaptation, cell=cell)
        return model, tile.predict(model, tile.read(scene))


def first_frame(scene: Scene) -> Scene:
    return replace(scene, source=replace(scene.source, frames=scene.frames[:1]), masks=scene.masks[:1])


def _centre(shape: tuple[int, ...], pixels: int) -> Box:
    """The central box of at most that many pixels that is as near to a square or cube as the shape allows."""
    sides = list(shape)
    if math.prod(shape) > pixels:
        for done, axis in enumerate(np.argsort(shape).tolist()):
            sides[axis] = min(shape[axis], max(int(pixels ** (1 / (len(shape) - done))), 1))
            pixels //= sides[axis]
    return tuple(slice((full - side) // 2, (full + side) // 2) for full, side in zip(shape, sides, strict=True))
