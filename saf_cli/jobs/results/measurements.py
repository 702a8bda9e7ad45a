"""The regions or objects of one input: their ids and their table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.features.layouts import ChannelLayout
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.source import Frame, Source
from saf_cli.jobs.objects import ObjectChoices, objects_of_frames
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.jobs.tiling.passes import Mapper, map_boxes
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.measure import tables
from saf_cli.measure.channels import Channels
from saf_cli.measure.parts import Parts
from saf_cli.measure.populations import Population, populations, statistics
from saf_cli.measure.tables import Table
from saf_cli.models.contract import Model
from saf_cli.picture import Box

_MEASURED_PIXELS = 2**18  # at once; each takes about a hundred bytes


def label_areas(frame: Frame, labels: Any, counts: np.ndarray, mapper: Mapper = map) -> list[float]:
    """The area or volume of each label of one frame. `counts` starts with label 0."""
    geometry = frame.geometry
    areas = counts * geometry.pixel_areas(np.zeros((1, len(frame.shape))))

    def areas_in(box: Box) -> np.ndarray:
        return np.bincount(labels[box].ravel(), geometry.areas_in(box).ravel(), len(counts))

    if geometry.on_globe:
        areas = sum(mapper(areas_in, blocks(frame, _MEASURED_PIXELS)), np.zeros(len(counts)))
    return [float(f"{area:.12g}") for area in areas[1:]]


@dataclass(frozen=True)
class Measured:
    """For each frame: the ids, which go on from the last frame's; the `parts` that they number; and their table.

    `kind` is "region" or "object". `counts` go into the summary. `populations` are the first frame's objects.
    """

    kind: str
    ids: list[LookedUp]
    parts: list[Parts]
    tables: list[Table]
    counts: dict[str, Any]
    populations: dict[int, Population] = field(default_factory=dict)


def _named(parts: Parts, model: Model) -> Table:
    return tables.label_columns(parts.labels, model.legend, len(model.prototypes))


def _channels(source: Source) -> Channels:
    names = source.channel_names if len(source.channel_names) == source.channels else ()
    named = names if ChannelLayout(source.channels, source.dtype.name, names).named else ()
    return Channels(source.channels, source.colour, named, source.dead_bands)


def _number_through(
    kind: str, frames: Sequence[tuple[Any, np.ndarray, Parts, Table]], counts: dict[str, Any], frame_after: str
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

    frames, merged, channels = [], 0, _channels(scene.source)
    for index, stored in enumerate(mosaic.labels):
        picture, labels = scene.read(index), stored[()]
        regions = find_regions(picture, labels, model.file_options)
        parts = tables.measure_regions(picture, labels, regions)
        merged += label(labels, connectivity=1, return_num=True)[1] - len(parts)
        table = tables.region_table(parts, model.legend, len(model.prototypes), channels)
        frames.append((regions, np.arange(len(parts) + 1), parts, table))
    return _number_through("region", frames, {"regions_merged": merged}, "area")


def measure_objects(
    scene: Scene, model: Model, mosaic: Mosaic, name: str, scratch: Path | None, choices: ObjectChoices
) -> Measured:
    """`name` is the input's. With a `scratch` folder the ids wait on disk."""
    from saf_cli.measure.object_table import object_table  # these import SciPy, which is slow to start
    from saf_cli.measure.objects import Labelled
    from saf_cli.measure.survey import Survey

    everything = objects_of_frames(scene, model, mosaic, scratch, choices)
    count, channels = len(model.prototypes), _channels(scene.source)
    frames, counted, summed = [], [], []
    for frame, labels, pixels, found in zip(scene.frames, mosaic.labels, mosaic.frame_counts, everything, strict=True):
        image = Labelled(frame.shape, blocks(frame, _MEASURED_PIXELS), labels.__getitem__, partial(_values, frame))
        survey = Survey(image, found, frame.geometry)
        table = object_table(survey, _named(found.parts, model), channels)
        table = {"input": np.full(len(found.parts), name, object), **table}
        frames.append((found.ids, found.numbers, found.parts, table))
        counted.append(populations(survey, table["equivalent_diameter"], found.of))
        area = sum(label_areas(frame, labels, pixels, partial(map_boxes, scene)))
        summed.append(statistics(counted[-1], count, area, frame.geometry))
    scene.source.notes += _cautions(counted, model)
    counts = {"objects_dropped": sum(one.dropped for one in everything), "object_statistics": summed}
    return replace(_number_through("object", frames, counts, "input"), populations=counted[0])


def _cautions(counted: Sequence[dict[int, Population]], model: Model) -> list[str]:
    """Why the count or the sizes of a label may mislead, in any frame."""

    def labels_that(are: Callable[[Population], bool]) -> str:
        labels = {label for frame in counted for label, population in frame.items() if are(population)}
        return ", ".join(str(model.ids[label]) for label in sorted(labels))

    notes = []
    if labels := labels_that(lambda one: one.mostly_specks):
        notes.append(f"most objects of label {labels} are specks, which rule the count and D50; --min-size drops them")
    if labels := labels_that(lambda one: one.mostly_cut):
        notes.append(
            f"most objects of label {labels} are cut by a border or barely fit, so their count and sizes are "
            "uncertain; take a larger field of view"
        )
    return notes


def _values(frame: Frame, box: Box) -> np.ndarray:
    return frame.read(box).values
