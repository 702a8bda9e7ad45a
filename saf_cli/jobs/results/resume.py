"""Whether an earlier result is what this run would make, or has corrections that must stand."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli._version import __version__
from saf_cli.files.replacement import Record
from saf_cli.io.annotations.layers import Layer
from saf_cli.io.images.axes import in_bands
from saf_cli.io.images.source import Frame
from saf_cli.io.listing import files_of_all
from saf_cli.io.read import open_layers
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.measurements import label_areas
from saf_cli.jobs.results.staging import Target, statuses, stored_bytes
from saf_cli.measure.populations import statistics
from saf_cli.messages import warn
from saf_cli.picture import Box, Strokes

FINDING = ("objects_of", "split", "diagonal", "min_size")  # the flags that decide the objects
_PLACES = ("folder", "table", "object_table")  # where results go does not change them
_OUTDATED = ("excluded", "objects", "objects_dropped", "regions", "regions_merged", "size_quantiles")


def _stamps(files: list[Path]) -> list[tuple[int, int]]:
    """The size of each, and the time of its last change."""
    return [(stored_bytes(path), max(status.st_mtime_ns for status in statuses(path))) for path in files]


def _digest(strokes: Strokes | None) -> str | None:
    return hashlib.sha256(strokes.places.tobytes() + strokes.classes.tobytes()).hexdigest() if strokes else None


def provenance(target: Target, request: Request) -> dict[str, Any]:
    """A digest of all that decides the results, and the memory limit, which decides the size of a sample. The rest
    lets `saf measure` read the input again in the same way."""
    reading, classes, mask = request.reading, request.classes, request.reading.mask_of(target.source)
    recipe = [
        (__version__, _stamps(reading.files_of(target.source)), mask and (mask.name, _stamps(files_of_all([mask])))),
        (reading.axes, reading.frame, reading.stack, reading.pixel_size, reading.rectangle),
        reading.pattern and reading.pattern.text,
        (asdict(classes.options), classes.counts, classes.legend.to_json(), classes.model and classes.model.digest),
        list(map(_digest, classes.strokes.get(target.source, ()))),
        classes.palette and (classes.palette.colours.tolist(), classes.palette.display),
        {name: value for name, value in asdict(request.outputs).items() if name not in _PLACES},
    ]
    joined = {
        channel: [[os.path.relpath(file, target.source.parent) for file in slices] for slices in times]
        for channel, times in reading.joined.get(target.source, {}).items()
    }
    slices = sorted(file.name for file in reading.slices if file.parent == target.source.resolve())
    read = {"axes": reading.axes, "frame": reading.frame, "stack": reading.stack, "slices": slices, "joined": joined}
    digest = hashlib.sha256(json.dumps(recipe).encode()).hexdigest()
    return {"recipe": digest, "max_memory": request.max_memory, "reading": read}


def is_edited(written: Path, summary: dict[str, Any], key: str) -> bool:
    """Whether this output of the summary that was `written` there has been changed. Where the record is lost or is yet
    to be made, the summary still gives the size."""
    record, name = Record(written), summary["outputs"].get(key)
    if not name or not (path := written.with_name(name)).exists() or record.is_intact(path):
        return False
    return stored_bytes(path) != summary["provenance"]["bytes"][key] or record.is_edited(path)


def finished(target: Target, request: Request) -> Outcome | None:
    """The earlier result, if it is complete and up to date, or if somebody has corrected its labels."""
    name = target.names[0]
    if (summary := target.earlier(name)) is None:
        return None
    record, written = target.record(name), target.shown_folder / f"{name}.json"
    try:
        then, now = summary["provenance"], provenance(target, request)
        same_sample = request.classes.model or not summary["sampled"] or then["max_memory"] == now["max_memory"]
        up_to_date = bool(then["recipe"] == now["recipe"] and same_sample)
        paths = {key: target.folder / file for key, file in summary["outputs"].items()}
        edited = partial(is_edited, target.folder / written.name, summary)
        if not record.is_intact(paths["labels"]) or edited("objects"):
            counted = counted_again(target, request, summary)
            if counted["sizes"] != summary["sizes"] or edited("labels") or edited("objects"):
                corrected = as_corrected(target, request, counted, up_to_date)
                return Outcome(target.path, corrected, written, skipped="its labels were corrected")
        # The batch's tables are made from these two, and must not take on what was typed into them.
        if record.is_edited(written) or (request.outputs.object_table and edited("objects_table")):
            return None
        if up_to_date and all(path.exists() for path in paths.values()):
            return Outcome(target.path, summary, written, skipped=f"{written} is up to date")
    except (OSError, KeyError, TypeError, ValueError):  # the labels are gone or damaged, or the summary was edited
        pass
    return None


@dataclass(frozen=True)
class _Labels:
    """A file's values as their places among the `ids`, which begin with 0. Any other value comes after the last."""

    layer: Layer
    ids: list[int]

    def __getitem__(self, box: Box) -> np.ndarray:
        picture = self.layer.picture(box)
        values = np.where(picture.mask, picture.values[..., 0], 0)
        known = np.isin(values, self.ids) & (picture.channels == 1)
        return np.where(known, np.searchsorted(self.ids, values), len(self.ids))


def counted_again(target: Target, request: Request, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with the sizes that its labels have now, or None if they cannot be counted. Objects are unknown."""
    with request.open(target.source) as scene:
        layers = open_layers(target.folder / summary["outputs"]["labels"], scene.source, "labels")
        frames = zip(scene.frames, layers, strict=True)
        areas = [_areas(frame, _Labels(layer, [0, *summary["ids"]])) for frame, layer in frames]
        objects = [statistics({}, summary["clusters"], 0, frame.geometry) for frame in scene.frames]
    pixels = [frame["pixels"] for frame in areas]
    sizes = np.sum(pixels, axis=0).tolist() if all(pixels) else None
    return summary | {"sizes": sizes, "areas": areas, "object_statistics": objects}


def _areas(frame: Frame, labels: _Labels) -> dict[str, Any]:
    counts = np.zeros(len(labels.ids) + 1, np.int64)
    for box in in_bands(frame.shape):
        counts += np.bincount(labels[box].ravel(), minlength=len(counts))
    unit = frame.geometry.area_unit
    if counts[-1]:
        return {"pixels": None, "area": None, "unit": unit}
    return {"pixels": counts[1:-1].tolist(), "area": label_areas(frame, labels, counts[:-1]), "unit": unit}


def as_corrected(target: Target, request: Request, counted: dict[str, Any], up_to_date: bool) -> dict[str, Any]:
    """The summary from `counted_again`, without what the corrections may have made untrue. It tells the user."""
    summary = {key: value for key, value in counted.items() if key not in _OUTDATED}
    summary["outputs"] = {key: file for key, file in counted["outputs"].items() if key != "objects_table"}
    doubts = []
    if not summary["sizes"]:
        doubts.append("they are not counted, since they hold colours or unknown ids")
    if request.outputs.objects:
        doubts.append("their objects are not measured until you run saf measure")
    else:
        del summary["object_statistics"]
    if not up_to_date:
        doubts.append("they stem from another input or other settings")
    kept = "its labels were corrected and are kept"
    doubt = f"{kept}, but {', and '.join(doubts)}" if doubts else None
    warn(f"{target.path}: {doubt or kept}; to label it anew, leave out --skip-existing")
    return summary | {"doubt": doubt, "doubt_score": None, "fit": None, "expected_accuracy": None}
