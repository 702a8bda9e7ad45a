"""Label an input with a model: adapt to each frame, label it tile by tile, and judge the result.

An input that fits has one tile for each frame.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saf_cli.compiled.tables import label_sizes
from saf_cli.compiled.threads import parallel_stream, thread_count
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import Stop, least_settled
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.scratch import ScratchTiles
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.context import frame_illumination
from saf_cli.jobs.tiling.passes import current_workers, is_piecewise
from saf_cli.jobs.tiling.sample import frame_probe, pixel_width
from saf_cli.jobs.tiling.tiles import Tile, overhead, tile_counts, tile_size, tiles
from saf_cli.messages import flag, note
from saf_cli.models.confidence import Residuals
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.prototypes import SquaredError, colour_table, label_type
from saf_cli.models.transfer import MOVED, Transfer, describe_adaptation, examine, find_doubt, zoom_of
from saf_cli.picture import Box, Picture

_NOTABLE_OVERHEAD = 4
_MOST_HELD_BYTES = 2**26  # of results; larger ones wait on disk

Shape = tuple[int, ...]


class Tally(NamedTuple):
    """What a tile adds to the totals: its `counts` from label 0 on, and its prediction without the arrays."""

    frame: int
    counts: np.ndarray
    figures: Prediction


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
    outliers: int = 0
    steps: int = 0
    stop: Stop = "converged"
    error: SquaredError | None = None
    frame_residuals: defaultdict[int, Residuals] = field(default_factory=lambda: defaultdict(Residuals))

    @classmethod
    def empty(
        cls, scene: Scene, model: Model, confidence: bool, scratch: Path | None = None, sizes: Sequence[Shape] = ()
    ) -> "Mosaic":
        """With a `scratch` folder the arrays lie there, in tiles of each frame's size."""

        def arrays(name: str, dtype: np.dtype, *channels: int) -> list[Any]:
            shapes = [(*frame.shape, *channels) for frame in scene.frames]
            if not scratch:
                return [np.empty(shape, dtype) for shape in shapes]
            return [
                ScratchTiles(scratch / f"scratch-{name}-{index}", shape, dtype, sizes[index])
                for index, shape in enumerate(shapes)
            ]

        count, dtype = len(model.prototypes), scene.source.dtype
        labels = arrays("labels", label_type(count))
        if model.options.features == "patches":
            reconstruction = arrays("reconstruction", dtype, scene.source.channels)
        else:
            colours = colour_table(model.prototypes_as(dtype), dtype)
            reconstruction = [LookedUp(frame, colours) for frame in labels]
        sure = arrays("confidence", np.dtype(np.uint8)) if confidence else []
        return cls(labels, reconstruction, sure, np.zeros((len(labels), count + 1), np.int64))

    @property
    def counts(self) -> np.ndarray:
        return self.frame_counts.sum(axis=0)

    @property
    def residuals(self) -> Residuals:
        return sum(self.frame_residuals.values(), Residuals())

    @property
    def outlier_share(self) -> float:
        return self.outliers / int(self.counts[1:].sum())

    @property
    def on_disk(self) -> bool:
        return isinstance(self.labels[0], ScratchTiles)

    def store(self, frame: int, box: Box, prediction: Prediction) -> Tally:
        """Any thread may store a tile, and any machine if the arrays are on disk. Only `add` changes the totals."""
        self.labels[frame][box] = prediction.labels
        if prediction.reconstruction is not None:
            self.reconstruction[frame][box] = prediction.reconstruction
        if self.confidence:
            sure = np.zeros(prediction.labels.shape) if prediction.confidence is None else prediction.confidence
            self.confidence[frame][box] = np.rint(255 * sure).clip(min=prediction.labels > 0)  # 0 means excluded
        counts = label_sizes(prediction.labels, self.frame_counts.shape[1])
        return Tally(frame, counts, replace(prediction, labels=np.empty(0), reconstruction=None, confidence=None))

    def add(self, tally: Tally) -> None:
        frame, counts, figures = tally
        if figures.error is not None:
            self.error = figures.error if self.error is None else self.error + figures.error
        self.frame_counts[frame] += counts
        self.frame_residuals[frame] += figures.residuals
        self.outliers += figures.outliers
        self.tiles += 1
        self.steps = max(self.steps, figures.steps)
        self.stop = least_settled((self.stop, figures.stop))


@dataclass(frozen=True)
class Result:
    """The labels, the model that gave them, how it adapted to each frame, and the summary's keys on how it suits."""

    model: Model
    mosaic: Mosaic
    transfers: list[Transfer]
    verdict: dict[str, Any]


def from_predictions(scene: Scene, model: Model, predictions: Sequence[Prediction], confidence: bool) -> Mosaic:
    mosaic, pictures = Mosaic.empty(scene, model, confidence), scene.read_all() if confidence else []
    for index, prediction in enumerate(predictions):
        sure = model.confidence(pictures[index], prediction.labels) if confidence else None
        mosaic.add(mosaic.store(index, (), replace(prediction, confidence=sure)))
    return mosaic


def _cut(frame: Frame, model: Model, zoom: float, work: int | None, per_pixel: int) -> tuple[Shape, Shape, Shape]:
    """The frame's shape, the size of tiles that take `work` bytes, and their halo. None gives a single tile."""
    halo = model.halo(len(frame.shape), frame.spacing, zoom)
    return frame.shape, frame.shape if work is None else tile_size(frame.shape, halo, work, per_pixel), halo


def furnished(tile: Tile, scene: Scene, model: Model, transfer: Transfer) -> Tile:
    """With what the model needs to know of the tile's whole frame."""
    light = frame_illumination(scene, tile.frame, model.file_options).within(tile.context) if model.flattens else None
    strokes, adaptation = scene.strokes[tile.frame] if scene.strokes else None, transfer.adaptation
    tile = replace(tile, illumination=light, strokes=strokes and strokes.within(tile.context))
    cell = model.embedding.cell * transfer.zoom if model.embedding else None
    return replace(tile, cell=cell, adaptation=adaptation and adaptation.within(tile.context))


def predict_scene(
    scene: Scene,
    model: Model,
    transfers: Sequence[Transfer],
    budget: Budget,
    scratch: Path | None,
    progress: Progress,
    confidence: bool = False,
) -> Mosaic:
    held = scene.pixels * (2 + confidence + scene.pixel_bytes * (model.options.features == "patches"))
    in_memory = budget.whole or held <= min(_MOST_HELD_BYTES, budget.work // 8)
    zoom = max(transfer.zoom for transfer in transfers)
    work, per_pixel = budget.work - held * in_memory, model.cost(scene.ndim, zoom).bytes + scene.pixel_bytes
    cuts = [_cut(frame, model, zoom, None if budget.whole else work, per_pixel) for frame in scene.frames]
    count = sum(math.prod(tile_counts(shape, size)) for shape, size, _ in cuts)
    if (times := overhead(*cuts[0])) > _NOTABLE_OVERHEAD:
        note(f"Halos multiply the work by {times:.0f}; a higher --max-memory is faster.")

    bare = (tile for index, cut in enumerate(cuts) for tile in tiles(index, *cut, stride=model.plan.stride))
    pending = (furnished(replace(tile, confidence=confidence), scene, model, transfers[tile.frame]) for tile in bare)
    workers = None if budget.whole else current_workers.get()
    folder = scratch if workers or not in_memory else None
    mosaic = Mosaic.empty(scene, model, confidence, folder, [size for _, size, _ in cuts])

    def label(tile: Tile, picture: Picture | None = None, within: Progress | None = None) -> Tally:
        return mosaic.store(tile.frame, tile.box, tile.predict(model, picture or tile.read(scene), within))

    # A tile for each thread keeps all of them busy. Where fewer fit, the threads share one tile instead.
    padded = (np.minimum(np.add(size, np.multiply(halo, 2)), shape) for shape, size, halo in cuts)
    largest = max(math.prod(shape.tolist()) for shape in padded)
    tallies: Iterator[Tally]
    if workers and is_piecewise(scene):
        tallies = workers(scene, label, pending)
    elif workers:  # a file that can only be decoded whole is decoded once, here
        tallies = workers(scene, lambda pair: label(*pair), ((tile, tile.read(scene)) for tile in pending))
    elif 1 < thread_count() <= min(count, work // (largest * per_pixel)):
        tallies = parallel_stream(label, pending)
    else:
        parts = (part_of(progress, done / count, (done + 1) / count) for done in range(count))
        tallies = (label(tile, within=part) for tile, part in zip(pending, parts, strict=True))
    for tally in tallies:
        mosaic.add(tally)
        progress(mosaic.tiles / count)
    return mosaic


def examine_scene(scene: Scene, model: Model) -> list[Transfer]:
    if not model.reference:
        return [Transfer()] * len(scene.frames)
    channels, zoom = model.reference.scaler.channels, zoom_of(model, pixel_width(scene.frames[0]))
    seen = replace(scene, as_probed=lambda picture: model.conversion.to_model(picture).pick(channels))
    probes = (frame_probe(seen, index, model.file_options, model.flattens, zoom) for index in range(len(scene.frames)))
    transfers = [examine(model, probe) for probe in probes]
    if model.plan.adapts and any(one.guess and one.guess.moved > MOVED and not one.follows for one in transfers):
        scene.remarks.note(
            f"its values are in calibrated units, so the classes stay fixed; {flag('adapt', 'on')} lets them follow"
        )
    return transfers


def judge_scene(
    scene: Scene, model: Model, transfers: Sequence[Transfer], mosaic: Mosaic, given: bool
) -> dict[str, Any]:
    """The summary's keys on that. `given` says that the model was not learned from this input alone."""
    doubts = {}
    for index, transfer in enumerate(transfers):
        if scene.strokes and scene.strokes[index]:  # its strokes say what its exposure means
            transfer = Transfer()
        if given or transfer.guess or model.plan.guided:
            doubts[index + 1] = find_doubt(
                model, transfer, mosaic.frame_residuals[index], mosaic.frame_counts[index, 1:]
            )
    ranked = sorted(((doubt, number) for number, doubt in doubts.items() if doubt), reverse=True)
    summary = {"adaptation": describe_adaptation(transfers), "poor_fit": bool(ranked)}
    if not ranked:
        return summary | {"doubt": None, "doubt_score": None}
    (score, reason), number = ranked[0]
    if len(transfers) > 1:
        others = f" and {len(ranked) - 1} more" if len(ranked) > 1 else ""
        reason = f"frame {number}{others}: {reason}"
    return summary | {"doubt": reason, "doubt_score": round(score, 2)}
