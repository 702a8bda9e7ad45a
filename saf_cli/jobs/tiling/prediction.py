"""Label an input with a model, tile by tile. An input that fits has one tile for each frame."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import parallel_stream, thread_count
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import Stop, least_settled
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import Tile, overhead, tile_counts, tile_size, tiles
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.light import frame_illumination
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.findings import Finding
from saf_cli.models.goodness import Residuals
from saf_cli.models.prototypes import colour_table, label_type
from saf_cli.models.quality import SquaredError
from saf_cli.picture import Box

_NOTABLE_OVERHEAD = 4
_MOST_HELD_BYTES = 2**26  # of results; larger ones wait on disk

Shape = tuple[int, ...]
Mapper = Callable[[Model, Scene, Iterable[Tile]], Iterator[tuple[Tile, Prediction]]]
"""Labels tiles elsewhere, and yields them in any order."""


@dataclass
class Mosaic:
    """The tiles' predictions, joined: an array for each frame, and totals.

    `confidence` is in 8 bits, or empty. `frame_counts` has a row for each frame, which starts with label 0.
    """

    labels: list[Any]
    reconstruction: list[Any]
    confidence: list[Any]
    frame_counts: np.ndarray
    tiles: int = 0
    steps: int = 0
    stop: Stop = "converged"
    error: SquaredError | None = None
    frame_residuals: defaultdict[int, Residuals] = field(default_factory=lambda: defaultdict(Residuals))

    @classmethod
    def empty(cls, scene: Scene, model: Model, confidence: bool, scratch: Path | None = None) -> "Mosaic":
        numbers = itertools.count()

        def array(shape: tuple[int, ...], dtype: np.dtype) -> Any:
            name = f"scratch-{next(numbers)}"
            return ScratchArray(scratch / name, shape, dtype) if scratch else np.empty(shape, dtype)

        count, dtype = len(model.prototypes), scene.source.dtype
        labels = [array(frame.shape, label_type(count)) for frame in scene.frames]
        if model.options.features == "patches":
            reconstruction = [array((*frame.shape, frame.channels), dtype) for frame in scene.frames]
        else:
            colours = colour_table(model.prototypes_as(dtype), dtype)
            reconstruction = [LookedUp(frame, colours) for frame in labels]
        sure = [array(frame.shape, np.dtype(np.uint8)) for frame in scene.frames if confidence]
        return cls(labels, reconstruction, sure, np.zeros((len(labels), count + 1), np.int64))

    @property
    def counts(self) -> np.ndarray:
        return self.frame_counts.sum(axis=0)

    @property
    def residuals(self) -> Residuals:
        return sum(self.frame_residuals.values(), Residuals())

    @property
    def on_disk(self) -> bool:
        return isinstance(self.labels[0], ScratchArray)

    def add(self, frame: int, box: Box, prediction: Prediction) -> None:
        self.labels[frame][box] = prediction.labels
        if prediction.reconstruction is not None:
            self.reconstruction[frame][box] = prediction.reconstruction
        if prediction.error is not None:
            self.error = prediction.error if self.error is None else self.error + prediction.error
        if self.confidence:
            sure = np.zeros(prediction.labels.shape) if prediction.confidence is None else prediction.confidence
            self.confidence[frame][box] = np.rint(255 * sure).clip(min=prediction.labels > 0)  # 0 means excluded
        self.frame_counts[frame] += np.bincount(prediction.labels.ravel(), minlength=self.frame_counts.shape[1])
        self.frame_residuals[frame] += prediction.residuals
        self.tiles += 1
        self.steps = max(self.steps, prediction.steps)
        self.stop = least_settled((self.stop, prediction.stop))


def from_predictions(scene: Scene, model: Model, predictions: Sequence[Prediction], confidence: bool) -> Mosaic:
    mosaic, pictures = Mosaic.empty(scene, model, confidence), scene.read_all() if confidence else []
    for index, prediction in enumerate(predictions):
        sure = model.confidence(pictures[index], prediction.labels) if confidence else None
        mosaic.add(index, (), replace(prediction, confidence=sure))
    return mosaic


def _cut(frame: Frame, model: Model, zoom: float, work: int | None, per_pixel: int) -> tuple[Shape, Shape, Shape]:
    """The frame's shape, the size of tiles that take `work` bytes, and their halo. None gives a single tile."""
    halo = model.halo(len(frame.shape), frame.spacing, zoom)
    return frame.shape, frame.shape if work is None else tile_size(frame.shape, halo, work, per_pixel), halo


def predict_scene(
    scene: Scene,
    model: Model,
    findings: Sequence[Finding],
    budget: Budget,
    scratch: Path,
    progress: Progress,
    elsewhere: Mapper | None,
    confidence: bool = False,
) -> Mosaic:
    held = scene.pixels * (2 + confidence + scene.pixel_bytes * (model.options.features == "patches"))
    in_memory = budget.whole or held <= min(_MOST_HELD_BYTES, budget.work // 8)
    zoom = max(finding.zoom for finding in findings)
    work, per_pixel = budget.work - held * in_memory, model.cost(scene.ndim, zoom).bytes + scene.pixel_bytes
    cuts = [_cut(frame, model, zoom, None if budget.whole else work, per_pixel) for frame in scene.frames]
    count = sum(math.prod(tile_counts(shape, size)) for shape, size, _ in cuts)
    if (times := overhead(*cuts[0])) > _NOTABLE_OVERHEAD:
        logging.getLogger("saf_cli").info("Halos multiply the work by %.0f; a higher --max-memory is faster.", times)

    def furnished(tile: Tile) -> Tile:
        options = model.file_options
        light = frame_illumination(scene, tile.frame, options).within(tile.context) if model.flattens else None
        strokes, adaptation = scene.strokes[tile.frame] if scene.strokes else None, findings[tile.frame].adaptation
        tile = replace(tile, illumination=light, strokes=strokes and strokes.within(tile.context))
        return replace(tile, confidence=confidence, adaptation=adaptation and adaptation.within(tile.context))

    stride = model.plan.stride
    pending = (furnished(tile) for index, cut in enumerate(cuts) for tile in tiles(index, *cut, stride=stride))

    def here() -> Iterator[tuple[Tile, Prediction]]:
        # A tile for each thread keeps all of them busy. Where fewer fit, the threads share one tile instead.
        padded = (np.minimum(np.add(size, np.multiply(halo, 2)), shape) for shape, size, halo in cuts)
        largest = max(math.prod(shape.tolist()) for shape in padded)
        if 1 < thread_count() <= min(count, work // (largest * per_pixel)):
            yield from parallel_stream(lambda tile: (tile, tile.predict(model, tile.read(scene))), pending)
            return
        for done, tile in enumerate(pending):
            within = part_of(progress, done / count, (done + 1) / count)
            yield tile, tile.predict(model, tile.read(scene), within)

    mosaic = Mosaic.empty(scene, model, confidence, None if in_memory else scratch)
    for tile, prediction in elsewhere(model, scene, pending) if elsewhere else here():
        mosaic.add(tile.frame, tile.box, prediction)
        progress(mosaic.tiles / count)
    return mosaic
