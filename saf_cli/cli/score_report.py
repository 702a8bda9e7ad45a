"""What `saf score` prints."""

import contextlib
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from saf_cli.cli.console import Console, _printable
from saf_cli.jobs.scoring.table import json_lines
from saf_cli.measure.scoring.result import Score, all_warnings
from saf_cli.notices import warn

_MOST_CLASSES = 40  # in the list, and
_MOST_COLUMNS = 12  # in the confusion matrix


class ScoreConsole(Console):
    def show(self, total: Score, failures: int) -> None:
        """The report is the answer, and goes to stdout. With --json the lines go there, and the report to stderr."""
        text = _report(total, failures)
        if self._as_json:
            for line in text:
                self.say(line)
        with self._above_bar(), contextlib.suppress(BrokenPipeError):
            if self._as_json:
                for entries in json_lines(total):
                    self._print_json(entries)
            else:
                click.echo("\n".join(map(_printable, text)))
        for warning in all_warnings(total):
            warn(warning)


def _report(total: Score, failures: int) -> Iterator[str]:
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
    scored += f"; {total.unscored:,} have no truth" * bool(total.unscored)
    scored += f"; {total.excluded:,} are excluded from the labels" * bool(total.excluded)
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
    return rows + [(f"all {len(rows):,} together", "", total)] * (len(rows) > 1)


def _within(file: str | None, folder: str | None) -> str:
    return Path(str(file)).name if file == folder else str(Path(str(file)).relative_to(str(folder)))


def _image_rows(total: Score) -> Iterator[Sequence[str]]:
    def measures(score: Score) -> tuple[float | None, ...]:
        return score.accuracy, score.kappa, score.ari, score.mean_iou

    yield "found", "truth", "pixels", "accuracy", "kappa", "ARI", "mean IoU"
    for found, truth, score in _named(total):
        yield found, truth, f"{score.pixels:,}", *map(_number, measures(score))
    if len(total.images) > 1:
        columns = (
            [value for value in one if value is not None] for one in zip(*map(measures, total.images), strict=True)
        )
        yield "mean of the images", "", "", *(_number(statistics.fmean(one) if one else None) for one in columns)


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
