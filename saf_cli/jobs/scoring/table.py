"""Scores as data: the rows of --table, and the lines of --json."""

from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.files.replacement import replace_changed
from saf_cli.files.work_folder import work_folder
from saf_cli.io.exports.spreadsheet import write_tables
from saf_cli.jobs.results.table_place import check_table_place
from saf_cli.measure.scoring.result import Score

_OF_IMAGE = ["pixels", "unscored", "excluded", "accuracy", "kappa", "ari", "mean_iou"]
_OF_OBJECTS = [field.name for field in fields(Score) if "object" in field.name] + ["count_error"]


def check_destination(path: Path) -> None:
    check_table_place(path, "saf score", ("scope,found,truth,",))


def write_table(path: Path, total: Score) -> None:
    """A row for each image and class; after several images, also for each class of all together."""
    scopes = [("image", image) for image in total.images] + [("all", total)] * (len(total.images) > 1)
    measures = _OF_IMAGE + _OF_OBJECTS * (total.true_objects is not None)
    rows = [
        {"scope": scope, "found": score.found, "truth": score.truth, **asdict(one)}
        | {key: getattr(score, key) for key in measures}
        for scope, score in scopes
        for one in score.classes
    ]
    check_destination(path)  # the name may have been taken meanwhile
    table = {key: np.array([_cell(row[key]) for row in rows], object) for key in rows[0]}
    with work_folder(path.parent) as folder:
        write_tables(folder / path.name, [table])
        replace_changed({folder / path.name: path})


def _cell(value: object) -> object:
    return "" if value is None else float(f"{value:.12g}") if isinstance(value, float) else value


def json_lines(total: Score) -> Iterator[dict[str, Any]]:
    """One for each image and no other, so that a script can count or average them. Each holds the `total`."""
    of_all = {"images": len(total.images), **_entries(total)}
    for image in total.images:
        yield _entries(replace(image, warnings=total.warnings + image.warnings)) | {"total": of_all}


def _entries(score: Score) -> dict[str, Any]:
    left_out = ["images", *_OF_OBJECTS * (score.true_objects is None)]
    entries = {field.name: getattr(score, field.name) for field in fields(score) if field.name not in left_out}
    return {"found": score.found, "truth": score.truth} | entries | {"classes": list(map(asdict, score.classes))}
