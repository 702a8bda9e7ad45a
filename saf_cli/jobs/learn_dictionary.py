"""Learn a dictionary from files, and write it with its pictures."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli._version import __version__
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import OptionError
from saf_cli.files.archive import write_archive
from saf_cli.files.atomic import writing
from saf_cli.files.replacement import Record, replace_changed, work_folder
from saf_cli.flow.callbacks import Progress
from saf_cli.io.listing import located
from saf_cli.io.write import made_by_saf, write_png
from saf_cli.jobs.inputs import Outcome, find_inputs
from saf_cli.jobs.learning import fit_together
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.outputs import describe_model
from saf_cli.jobs.results.pictures import scene_display
from saf_cli.jobs.results.staging import read_summary, write_summary
from saf_cli.messages import Remarks
from saf_cli.models import store
from saf_cli.models.patches.dictionary import Dictionary, multidimensional_scaling
from saf_cli.render.sheets import palette_sheet, patch_map
from saf_cli.render.text import Key


def learn_dictionary(paths: Sequence[Path], output: Path, request: Request, progress: Progress) -> Iterator[Outcome]:
    """An outcome for each input that failed, and one for the dictionary, which is learned from the others."""
    began = time.perf_counter()
    inputs, failures, reading = find_inputs(paths, request.recursive, request.reading)
    request = replace(request, reading=reading)
    images = [item.path for item in inputs]
    store.check_destination(output)
    beside = _companions(output, images)
    yield from failures
    remarks = Remarks()
    with using_threads(request.threads):
        dictionary, errors, _ = fit_together(images, request, progress, remarks)
        yield from (Outcome.failure(path, error) for path, error in errors.items())
        if dictionary is None:
            return
        assert isinstance(dictionary, Dictionary)
        used = [path for path in images if path not in errors]
        with request.open(used[0]) as scene:
            patches = scene_display(scene)(dictionary.prototypes)
    with work_folder(output.parent) as folder, writing(output):
        key = Key.of(dictionary.legend, dictionary.shares)
        write_png(folder / beside["sheet"].name, palette_sheet(list(patches), key))
        write_png(folder / beside["map"].name, patch_map(patches, multidimensional_scaling(dictionary)))
        summary = {
            "inputs": list(map(str, used)),
            **describe_model(dictionary, np.dtype(dictionary.scaling.dtype)),
            **remarks.summary(),
            "shares": dictionary.shares.tolist(),
            "seconds": round(time.perf_counter() - began, 3),
            "version": __version__,
            "outputs": {"dictionary": output.name, "sheet": beside["sheet"].name, "map": beside["map"].name},
            "provenance": {},
        }
        write_summary(folder / beside["summary"].name, summary)
        write_archive(folder / output.name, dictionary.to_arrays())
        store.check_destination(output)  # another file may have taken its name meanwhile
        replace_changed({folder / path.name: path for path in (output, *beside.values())})
    yield Outcome(output, summary, beside["summary"])


def _companions(output: Path, images: Sequence[Path]) -> dict[str, Path]:
    stem = output.stem if output.suffix.lower() == ".npz" else output.name
    endings = {"sheet": "sheet.png", "map": "map.png", "summary": "summary.json"}
    beside = {key: output.with_name(f"{stem}.{ending}") for key, ending in endings.items()}
    read, record = set(map(located, images)), Record(beside["summary"])
    for path in beside.values():
        is_own = made_by_saf(path) or "dictionary" in (read_summary(path) or {}).get("outputs", ())
        if located(path) in read or (os.path.lexists(path) and not (is_own or path.name in record.digests)):
            raise OptionError(f"{path} would be overwritten; give the dictionary another name")
    return beside
