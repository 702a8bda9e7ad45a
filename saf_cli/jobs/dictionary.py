"""Learn a dictionary from files, and write it with its pictures."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..compiled.threads import using_threads
from ..dictionary import embedding
from ..errors import OptionError
from ..flow.watch import Progress
from ..io.atomic import writing
from ..io.write import made_by_saf, write_png
from ..render.colours import Display
from ..render.sheets import patch_map, patch_sheet
from .inputs import find_inputs, located
from .learn import learn_together
from .lesson import Lesson
from .model_file import check_destination, save_model
from .names import read_summary
from .outcome import Outcome
from .outputs import describe_lesson
from .patch_labeller import PatchLabeller
from .request import Request
from .staging import work_folder, write_summary


def learn_dictionary(paths: Sequence[Path], output: Path, request: Request, progress: Progress) -> Iterator[Outcome]:
    """An outcome for each input that failed, and one for the dictionary, which is learned from the others."""
    began = time.perf_counter()
    inputs, failures = find_inputs(paths, request.recursive, request.reading.mask)
    images = [item.path for item in inputs]
    check_destination(output)
    beside = _companions(output, images)
    yield from failures
    with using_threads(request.threads):
        lesson, errors = learn_together(images, request, progress)
        yield from (Outcome.failure(path, error) for path, error in errors.items())
        if lesson is None:
            return
        used = [path for path in images if path not in errors]
        summary = {"inputs": list(map(str, used)), **describe_lesson(lesson, np.dtype(lesson.scaling.dtype))}
        summary = _write(output, beside, lesson, summary, began)
    yield Outcome(output, summary, beside["summary"])


def _companions(output: Path, images: Sequence[Path]) -> dict[str, Path]:
    stem = output.stem if output.suffix.lower() == ".npz" else output.name
    endings = {"sheet": "sheet.png", "map": "map.png", "summary": "summary.json"}
    beside = {key: output.with_name(f"{stem}.{ending}") for key, ending in endings.items()}
    read = set(map(located, images))
    for path in beside.values():
        is_own = made_by_saf(path) or "dictionary" in (read_summary(path) or {}).get("outputs", ())
        if located(path) in read or (os.path.lexists(path) and not is_own):
            raise OptionError(f"{path} would be overwritten; give the dictionary another name")
    return beside


def _write(
    output: Path, beside: dict[str, Path], lesson: Lesson, summary: dict[str, Any], began: float
) -> dict[str, Any]:
    assert isinstance(lesson.labeller, PatchLabeller)
    dictionary = lesson.labeller.dictionary
    patches = Display.of(lesson.scaling, np.dtype(lesson.scaling.dtype), dictionary.channels == 3)(dictionary.patches)
    with work_folder(output.parent) as folder, writing(output):
        write_png(folder / beside["sheet"].name, patch_sheet(patches, dictionary.shares))
        write_png(folder / beside["map"].name, patch_map(patches, embedding(dictionary)))
        summary = summary | {
            "shares": dictionary.shares.tolist(),
            "seconds": round(time.perf_counter() - began, 3),
            "version": __version__,
            "outputs": {"dictionary": output.name, "sheet": beside["sheet"].name, "map": beside["map"].name},
            "provenance": {},
        }
        write_summary(folder / beside["summary"].name, summary)
        beside["summary"].unlink(missing_ok=True)
        save_model(output, lesson)
        for path in beside.values():
            (folder / path.name).replace(path)
    return summary
