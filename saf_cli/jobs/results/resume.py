"""Whether an earlier result is what this run would make, or has corrections that must stand."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from saf_cli._version import __version__
from saf_cli.io.listing import files_of_all
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.corrections import as_corrected, counted_again
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.results.staging import statuses, stored_bytes
from saf_cli.picture import Strokes


def _stamp(path: Path) -> tuple[int, int]:
    """The size, and the time of the last change."""
    return stored_bytes(path), max(status.st_mtime_ns for status in statuses(path))


def _stamps(files: list[Path]) -> list[tuple[int, int]]:
    return list(map(_stamp, files))


def _digest(strokes: Strokes | None) -> str | None:
    return hashlib.sha256(strokes.places.tobytes() + strokes.classes.tobytes()).hexdigest() if strokes else None


def provenance(target: Target, request: Request) -> dict[str, Any]:
    """A digest of all that decides the results, and the memory limit, which decides the size of a sample."""
    reading, palette, mask = request.reading, request.palette, request.reading.mask_of(target.source)
    recipe = [
        (
            __version__,
            _stamps(reading.files_of(target.source)),
            asdict(request.options) | ({"c": "auto"} if request.counts else {}),
            request.regions,
            request.trace,
        ),
        (reading.axes, reading.frame, mask and (mask.name, _stamps(files_of_all([mask])))),
        (reading.stack, reading.pixel_size, request.output_format),
        (request.confidence, request.legend.to_json(), list(map(_digest, request.strokes.get(target.source, ())))),
        (request.objects, request.min_size, request.split, request.polygons),
        (request.objects_of, request.diagonal, request.export, request.display),
        palette and (palette.colours.tolist(), palette.display),
        request.model and request.model.digest,
    ]
    return {"recipe": hashlib.sha256(json.dumps(recipe).encode()).hexdigest(), "max_memory": request.max_memory}


def finished(target: Target, request: Request) -> Outcome | None:
    """The earlier result, if it is complete and up to date, or if somebody has corrected its labels."""
    name = target.names[0]
    if (summary := target.earlier(name)) is None:
        return None
    record, written = target.record(name), target.shown_folder / f"{name}.json"
    try:
        then, now = summary["provenance"], provenance(target, request)
        same_sample = request.model or not summary["sampled"] or then["max_memory"] == now["max_memory"]
        up_to_date = bool(then["recipe"] == now["recipe"] and same_sample)
        paths = {key: target.folder / file for key, file in summary["outputs"].items()}

        def is_edited(key: str) -> bool:
            """Where the record is lost or is yet to be made, the summary still gives the size."""
            if key not in paths or not paths[key].exists() or record.is_intact(paths[key]):
                return False
            return stored_bytes(paths[key]) != then["bytes"][key] or record.is_edited(paths[key])

        if not record.is_intact(paths["labels"]) or is_edited("objects"):
            counted = counted_again(target, request, summary)
            if counted["sizes"] != summary["sizes"] or is_edited("labels") or is_edited("objects"):
                return Outcome(target.path, as_corrected(target, request, counted, up_to_date), written, skipped=True)
        # The batch's tables are made from these two, and must not take on what was typed into them.
        if record.is_edited(written) or (request.object_table and is_edited("objects_table")):
            return None
        if up_to_date and all(path.exists() for path in paths.values()):
            return Outcome(target.path, summary, written, skipped=True)
    except (OSError, KeyError, TypeError, ValueError):  # the labels are gone or damaged, or the summary was edited
        pass
    return None
