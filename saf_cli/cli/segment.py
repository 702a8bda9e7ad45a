"""saf segment"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.errors import OptionError
from saf_cli.options import Options


@click.command(short_help="Label the pixels of images and volumes.")
@flags.inputs("INPUT...")
@flags.output_folder
@flags.method("c", "neigh", "s", "features", "space", "flatten", "channels", channels="all")
@click.option("--regions", is_flag=True, help="Also write connected regions and their table.")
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
    for flag, value in (("--palette", palette), ("--save-model", rest["save_model"]), ("--trace", rest["trace"])):
        if model and value:
            raise OptionError(f"{flag} belongs to learning, and --model learns nothing; leave one of them out")
    options = Options.resolve(**given)

    from saf_cli.jobs.batch import run_batch
    from saf_cli.jobs.request import Request

    with Console(quiet, as_json) as console:
        request = Request.for_model(model, given, **rest) if model else Request.for_fitting(options, palette, **rest)
        return console.report(run_batch(inputs, request, console.progress))
