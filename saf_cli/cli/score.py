"""saf score"""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console, _printable, complain
from saf_cli.cli.help import Command


class _ScoreConsole(Console):
    def show(self, report: Iterable[str], json_lines: Iterable[dict[str, Any]]) -> None:
        """The report is the answer, and goes to stdout. With --json the lines go there, and the report to stderr."""
        if self._as_json:
            for line in report:
                self.say(line)
        with self._above_bar(), contextlib.suppress(BrokenPipeError):
            if self._as_json:
                for entries in json_lines:
                    self._print_json(entries)
            else:
                click.echo("\n".join(map(_printable, report)))


@click.command(
    cls=Command,
    short_help="Compare labels with true ones.",
    examples=(
        ("Check one result against a mask", "saf score saf-out/a.labels.png a_mask.png"),
        ("Check a folder whose ids differ from the truth's", "saf score saf-out truth --match --table scores.csv"),
        ("Check a count", "saf score saf-out outlines --objects"),
    ),
)
@click.argument("found", type=flags.PATH)
@click.argument("truth", type=flags.PATH)
@flags.for_classes("--match", is_flag=True, help="First pair labels with classes so that the most pixels agree.")
@flags.for_classes(
    "--ignore",
    metavar="VALUE|none",
    help="The value or #colour of the truth that is not scored.  [default: 0, if the truth is sparse]",
)
@flags.for_results("--objects", is_flag=True, help="Score objects: precision, recall, F1 and the error of the count.")
@flags.for_results(
    "--table", type=flags.PATH, metavar="FILE.csv|xlsx", help="Also write a row for each image and class."
)
@flags.printing
def score(
    found: Path, truth: Path, match: bool, ignore: str | None, objects: bool, table: Path | None, **printing: bool
) -> int:
    """Compare the labels in FOUND with the true ones in TRUTH: two label images or volumes, or two folders whose
    files are paired by name.

    The truth may be sparse, as strokes are: 0 is then not scored. In a dense truth and in a mask, 0 is a class.
    With --objects it may also be points, one in each object.
    """
    from saf_cli.jobs.scoring import all_warnings, parse_ignore
    from saf_cli.jobs.scoring.report import check_destination, json_lines, report_lines, write_table
    from saf_cli.jobs.scoring.run import Scoring, score_paths
    from saf_cli.messages import warn

    unscored, failures = parse_ignore(ignore), []
    if table:
        check_destination(table)

    def failed(message: str) -> None:
        failures.append(message)
        complain(message)

    with _ScoreConsole(**printing) as console:
        total = score_paths(found, truth, Scoring(objects, match, unscored, failed, console.progress))
        if table:
            write_table(table, total)
        console.show(report_lines(total, len(failures)), json_lines(total))
        for warning in all_warnings(total):
            warn(warning)
    return 1 if failures else 0
