"""Scores as the printed report, as the rows of --table, and as the lines of --json."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from saf_cli.files.replacement import replace_changed, work_folder
from saf_cli.io.spreadsheet import write_tables
from saf_cli.jobs.results.staging import check_table_place
from saf_cli.jobs.scoring import Score

_MOST_CLASSES = 40  # in the list, and
_MOST_COLUMNS = 12  # in the confusion matrix

_OF_IMAGE = ["pixels", "unscored", "excluded", "accuracy", "kappa", "ari", "mean_iou"]
_OF_OBJECTS = [field.name for field in fields(Score) if "object" in field.name] + ["count_error"]


def report_lines(total: Score, failures: int) -> Iterator[str]:
    """What `saf score` prints."""
    yield from _columns(_image_rows(total), left=2)
    if total.true_objects is not None:
        yield from ("", *_columns(_object_rows(total), left=1))
    if len(total.classes) <= _MOST_CLASSES:
        yield from ("", *_columns(_class_rows(total), left=3))
    if len(total.classes) <= _MOST_COLUMNS:
        yield from ("", *_columns(_confusion_rows(total), left=1))
    else:
        yield from ("", f"There are {len(total.classes):,} classes; --json has their scores and confusion matrix.")
    scored = f"Scored {total.pixels:,} of {total.pixels + total.unscored + total.excluded:,} pixels"
    if total.unscored:
        scored += f"; {total.unscored:,} have no truth"
    if total.excluded:
        scored += f"; {total.excluded:,} are excluded from the labels"
    yield from ("", *(f"{line}." for line in (scored, *total.notes)))
    if failures:
        yield f"{failures:,} pair(s) of files could not be scored, and are left out."


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _text(value: object) -> str:
    return "-" if value is None else str(value)


def _named(total: Score) -> list[tuple[str, str, Score]]:
    """Each image, and after several all of them."""
    rows = [(_within(one.found, total.found), _within(one.truth, total.truth), one) for one in total.images]
    return [*rows, (f"all {len(rows):,} together", "", total)] if len(rows) > 1 else rows


def _within(file: str | None, folder: str | None) -> str:
    return Path(str(file)).name if file == folder else str(Path(str(file)).relative_to(str(folder)))


def _image_rows(total: Score) -> Iterator[Sequence[str]]:
    def measures(score: Score) -> tuple[float | None, ...]:
        return score.accuracy, score.kappa, score.ari, score.mean_iou

    yield "found", "truth", "pixels", "accuracy", "kappa", "ARI", "mean IoU"
    for found, truth, score in _named(total):
        yield found, truth, f"{score.pixels:,}", *map(_number, measures(score))
    if len(total.images) > 1:
        each = map(measures, total.images)
        columns = [[value for value in one if value is not None] for one in zip(*each, strict=True)]
        yield "mean of the images", "", "", *(_number(fmean(one) if one else None) for one in columns)


def _object_rows(total: Score) -> Iterator[Sequence[str]]:
    yield "objects", "true", "found", "matched", "count error", "precision", "recall", "F1"
    for name, _, one in _named(total):
        counts = (f"{count:,}" for count in (one.true_objects, one.found_objects, one.matched_objects))
        measures = map(_number, (one.object_precision, one.object_recall, one.object_f1))
        yield name, *counts, f"{one.count_error:+,}", *measures


def _class_rows(total: Score) -> Iterator[Sequence[str]]:
    yield "class", "label", "name", "IoU", "Dice", "true share", "found share", "error in points"
    for one in total.classes:
        shares = f"{one.true_share:.2%}", f"{one.found_share:.2%}", f"{100 * one.share_error:+.2f}"
        yield _text(one.id), _text(one.label), one.name or "", _number(one.iou), _number(one.dice), *shares


def _confusion_rows(total: Score) -> Iterator[Sequence[str]]:
    yield "pixels", *(f"label {_text(one.label)}" for one in total.classes)
    for one, row in zip(total.classes, total.confusion, strict=True):
        if one.id is not None:
            yield f"class {one.id}", *(f"{count:,}" for count in row)


def _columns(rows: Iterator[Sequence[str]], left: int) -> Iterator[str]:
    """The first `left` columns are text, and the others numbers."""
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(cell.ljust(width) if at < left else cell.rjust(width) for at, (cell, width) in cells).rstrip()


def check_destination(path: Path) -> None:
    check_table_place(path, "saf score", ("scope,found,truth,",))


def write_table(path: Path, total: Score) -> None:
    """A row for each image and class; after several images, also for each class of all together."""
    scopes = [("image", image) for image in total.images]
    if len(scopes) > 1:
        scopes.append(("all", total))
    measures = _OF_IMAGE if total.true_objects is None else _OF_IMAGE + _OF_OBJECTS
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
    left_out = ["images", *_OF_OBJECTS] if score.true_objects is None else ["images"]
    entries = {field.name: getattr(score, field.name) for field in fields(score) if field.name not in left_out}
    return {"found": score.found, "truth": score.truth} | entries | {"classes": list(map(asdict, score.classes))}
