"""Label an input with a lesson, tile by tile. An input that fits has one tile for each frame."""

import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import Stop
from saf_cli.io.raster import Sliceable
from saf_cli.io.scratch import ScratchArray
from saf_cli.io.source import Frame
from saf_cli.jobs.lesson import Labeller, Lesson, Piece
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import Tile, overhead, tile_counts, tile_size, tiles
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.models.prototypes import as_type, label_type
from saf_cli.picture import Box

if TYPE_CHECKING:
    from saf_cli.models.patches import SquaredError

_NOTABLE_OVERHEAD = 4

Mapper = Callable[[Labeller, Scene, Iterable[Tile]], Iterator[tuple[Tile, Piece]]]
"""Labels tiles elsewhere, and yields them in any order."""


class _Painted:
    """Labels seen as their prototypes, computed box by box."""

    def __init__(self, labels: Sliceable, colours: np.ndarray) -> None:
        self._labels, self._colours = labels, colours
        self.shape, self.dtype = (*labels.shape, colours.shape[1]), colours.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._colours.take(self._labels[box], axis=0)


@dataclass
class Labelling:
    """An array for each frame, in memory or on disk, and totals over the tiles. `counts` starts with label 0."""

    labels: list[Any]
    reconstruction: list[Any]
    counts: np.ndarray
    tiles: int = 0
    steps: int = 0
    stop: Stop = "converged"
    error: "SquaredError | None" = None

    @classmethod
    def empty(cls, scene: Scene, lesson: Lesson, scratch: Path | None = None) -> "Labelling":
        numbers = itertools.count()

        def array(shape: tuple[int, ...], dtype: np.dtype) -> Any:
            return (
                ScratchArray(scratch / f"scratch-{next(numbers)}", shape, dtype) if scratch else np.empty(shape, dtype)
            )

        count, dtype = len(lesson.prototypes), scene.source.dtype
        labels = [array(frame.shape, label_type(count)) for frame in scene.frames]
        if lesson.of_patches:
            reconstruction = [array((*frame.shape, frame.channels), dtype) for frame in scene.frames]
        else:
            colours = as_type(np.pad(lesson.prototypes_as(dtype), ((1, 0), (0, 0))), dtype)
            reconstruction = [_Painted(frame, colours) for frame in labels]
        return cls(labels, reconstruction, np.zeros(count + 1, np.int64))

    def add(self, frame: int, box: Box, piece: Piece) -> None:
        self.labels[frame][box] = piece.labels
        if piece.reconstruction is not None:
            self.reconstruction[frame][box] = piece.reconstruction
        if piece.error is not None:
            self.error = piece.error if self.error is None else self.error + piece.error
        self.counts += np.bincount(piece.labels.ravel(), minlength=len(self.counts))
        self.tiles += 1
        self.steps = max(self.steps, piece.steps)
        self.stop = piece.stop if self.stop == "converged" else self.stop


def from_labels(scene: Scene, lesson: Lesson, labels: Sequence[np.ndarray]) -> Labelling:
    labelling = Labelling.empty(scene, lesson)
    for index, frame in enumerate(labels):
        labelling.add(index, (), Piece(frame))
    return labelling


def _cut(frame: Frame, labeller: Labeller, budget: Budget, per_pixel: int) -> tuple[tuple[int, ...], ...]:
    """The frame's shape, the size of its tiles, and their halo."""
    halo = labeller.halo(frame)
    return frame.shape, frame.shape if budget.whole else tile_size(frame.shape, halo, budget.work, per_pixel), halo


def label_scene(
    scene: Scene, lesson: Lesson, budget: Budget, scratch: Path, progress: Progress, elsewhere: Mapper | None
) -> Labelling:
    labeller = lesson.labeller
    assert labeller, "a run without a model has its labels from learning"
    cuts = [_cut(frame, labeller, budget, labeller.bytes_per_pixel + scene.pixel_bytes) for frame in scene.frames]
    count = sum(math.prod(tile_counts(shape, size)) for shape, size, _ in cuts)
    if (times := overhead(*cuts[0])) > _NOTABLE_OVERHEAD:
        logging.getLogger("saf_cli").info("Halos multiply the work by %.0f; a higher --max-memory is faster.", times)
    pending = itertools.chain.from_iterable(tiles(index, *cut) for index, cut in enumerate(cuts))

    def here() -> Iterator[tuple[Tile, Piece]]:
        for done, tile in enumerate(pending):
            within = part_of(progress, done / count, (done + 1) / count)
            yield tile, labeller.label(scene.read(tile.frame, tile.context), tile.core, within)

    labelling = Labelling.empty(scene, lesson, None if budget.whole else scratch)
    for tile, piece in elsewhere(labeller, scene, pending) if elsewhere else here():
        labelling.add(tile.frame, tile.box, piece)
        progress(labelling.tiles / count)
    return labelling
