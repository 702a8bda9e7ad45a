"""The regions or objects of one input, with labels from any source: their ids and their tables."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saf_cli import messages
from saf_cli.errors import SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.io.images.calibration import length_symbol, ratio
from saf_cli.io.images.raster import LookedUp
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame, Source
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.passes import Mapper, blocks
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.populations import Population
from saf_cli.measure.tables import Channels, Table, field_columns, labels_named, repeated
from saf_cli.models.contract import Model
from saf_cli.options import MOST_CLASSES
from saf_cli.picture import Box

if TYPE_CHECKING:
    from saf_cli.measure.measurement import Extras
    from saf_cli.measure.objects import ObjectMap
    from saf_cli.measure.pieces import Labelled, Pieces, Read
    from saf_cli.measure.relations import Growth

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


class Workspace:
    """Makes working arrays of zeros. Unless the budget holds the scene whole, they wait in the `folder`."""

    def __init__(self, budget: Budget, folder: Path) -> None:
        self.budget, self._paths = budget, (folder / f"objects-{number}" for number in itertools.count())

    def array(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        return ScratchArray(next(self._paths), shape, dtype) if self.budget.in_pieces else np.zeros(shape, dtype)


@dataclass(frozen=True)
class LabelMaps:
    """The labels of an input, from a model or from a file, and how to find their objects.

    `labels` has an array for each frame, with labels from 1 to `count` and 0 where it is excluded. `frame_counts` has
    their pixels, from label 0 on. `of` are the labels that have objects, or None for all but the ground. `trusted` is
    as in `Labelled`, and --split looks at `channels`. Where objects are given, `instances` read their ids in each
    frame, and each has one of the labels `instances_of`.
    """

    legend: Legend
    count: int
    labels: list[Any]
    of: tuple[int, ...] | None = None
    split: bool = False
    diagonal: bool = False
    min_size: int = 1
    trusted: bool = True
    channels: Sequence[int | str] | None = None
    instances: Sequence["Read"] = ()
    instances_of: tuple[int, ...] = ()
    has_image: bool = True
    frame_counts: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of_model(cls, scene: Scene, model: Model, mosaic: Mosaic, request: Request) -> "LabelMaps":
        outputs, of = request.outputs, _wanted_labels(request, scene, model)
        trusted = bool(model.plan.guided or model.reference)  # only shared classes have a reference
        rules = of, outputs.split, outputs.diagonal, outputs.min_size or 1, trusted, model.file_options.channels
        return cls(model.legend, len(model.prototypes), mosaic.labels, *rules, frame_counts=mosaic.frame_counts)

    @property
    def counts(self) -> np.ndarray:
        return self.frame_counts.sum(axis=0)

    @property
    def names(self) -> dict[int, str]:
        """By the labels' ids."""
        return dict(zip(self.legend.all_ids(self.count), self.legend.all_names(self.count), strict=True))

    def image(self, scene: Scene, index: int, space: Workspace) -> "Labelled":
        from saf_cli.measure.pieces import Labelled  # these import SciPy, which is slow to start

        frame = scene.frames[index]
        boxes, sizes = blocks(frame, _MEASURED_PIXELS), frame.pixel_size and frame.pixel_size.sizes
        readers = self.labels[index].__getitem__, partial(_values, frame)
        return Labelled(frame.shape, boxes, *readers, sizes, self.trusted, space.budget.work, space.array)

    def objects(self, index: int, image: "Labelled") -> "ObjectMap":
        from saf_cli.measure.objects import find_instances, find_objects

        if self.instances:
            read, of = self.instances[index], [label for label in self.of or () if label in self.instances_of]
            return find_instances(image, read, self.count, self.instances_of, of, self.min_size)
        chosen = [int(number) - 1 for number in self.channels or ()]
        return find_objects(image, self.count, self.min_size, self.split, self.of, self.diagonal, chosen)


@dataclass(frozen=True)
class Measured:
    """For each frame: the ids, which go on from the last frame's; the `pieces` that they number; and their `columns`,
    which may wait on disk.

    `kind` is "region" or "object". `counts` go into the summary. `populations` are the first frame's objects.
    `cells` are numbered like their objects. The `further` tables have a part for each frame.
    """

    kind: str
    ids: list[LookedUp]
    pieces: list["Pieces"]
    columns: list[Table]
    counts: dict[str, Any]
    populations: dict[int, Population] = field(default_factory=dict)
    cells: list[LookedUp] = field(default_factory=list)
    further: dict[str, list[Table]] = field(default_factory=dict)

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

    from saf_cli.measure.regions import find_regions, region_table

    frames, merged, channels = [], 0, _channels(scene.source)
    for index, stored in enumerate(mosaic.labels):
        picture, labels = scene.read(index), stored[()]
        regions = find_regions(picture, labels, model.file_options)
        pieces, table = region_table(picture, labels, regions, model.legend, len(model.prototypes), channels)
        merged += label(labels, connectivity=1, return_num=True)[1] - len(pieces.pixels)
        frames.append((regions, np.arange(len(table["region"]) + 1), pieces, table))
    return _number_through("region", frames, {"regions_merged": merged}, "area")


def measure_objects(
    scene: Scene,
    labelling: LabelMaps,
    space: Workspace,
    name: str,
    fields: Mapping[str, str],
    extras: Callable[[int, "Labelled"], "Extras"] | None = None,
) -> Measured:
    """The input's `name` and `fields` go into each row. `extras` says what else to measure in each frame."""
    from saf_cli.measure.measurement import Extras, measure

    def framed(table: Table, frame: int | None = None) -> Table:
        rows = len(next(iter(table.values())))
        table = {"input": repeated(name, rows), **({"frame": repeated(frame, rows)} if frame else {}), **table}
        return table | field_columns(fields, table | {"frame": None}, rows)

    channels, measured, left_out = _channels(scene.source) if labelling.has_image else Channels(0, False), [], 0
    for index, frame in enumerate(scene.frames):
        image = labelling.image(scene, index, space)
        found, asked = labelling.objects(index, image), extras(index, image) if extras else Extras()
        measured.append(measure(image, found, frame.geometry, labelling.legend, labelling.count, channels, asked))
        left_out += len(found.pieces.pixels) - len(measured[-1].found.pieces.pixels)
        scene.remarks.doubt(*found.doubts)
    everything, first = [one.found for one in measured], measured[0].populations
    scene.remarks.note(*_notes(everything, [one.populations for one in measured], labelling, left_out))
    counts = {
        "objects_dropped": sum(one.dropped for one in everything) + left_out,
        "object_statistics": [one.statistics for one in measured],
        "size_quantiles": [first[label].quantiles if label in first else [] for label in range(1, labelling.count + 1)],
    }
    frames = [(one.found.ids, one.found.numbers, one.found.pieces, framed(one.table)) for one in measured]
    cells = [(one.cells.ids, one.cells.numbers, one.cells.pieces, {"cell": 0}) for one in measured if one.cells]
    further = {
        key: [framed(one.further[key], number if len(measured) > 1 else None) for number, one in enumerate(measured, 1)]
        for key in measured[0].further
    }
    objects = _number_through("object", frames, counts, "input")
    return replace(objects, populations=first, cells=_number_through("cell", cells, {}, "cell").ids, further=further)


def growth_for(text: str, geometry: Geometry, legend: Legend, count: int) -> "Growth":
    """The value of --grow, for this image and its labels."""
    from saf_cli.measure.relations import Growth

    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(\D*?)\s*", text)
    if not match or not (match[2] in ("", "px") or length_symbol(match[2])):
        return Growth(over=labels_named([re.sub(r"^label\W?(?=\d+$)", "", text)], legend, count, "grow"))
    if match[2] in ("", "px"):
        pixel = np.linalg.norm(geometry.metric(np.zeros((1, geometry.ndim)))[0, :, -1]) if match[2] else 1
        return Growth(float(match[1]) * float(pixel))
    if not (unit := length_symbol(geometry.length_unit)):
        raise SafError(f"{messages.flag('grow', text)} needs the size of a pixel; give that, or the distance in px")
    return Growth(float(match[1]) * ratio(length_symbol(match[2]), unit))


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
        scene.remarks.doubt(f"it has only {count} labels, so no objects of label {', '.join(missing)}")
    return tuple(label for label in labels if label <= count)


def _values(frame: Frame, box: Box) -> np.ndarray:
    return frame.read(box).values


def _notes(
    found: Sequence["ObjectMap"], counted: Sequence[dict[int, Population]], labelling: LabelMaps, left_out: int
) -> Iterator[str]:
    """What was left out, and why the count or the sizes of a label may mislead, in any frame."""
    ids = [0, *labelling.names]

    def labels_that(are: Callable[[Population], bool]) -> str:
        labels = {label for frame in counted for label, population in frame.items() if are(population)}
        return ", ".join(str(ids[label]) for label in sorted(labels))

    if dropped := sum(objects.dropped for objects in found):
        yield f"dropped {messages.counted(dropped, 'object')} below {labelling.min_size:,} pixels"
    if left_out:
        yield f"--keep left out {messages.counted(left_out, 'object')}"
    if specks := sum(objects.passed_over for objects in found):
        yield f"--split left out {specks:,} small piece(s) that look like noise; without --split they count"
    if grounds := ", ".join(dict.fromkeys(str(ids[one.ground]) for one in found if one.ground)):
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
