"""`saf measure`, from top to bottom: pair labels with their images, read them, and go on as `saf segment` does."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import OptionError, SafError
from saf_cli.files.guard import naming
from saf_cli.flow.callbacks import Progress
from saf_cli.io.annotations import holds_shapes, read_shapes
from saf_cli.io.images.source import Frame
from saf_cli.io.listing import is_folder, located
from saf_cli.io.read import open_stored
from saf_cli.jobs.inputs import Input, Outcome, expanded, find_inputs, matching, with_masks
from saf_cli.jobs.label_files import (
    COLOURED,
    LabelFile,
    label_files,
    legend_for,
    open_ids,
    pair_by_name,
    values_in,
)
from saf_cli.jobs.pipeline import run_here
from saf_cli.jobs.request import Classes, Request
from saf_cli.jobs.results.batch_summary import reported
from saf_cli.jobs.results.batch_tables import check_tables
from saf_cli.jobs.results.measurements import LabelMaps, Workspace, growth_for, measure_objects
from saf_cli.jobs.results.outputs import ResultFiles
from saf_cli.jobs.results.resume import FINDING, is_edited
from saf_cli.jobs.results.staging import Target, plan_names
from saf_cli.jobs.run import Job, PlannedRun
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import plan_memory
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.legend import parse_names
from saf_cli.measure.measurement import Extras
from saf_cli.measure.objects import objects_by_id
from saf_cli.measure.pieces import Labelled, Read
from saf_cli.measure.relations import Parents
from saf_cli.measure.tables import Condition, labels_named, parse_conditions
from saf_cli.messages import Remarks, counted, listed, warn
from saf_cli.options import Options
from saf_cli.picture import NOTHING_VALID, Box

_PIXEL_BYTES = 60  # of the working arrays and the pictures
_MANY_LABELS = 8


@dataclass(frozen=True)
class Measuring:
    """The flags that only this command has. `values` are the ids in all of a batch's label images."""

    image: Path | None = None
    instances: bool = False
    names: tuple[str, ...] = ()
    within: Path | None = None
    grow: str | None = None
    skeleton: bool = False
    keep: tuple[Condition, ...] = ()
    values: frozenset[int] = frozenset()

    @classmethod
    def from_flags(cls, names: str | None, keep: Sequence[str], **flags: Any) -> tuple["Measuring", Request]:
        own = {name: flags.pop(name) for name in ("image", "instances", "within", "grow", "skeleton")}
        if own["instances"] and flags["split"]:
            raise OptionError("--instances takes each id for one object, which --split would undo; leave one out")
        objects_of = flags.pop("objects_of")  # each file has labels of its own
        request = Request.from_flags(Classes(Options.resolve()), **flags)
        request = replace(request, outputs=replace(request.outputs, objects=True, objects_of=objects_of))
        return cls(**own, names=parse_names(names), keep=parse_conditions(keep)), request


def measure_batch(paths: Sequence[Path], asked: Measuring, request: Request, progress: Progress) -> Iterator[Outcome]:
    """One outcome for each file of labels. One that fails does not stop the others."""
    check_tables(request.outputs)
    files, failures = dict[Path, LabelFile](), list[Outcome]()
    for path in (one for given in paths for one in expanded(given)):
        try:
            files |= {located(one.path): one for one in label_files(path, request.recursive, request.reading.stack)}
        except (SafError, OSError) as error:
            failures.append(Outcome.failure(path, error))
    images, request = _find_images(list(files.values()), asked.image, request, failures)
    files = {source: file for source, file in files.items() if file.path in images}
    parents = _find_parents(asked.within, list(files.values()), images, request) if asked.within else {}
    if len(files) > 1 and not asked.instances:  # a class that an image lacks must still get its row
        asked = replace(asked, values=frozenset(value for file in files.values() for value in _values_of(file)))
    inputs = [Input(file.path, file.branch, file.name) for file in files.values()]
    read = [*(image.path for image in images.values()), *(one.path for one in parents.values())]
    targets = []
    for target, file in zip(plan_names(inputs, request.outputs.folder, read, ".measured"), files.values(), strict=True):
        shown = images[file.path].path if asked.image else Path(file.summary.get("input", file.path))
        targets.append(replace(target, path=shown))

    def start(target: Target, request: Request) -> Job:
        file = files[target.source]
        if asked.within and file.path not in parents:
            raise SafError(f"nothing in {asked.within} is for this image; give the parents' file the image's name")
        return MeasuringJob(target, request, asked, file, images[file.path].path, parents.get(file.path))

    summaries = [file.summary for file in files.values() if file.summary]
    alike = all(any(map(one.get, ("names", "model", "palette"))) for one in summaries)
    with using_threads(request.threads):
        yield from reported(itertools.chain(failures, run_here(targets, request, progress, start)), request, alike, ())


def _find_images(
    files: list[LabelFile], image: Path | None, request: Request, failures: list[Outcome]
) -> tuple[dict[Path, Input], Request]:
    """The image of each file, and the request that reads those. Labels that have none stand for it themselves."""
    reading = request.reading
    if image:
        reading = replace(reading, labels=tuple(file.path for file in files))
        inputs, unread, reading = find_inputs([image], request.recursive, reading)
        failures += unread
        if len(inputs) == 1 and (len(files) == 1 or image.is_file()):
            images = dict.fromkeys((file.path for file in files), inputs[0])
        else:
            images = pair_by_name(files, inputs, reading)
        lost = f"no image in {image} is named like it; give it its image's name, as in a_mask.png for a.tif"
        if len(files) > 1 and (lone := sorted({one.path for one in inputs} - {one.path for one in images.values()})):
            warn(f"there are no labels for {counted(len(lone), 'image')}: {listed(lone)}")
    else:
        images = {file.path: Input(path) for file in files if (path := file.image if file.summary else file.path)}
        lost = "its image is no longer where it was; give it with --image"
    failures += [Outcome(file.path, error=lost) for file in files if file.path not in images]
    if not image:
        kept = set(matching(list(images.values()), reading))
        images = {path: item for path, item in images.items() if item in kept}
        reading = with_masks([item.path for item in images.values()], request.recursive, reading)
    return images, replace(request, reading=reading)


def _find_parents(
    path: Path, files: list[LabelFile], images: dict[Path, Input], request: Request
) -> dict[Path, LabelFile]:
    """The file of parents for each file of labels. saf's results go with their image, or else with their fields."""
    with naming(f"--within {path}"):
        found = label_files(path, request.recursive, shapes=True)
    if not is_folder(path):
        return {file.path: found[0] for file in files}
    by_path, reading = {one.path: one for one in found}, request.reading
    known = {item.path: by_path[own] for own, item in pair_by_name(found, list(images.values()), reading).items()}
    by_image = {(one.image, one.name): one for one in found} | {(one.image, ""): one for one in found}
    by_fields = [one.summary.get("fields") for one in found]
    parents = {}
    for file in files:
        image = images[file.path].path
        fields = reading.fields_of(image) or file.summary.get("fields")
        alike = found[by_fields.index(fields)] if fields and by_fields.count(fields) == 1 else None
        same = by_image.get((located(image), file.name)) or by_image.get((located(image), ""))
        if parent := same or known.get(image) or alike:
            parents[file.path] = parent
    return parents


def _values_of(file: LabelFile) -> list[int]:
    if not (file.summary or file.kind):
        with contextlib.suppress(SafError), open_stored(file.path) as source:  # its own job meets any error
            return list(values_in(open_ids(file.path, source), source.frames))
    return []


class MeasuringJob(Job):
    def __init__(
        self, target: Target, request: Request, asked: Measuring, file: LabelFile, image: Path, within: LabelFile | None
    ) -> None:
        self._asked, self._file, self._parents = asked, file, within
        reading = replace(file.reading(request.reading, image), holds_ids=image == file.path)
        super().__init__(target, replace(request, reading=reading), image)

    def plan(self, scene: Scene, request: Request) -> PlannedRun:
        return PlannedRun(
            scene, request, plan_memory(scene, request.plan, _PIXEL_BYTES, request.max_memory, regions=False)
        )

    def work(self, progress: Progress, scratch: Path) -> tuple[ResultFiles, dict[str, Any], dict[str, Any]]:
        run, asked, file = self.run, self._asked, self._file
        scene, reading, space = run.scene, run.request.reading, Workspace(run.budget, scratch)
        run.announce("reading labels")
        flags = {name: value for name in FINDING if (value := getattr(run.request.outputs, name))}
        labelling = read_labelling(file, scene, space, asked, flags, has_image=not reading.holds_ids)
        if reading.holds_ids:
            scene.remarks.note("without --image, no brightness is measured")
        fields = reading.fields_of(self.image) if reading.pattern else file.summary.get("fields", {})
        parents = _open_parents(self._parents, scene, space, labelling.has_image) if self._parents else None

        def extras(index: int, image: Labelled) -> Extras:
            geometry = scene.frames[index].geometry
            growth = None if asked.grow is None else growth_for(asked.grow, geometry, labelling.legend, labelling.count)
            return Extras(parents(index, image) if parents else None, growth, asked.skeleton, True, asked.keep)

        run.announce("finding objects")
        measured = measure_objects(scene, labelling, space, str(self.target.path), fields, extras)
        if measured.counts["objects"] == len(measured.populations) > _MANY_LABELS:
            scene.remarks.doubt("each id is taken for a class, but has one object; if ids are objects, add --instances")
        progress(1)
        summary = {"labels": str(file.path), "within": self._parents and str(self._parents.path), "fields": fields}
        summary |= {"mask": reading.mask_name(self.image), "fit": None, "doubt_score": None}
        return self.files(labelling, [measured]), summary, {}


def read_labelling(
    file: LabelFile, scene: Scene, space: Workspace, asked: Measuring, flags: dict[str, Any], has_image: bool = True
) -> LabelMaps:
    """`flags` say how to find objects. Where they say nothing, those of saf's run apply."""
    summary, source = file.summary, scene.source
    numbered = not summary and (asked.instances or file.kind in ("objects", "cells", "regions"))
    readers = open_ids(file.path, source, zero_excluded=bool(summary) or file.kind == "labels")
    with naming(str(file.path)):
        values = [0, 1] if numbered else [*values_in(readers, scene.frames), *(() if summary else asked.values)]
        legend, label_of = legend_for(values, summary)
    count, values = len(legend.ids), sorted(label_of)
    table = np.array([label_of[value] for value in values], np.min_scalar_type(count))
    labels, counts = [], np.zeros((len(readers), count + 1), np.int64)
    for index, (frame, read) in enumerate(zip(scene.frames, readers, strict=True)):
        labels.append(space.array(frame.shape, table.dtype))
        for box in blocks(frame) if count else ():
            own = read(box)
            valid = scene.read(index, box).mask if has_image else scene.masks[index].read(box) if scene.masks else True
            labels[-1][box] = block = table.take(np.searchsorted(values, own), mode="clip") * ((own >= 0) & valid)
            counts[index] += np.bincount(block.ravel(), minlength=count + 1)
    if not counts[:, 1:].any():
        raise SafError(NOTHING_VALID)
    labelling = LabelMaps(legend.named(asked.names, count), count, labels, has_image=has_image, frame_counts=counts)
    if legend.ids[0] == 0:
        labelling = replace(labelling, of=tuple(range(2, count + 1)))
    if numbered:
        labelling = replace(labelling, instances=[_objects_in(read) for read in readers], instances_of=(2,))
    earlier = summary.get("provenance", {}).get("finding", {})
    rules = {name: value for name, value in earlier.items() if name in FINDING and value} | flags
    if asked.skeleton and not rules.get("split"):
        rules["diagonal"] = True
    if file.record:
        same = all(rules.get(name) == (earlier.get(name) or None) for name in FINDING)
        labelling = _as_saf_left_it(labelling, file, scene, same, earlier.get("trusted", False))
    if words := rules.pop("objects_of", None):
        # A blank field may have fewer labels than the run asked for.
        known = "objects_of" not in flags and labelling.instances_of
        of = known or (() if summary and count == 1 else labels_named(words, labelling.legend, count))
        labelling = replace(labelling, of=of)
    if labelling.instances and flags.get("split") and not earlier.get("split"):
        source.remarks.warn("--split is not applied to objects that are given; measure the labels to apply it")
    return replace(labelling, **rules)


def _objects_in(read: Read) -> Read:
    return lambda box: read(box).clip(min=0) % COLOURED


def _as_saf_left_it(labelling: LabelMaps, file: LabelFile, scene: Scene, same: bool, trusted: bool) -> LabelMaps:
    """The run's objects stand if they were corrected, or if its labels were not and the flags are the `same`."""
    summary = file.summary
    assert file.record
    corrected = {kind: is_edited(file.record, summary, kind) for kind in ("labels", "objects")}
    for kind in filter(corrected.get, corrected):
        scene.remarks.note(f"its {kind} were corrected, and are measured as they are now")
    if corrected["labels"]:
        if (erased := labelling.counts[0] - summary["excluded"]) > 0 and not scene.masks:
            scene.remarks.warn(
                f"{counted(erased, 'pixel')} became 0, which means left out; to erase an object, paint the ground's id"
            )
    else:
        scene.remarks.doubt(summary.get("doubt"))
    chosen = summary["options"]["channels"] if scene.source.channels == summary["channels"] else None
    labelling = replace(labelling, trusted=trusted or corrected["labels"], channels=chosen)
    if not (name := summary["outputs"].get("objects")):
        return labelling
    counts = [frame["objects"] for frame in summary["object_statistics"]]
    ids = [id_ for id_, *own in zip(summary["ids"], *counts, strict=True) if set(own) != {None}]
    labelling = replace(labelling, instances_of=tuple(labelling.legend.ids.index(id_) + 1 for id_ in ids))
    wanted = file.kind == "objects" or (corrected["objects"] and not file.kind)
    if not (ids and (wanted or (same and not any(corrected.values())))):
        return labelling
    readers = open_ids(file.path.with_name(name), scene.source)
    return replace(labelling, instances=list(map(_objects_in, readers)), of=labelling.instances_of)


def _open_parents(
    file: LabelFile, scene: Scene, space: Workspace, has_image: bool
) -> Callable[[int, Labelled], Parents]:
    """Each shape is a parent, as is each object of saf's run, or else each id. A mask has one for each piece."""
    names, summary = dict[int, str](), file.summary
    with naming("--within"):
        if "objects" in summary.get("outputs", ()) and file.kind != "labels":
            apart = replace(scene, source=replace(scene.source, remarks=Remarks()))
            labelling = read_labelling(file, apart, space, Measuring(), {}, has_image)
            scene.remarks.warn(*apart.remarks.warnings)
            scene.remarks.doubt(*(f"its parents: {doubt}" for doubt in apart.remarks.doubts))
            objects = (
                labelling.objects(index, labelling.image(scene, index, space)) for index in range(len(scene.frames))
            )
            readers: list[Read] = [one.ids_at for one in objects]
        elif holds_shapes(file.path):
            from saf_cli.io.annotations.placing import place  # imports shapely, which is slow to start

            found = read_shapes(file.path)
            placed = place(found, scene.source, spread=True)
            scene.remarks.add(placed.remarks, file.path.name)
            names = {number: str(shape.class_ or "") for number, shape in enumerate(found.shapes, 1)}
            inside = (shape.is_region or not shape.is_ignored for shape in found.shapes)
            frames = placed.frames([number if own else 0 for number, own in enumerate(inside, 1)])
            readers = [partial(_first_channel, frame) for frame in frames]
        else:
            readers = list(map(_objects_in, open_ids(file.path, scene.source)))
            names = dict(zip(summary.get("ids", ()), summary.get("names") or (), strict=False))
    return lambda index, image: Parents(objects_by_id(image, readers[index], or_mask=not (names or summary)), names)


def _first_channel(frame: Frame, box: Box) -> np.ndarray:
    return frame.read(box).values[..., 0]
