"""The commands that take labels: saf measure and saf score."""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console, complain
from saf_cli.messages import warn


@flags.command(
    short_help="Measure labels, from saf or from another program.",
    examples={
        "Measure again, after correcting labels by hand": "saf measure saf-out --keep 'circularity>0.7' --table t.csv",
        "Measure Cellpose's masks": "saf measure masks/ --image images/ --instances --object-table cells.csv",
        "Count the foci in each nucleus": "saf measure foci-out --within nuclei-out --table foci.csv",
    },
)
@flags.inputs("LABELS...")
@flags.for_inputs(
    "--image",
    type=flags.PATH,
    help="The image that the labels belong to, or a folder of images that are named like their labels. It gives the "
    "brightness and the pixel size. saf's own results need none.",
)
@flags.for_classes(
    "--instances", is_flag=True, help="Each id is an object and not a class, as in the masks of Cellpose and StarDist."
)
@flags.for_classes("--names", metavar="LIST", help="Name the labels in the order of their ids, as in ground,crack.")
@flags.output
@flags.for_results(
    "--within",
    type=flags.PATH,
    help="Relate each object to the parent that holds most of it. Give named shapes, a label image, saf's results of "
    "another run, or a folder of these. Objects gain the columns within and parent, and each parent gets a row in a "
    "table of its own.",
)
@flags.for_results(
    "--grow",
    metavar="DISTANCE|LABEL",
    help="Make a cell around each object, and measure the object, the ring and the cell. Grow by a distance, as in 3um "
    "or 10px, or over a class, as in cytoplasm or label2. A bare number is a distance in the table's unit.",
)
@flags.for_results(
    "--skeleton",
    is_flag=True,
    help="Measure fibres, cracks, vessels and roots along their centre lines: length, width, branches, tortuosity, "
    "length per area and directions. Implies --diagonal.",
)
@flags.for_results(
    "--keep",
    metavar="CONDITIONS",
    multiple=True,
    help="Keep only the objects that meet all conditions on their columns, as in 'circularity>0.7,area<500'.",
)
@flags.measuring
@flags.output_format
@flags.reading
@flags.recursive
@flags.max_memory
@flags.threads
@flags.printing
def measure(inputs: tuple[Path, ...], as_json: bool, quiet: bool, **rest: Any) -> int:
    """Count and measure the objects in labels. LABELS are saf's results, with any corrections made by hand, or label
    images from another program, in which 0 is the ground. Each is a file or a folder.

    It writes the tables, pictures and exports that segment does, as NAME.measured.*, and leaves the labels as they are.
    """
    from saf_cli.jobs.measuring import Measuring, measure_batch

    with Console(quiet, as_json) as console:
        return console.report(measure_batch(inputs, *Measuring.from_flags(**rest), console.progress))


@flags.command(
    short_help="Compare labels with true ones.",
    examples={
        "Check one result against a mask": "saf score saf-out/a.labels.png a_mask.png",
        "Check a folder whose ids differ from the truth's": "saf score saf-out truth --match --table scores.csv",
        "Check a count": "saf score saf-out outlines --objects",
    },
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

    unscored, failures = parse_ignore(ignore), []
    if table:
        check_destination(table)

    def failed(message: str) -> None:
        failures.append(message)
        complain(message)

    with Console(**printing) as console:
        total = score_paths(found, truth, Scoring(objects, match, unscored, failed, console.progress))
        if table:
            write_table(table, total)
        console.answer(report_lines(total, len(failures)), json_lines(total))
        for warning in all_warnings(total):
            warn(warning)
    return 1 if failures else 0
