"""saf measure"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import Command


@click.command(
    cls=Command,
    short_help="Measure labels, from saf or from another program.",
    examples=(
        (
            "Measure again, after correcting labels by hand",
            "saf measure saf-out --keep 'circularity>0.7' --table t.csv",
        ),
        ("Measure Cellpose's masks", "saf measure masks/ --image images/ --instances --object-table cells.csv"),
        ("Count the foci in each nucleus", "saf measure foci-out --within nuclei-out --table foci.csv"),
    ),
)
@flags.inputs("LABELS...")
@flags.for_inputs(
    "--image",
    type=flags.PATH,
    metavar="PATH",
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
    metavar="PATH",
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
