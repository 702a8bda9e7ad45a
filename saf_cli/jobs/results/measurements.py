"""The regions or objects of one input: their ids, their table and their polygons."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.source import Frame
from saf_cli.jobs.objects import ObjectChoices, objects_of_frames
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.measure import tables
from saf_cli.measure.parts import Parts
from saf_cli.measure.tables import Table
from saf_cli.models.contract import Model

_MEASURED_PIXELS = 2**18  # at once; each takes about a hundred bytes


def label_areas(frame: Frame, labels: Any, counts: np.ndarray) -> list[float]:
    """The area or volume of each label of one frame. `counts` starts with label 0."""
    geometry = frame.geometry
    areas = counts * geometry.pixel_areas(np.zeros((1, len(frame.shape))))
    if geometry.on_globe:
        areas = np.zeros(len(counts))
        for box in blocks(frame, _MEASURED_PIXELS):
            areas += np.bincount(labels[box].ravel(), geometry.areas_in(box).ravel(), len(counts))
    return [float(f"{area:.12g}") for area in areas[1:]]


@dataclass(frozen=True)
class Measured:
    """For each frame: the ids, which go on from the last frame's; the `parts` that they number; and their table.

    `kind` is "region" or "object". `counts` go into the summary.
    """

    kind: str
    ids: list[LookedUp]
    parts: list[Parts]
    tables: list[Table]
    counts: dict[str, int]


def _named(parts: Parts, model: Model) -> Table:
    return tables.label_columns(parts.labels, model.legend, len(model.prototypes))


def _number_through(
    kind: str, frames: Sequence[tuple[Any, np.ndarray, Parts, Table]], counts: dict[str, int], frame_after: str
) -> Measured:
    """Each frame brings an array, the numbers from 1 that its values stand for, and their parts and table."""
    offsets = np.cumsum([0, *(len(parts) for _, _, parts, _ in frames)]).tolist()
    dtype, ids, listed = np.uint16 if offsets[-1] < 2**16 else np.uint32, [], []
    for number, ((array, numbers, parts, table), offset) in enumerate(zip(frames, offsets, strict=False), 1):
        ids.append(LookedUp(array, np.where(numbers > 0, numbers + offset, 0).astype(dtype)))
        columns = list((table | {kind: table[kind] + offset}).items())
        if len(frames) > 1:
            columns.insert(list(table).index(frame_after) + 1, ("frame", np.full(len(parts), number)))
        listed.append(dict(columns))
    return Measured(kind, ids, [frame[2] for frame in frames], listed, {f"{kind}s": offsets[-1], **counts})


def measure_regions(scene: Scene, model: Model, mosaic: Mosaic) -> Measured:
    from skimage.measure import label

    from saf_cli.measure.regions import find_regions

    frames, merged, means = [], 0, tables.mean_headings(scene.source.channels, scene.source.colour)
    for index, stored in enumerate(mosaic.labels):
        picture, labels = scene.read(index), stored[()]
        regions = find_regions(picture, labels, model.options)
        parts = tables.measure_regions(picture, labels, regions)
        merged += label(labels, connectivity=1, return_num=True)[1] - len(parts)
        table = tables.region_table(parts, model.legend, len(model.prototypes), means)
        frames.append((regions, np.arange(len(parts) + 1), parts, table))
    return _number_through("region", frames, {"regions_merged": merged}, "area")


def measure_objects(
    scene: Scene, model: Model, mosaic: Mosaic, name: str, scratch: Path | None, choices: ObjectChoices
) -> Measured:
    """`name` is the input's. With a `scratch` folder the ids wait on disk."""
    frames, means = [], tables.mean_headings(scene.source.channels, scene.source.colour)
    everything = objects_of_frames(scene, model, mosaic, scratch, choices)
    for frame, found in zip(scene.frames, everything, strict=True):
        table = tables.object_table(found.parts, _named(found.parts, model), frame.geometry, frame.shape, means)
        table = {"input": np.full(len(found.parts), name, object), **table}
        frames.append((found.ids, found.numbers, found.parts, table))
    return _number_through("object", frames, {"objects_dropped": sum(one.dropped for one in everything)}, "input")
