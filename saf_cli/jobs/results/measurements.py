"""The regions or objects of one input: their ids and their table."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saf_cli import messages
from saf_cli.features.layouts import ChannelLayout, channel_indices
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame, Source
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.passes import Mapper, blocks
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.measure import tables
from saf_cli.measure.populations import Population
from saf_cli.measure.tables import Channels, Table, labels_named, repeated
from saf_cli.models.contract import Model
from saf_cli.options import MOST_CLASSES
from saf_cli.picture import Box

if TYPE_CHECKING:
    from saf_cli.measure.objects import Objects
    from saf_cli.measure.pieces import Pieces

_MEASURED_PIXELS = 2**18  # at once; each takes about a hundred bytes
_CELLS_AT_ONCE = 2**17  # of a table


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
    """For each frame: the ids, which go on from the last frame's; the `pieces` that they number; and their `columns`,
    which may wait on disk.

    `kind` is "region" or "object". `counts` go into the summary. `populations` are the first frame's objects.
    """

    kind: str
    ids: list[LookedUp]
    pieces: list["Pieces"]
    columns: list[Table]
    counts: dict[str, Any]
    populations: dict[int, Population] = field(default_factory=dict)

    def table(self, index: int, rows: slice = slice(None)) -> Table:
        """These rows of one frame."""
        rows = slice(*rows.indices(len(self.pieces[index].pixels))[:2])
        return {heading: column[(rows,)] for heading, column in self.columns[index].items()}

    @property
    def tables(self) -> Sequence[Table]:
        """All rows of all frames, in parts that are read only when they are asked for."""
        step = _CELLS_AT_ONCE // len(self.columns[0]) + 1
        starts = [(index, at) for index, own in enumerate(self.pieces) for at in range(0, len(own.pixels) or 1, step)]
        return _Lazy([partial(self.table, index, slice(at, at + step)) for index, at in starts])


@dataclass(frozen=True)
class _Lazy(Sequence[Table]):
    readers: list[Callable[[], Table]]

    def __len__(self) -> int:
        return len(self.readers)

    def __getitem__(self, index: Any) -> Any:
        return self.readers[index]()


def _channels(source: Source) -> Channels:
    names = source.channel_names if len(source.channel_names) == source.channels else ()
    named = names if ChannelLayout(source.channels, source.dtype.name, names).named else ()
    return Channels(source.channels, source.colour, named, source.dead_bands)


def _number_through(
    kind: str, frames: Sequence[tuple[Any, np.ndarray, "Pieces", Table]], counts: dict[str, Any], frame_after: str
) -> Measured:
    """Each frame brings an array, the numbers from 1 that its values stand for, and their pieces and table."""
    offsets = np.cumsum([0, *(len(pieces.pixels) for _, _, pieces, _ in frames)]).tolist()
    dtype, ids, listed = np.uint16 if offsets[-1] < 2**16 else np.uint32, [], []
    for number, ((array, numbers, pieces, table), offset) in enumerate(zip(frames, offsets, strict=False), 1):
        ids.append(LookedUp(array, np.where(numbers > 0, numbers + offset, 0).astype(dtype)))
        table[kind] += offset
        columns = list(table.items())
        if len(frames) > 1:
            columns.insert(list(table).index(frame_after) + 1, ("frame", repeated(number, len(pieces.pixels))))
        listed.append(dict(columns))
    return Measured(kind, ids, [frame[2] for frame in frames], listed, {f"{kind}s": offsets[-1], **counts})


def measure_regions(scene: Scene, model: Model, mosaic: Mosaic) -> Measured:
    from skimage.measure import label

    from saf_cli.measure.regions import find_regions

    frames, merged, channels = [], 0, _channels(scene.source)
    for index, stored in enumerate(mosaic.labels):
        picture, labels = scene.read(index), stored[()]
        regions = find_regions(picture, labels, model.file_options)
        measured = tables.measure_regions(picture, labels, regions)
        merged += label(labels, connectivity=1, return_num=True)[1] - len(measured.pieces.pixels)
        table = tables.region_table(measured, model.legend, len(model.prototypes), channels)
        frames.append((regions, np.arange(len(table["region"]) + 1), measured.pieces, table))
    return _number_through("region", frames, {"regions_merged": merged}, "area")


def measure_objects(
    scene: Scene, model: Model, mosaic: Mosaic, request: Request, budget: Budget, name: str, scratch: Path
) -> Measured:
    """`name` is the input's. Unless the budget holds the scene whole, all that is large waits in `scratch`."""
    from saf_cli.measure.measurement import measure  # these import SciPy, which is slow to start
    from saf_cli.measure.objects import find_objects
    from saf_cli.measure.pieces import Labelled

    of, count = _wanted_labels(request, scene, model), len(model.prototypes)
    outputs, least = request.outputs, request.outputs.min_size or 1
    chosen, serial = channel_indices(model.file_options.channels, scene.source.channels), itertools.count()
    trusted = model.plan.guided or model.reference is not None  # only shared classes have a reference

    def working_array(shape: tuple[int, ...], dtype: np.dtype) -> Any:
        return (
            np.zeros(shape, dtype) if budget.whole else ScratchArray(scratch / f"objects-{next(serial)}", shape, dtype)
        )

    frames, everything, measured = [], [], []
    for frame, labels in zip(scene.frames, mosaic.labels, strict=True):
        boxes, sizes = blocks(frame, _MEASURED_PIXELS), frame.pixel_size and frame.pixel_size.sizes
        image = Labelled(frame.shape, boxes, labels.__getitem__, partial(_values, frame), sizes, trusted)
        image = replace(image, memory=budget.work, scratch=working_array)
        found = find_objects(image, count, least, outputs.split, of, outputs.diagonal, chosen)
        measured.append(measure(image, found, frame.geometry, model.legend, count, _channels(scene.source)))
        table = {"input": repeated(name, len(found.pieces.pixels)), **measured[-1].table}
        frames.append((found.ids, found.numbers, found.pieces, table))
        everything.append(found)
        scene.doubts.extend(found.doubts)
    scene.source.notes += _notes(everything, [one.populations for one in measured], model, least)
    counts = {
        "objects_dropped": sum(one.dropped for one in everything),
        "object_statistics": [one.statistics for one in measured],
    }
    return replace(_number_through("object", frames, counts, "input"), populations=measured[0].populations)


def _wanted_labels(request: Request, scene: Scene, model: Model) -> tuple[int, ...] | None:
    """An image may yield fewer labels than were asked for. The missing ones have no objects."""
    if request.outputs.objects_of is None:
        return None
    count = len(model.prototypes)
    asked = count if model.legend else max(count, model.options.c, MOST_CLASSES * bool(model.runner_up))
    labels = labels_named(request.outputs.objects_of, model.legend or request.classes.legend, asked)
    if len(labels) == asked:
        return labels[:count]
    if count == 1:  # a blank field is all ground, whichever label that would have had
        return ()
    if missing := [str(label) for label in labels if label > count]:
        scene.doubts.append(f"it has only {count} labels, so no objects of label {', '.join(missing)}")
    return tuple(label for label in labels if label <= count)


def _values(frame: Frame, box: Box) -> np.ndarray:
    return frame.read(box).values


def _notes(
    found: Sequence["Objects"], counted: Sequence[dict[int, Population]], model: Model, min_size: int
) -> Iterator[str]:
    """What was left out, and why the count or the sizes of a label may mislead, in any frame."""

    def labels_that(are: Callable[[Population], bool]) -> str:
        labels = {label for frame in counted for label, population in frame.items() if are(population)}
        return ", ".join(str(model.ids[label]) for label in sorted(labels))

    if dropped := sum(objects.dropped for objects in found):
        yield f"dropped {messages.counted(dropped, 'object')} below {min_size:,} pixels"
    if specks := sum(objects.passed_over for objects in found):
        yield f"--split left out {specks:,} small piece(s) that look like noise; without --split they count"
    if grounds := ", ".join(dict.fromkeys(str(model.ids[one.ground]) for one in found if one.ground)):
        yield f"label {grounds} is taken for the ground, and has no objects; --objects-of chooses otherwise"
    if labels := labels_that(lambda one: one.slab):
        yield f"the stack is a slab for label {labels}, so objects that touch its first or last slice count in full"
    if labels := labels_that(lambda one: one.mostly_specks):
        yield f"most objects of label {labels} are specks, which rule the count and D50; --min-size drops them"
    if labels := labels_that(lambda one: one.mostly_cut):
        yield (
            f"most objects of label {labels} are cut by a border or barely fit, so their count and sizes are "
            "uncertain; take a larger field of view"
        )
