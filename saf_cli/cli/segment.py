"""saf segment"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import GroupedCommand
from saf_cli.errors import OptionError
from saf_cli.options import Options


@click.command(
    cls=GroupedCommand,
    short_help="Label the pixels of images and volumes.",
    examples=(
        (
            "Measure three phases in a folder",
            "saf segment scans/ --names pore,matrix,grain --save-model phases.npz --table phases.csv",
        ),
        (
            "Count what you have marked with a few strokes",
            "saf segment cells.tif --scribbles strokes.png --objects --split",
        ),
    ),
)
@flags.inputs("INPUT...")
@flags.output_folder
@flags.method("c", "neigh", "s", "features", "space", "flatten", "channels", channels="all")
@click.option(
    "--scribbles",
    type=flags.PATH,
    metavar="PATH",
    help="Strokes that say what the classes are: a file, or a folder of files named like the images.",
)
@click.option("--names", metavar="LIST", help="A name for each label, as in pore,matrix,grain.")
@click.option("--table", type=flags.PATH, metavar="FILE.csv", help="Write each input's shares and areas to one table.")
@click.option("--objects", is_flag=True, help="Also write the connected parts of each label, and their table.")
@click.option("--min-size", type=click.IntRange(1), metavar="N", help="Drop the objects of fewer pixels.")
@click.option("--split", is_flag=True, help="Separate round objects that touch.")
@click.option("--regions", is_flag=True, help="Also write regions, in which specks and weak boundaries are merged.")
@click.option("--polygons", is_flag=True, help="Also write the outlines of the objects, or of --regions, as GeoJSON.")
@click.option("--confidence", is_flag=True, help="Also write a map that is dark where the labels are unsure.")
@flags.file("--palette", "Assign these colours instead of learning them.")
@flags.file("--save-model", "Learn one set of labels for all inputs, and save it.")
@flags.file("--model", "Assign the labels of a saved model.")
@flags.recursive
@flags.skip_existing
@flags.reading
@flags.output_format
@flags.printing
@flags.max_memory
@flags.threads
@flags.scheduler
@flags.method("preset", "sigma", "rho", "step", "weights", "kernel", "landmarks", "sketch_power")
@flags.method("patch", "seed", "max_steps")
@click.option("--trace", is_flag=True, help="Also write the course of the flow, as a table and a plot.")
def segment(
    inputs: tuple[Path, ...], palette: Path | None, model: Path | None, as_json: bool, quiet: bool, **rest: Any
) -> int:
    """Label the pixels of images and volumes. Each INPUT is a file or a folder.

    For each it writes the labels, a reconstruction, a palette, an overlay and a JSON summary.
    """
    given = flags.take_method(rest)
    learning = {"--palette": palette, "--save-model": rest["save_model"], "--scribbles": rest["scribbles"]}
    for flag, value in (learning | {"--trace": rest["trace"]}).items():
        if model and value:
            raise OptionError(f"{flag} belongs to learning, and --model learns nothing; leave one of them out")
    options = Options.resolve(**given)

    from saf_cli.jobs.batch import run_batch
    from saf_cli.jobs.request import Request

    with Console(quiet, as_json) as console:
        request = (
            Request.for_model(model, given, **rest)
            if model
            else Request.for_fitting(options, palette, given_c=given.get("c"), **rest)
        )
        return console.report(run_batch(inputs, request, console.progress))
