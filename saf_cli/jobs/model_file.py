"""Models and dictionaries on disk."""

import os
from pathlib import Path
from typing import Any

from saf_cli.errors import OptionError
from saf_cli.files.archive import archive_kind, read_archive, write_archive
from saf_cli.files.atomic import writing
from saf_cli.files.guard import naming
from saf_cli.jobs import pixel_labeller
from saf_cli.jobs.lesson import Lesson
from saf_cli.jobs.results.staging import sweep, work_folder


def load_dictionary(path: Path, **changes: Any) -> Lesson:
    from saf_cli.jobs import patch_labeller

    _, arrays = read_archive(path, patch_labeller.PatchLabeller.kind, patch_labeller.PatchLabeller.version)
    with naming(str(path)):
        return patch_labeller.load(arrays, **changes)


def load_model(path: Path, given: dict[str, Any]) -> Lesson:
    """A model or a dictionary. The options that were `given` beside it must be its own."""
    if archive_kind(path) == "dictionary":
        lesson = load_dictionary(path)
    else:
        _, arrays = read_archive(path, pixel_labeller.PixelLabeller.kind, pixel_labeller.PixelLabeller.version)
        with naming(str(path)):
            lesson = pixel_labeller.load(arrays)
    for name, value in given.items():
        # A model holds only the σ that auto came to.
        if value != (own := getattr(lesson.options, name)) and (name, value) != ("sigma", "auto"):
            flag = "--" + name.replace("_", "-")
            raise OptionError(f"{flag} {value} contradicts {path}, which was learned with {flag} {own}; leave it out")
    return lesson


def check_destination(path: Path) -> None:
    """Find out before the work whether a model can be saved here."""
    if os.path.lexists(path) and not (path.is_file() and archive_kind(path)):
        raise OptionError(f"{path} exists and is not a model or dictionary from saf; give the name of a new file")
    sweep(path.parent)
    with work_folder(path.parent):
        pass


def save_model(path: Path, lesson: Lesson) -> None:
    assert lesson.labeller, "quadratic runs are refused before they learn"
    with work_folder(path.parent) as folder, writing(path):
        write_archive(folder / path.name, lesson.labeller.kind, lesson.labeller.version, lesson.labeller.to_arrays())
        (folder / path.name).replace(path)
