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
            "Count cells, after painting a few strokes on cells and background",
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
    help="An image in which you have painted a few strokes on each class, one colour for each. For several inputs, "
    "a folder of such drawings, named like their images.",
)
@click.option(
    "--names",
    metavar="LIST",
    help="A name for each label, as in pore,matrix,grain: darkest first, or in the order of the strokes' ids. Their "
    "number is the default of -c.",
)
@click.option(
    "--table",
    type=flags.PATH,
    metavar="FILE.csv",
    help="Write one table with the area and area fraction of each label in each input.",
)
@click.option(
    "--objects", is_flag=True, help="Number and measure each object: a connected piece of one label, such as a cell."
)
@click.option(
    "--min-size",
    type=click.IntRange(1),
    metavar="N",
    help="Leave out objects of fewer than N pixels. Implies --objects.",
)
@click.option("--split", is_flag=True, help="Separate round objects that touch. Implies --objects.")
@click.option(
    "--regions",
    is_flag=True,
    help="Also divide a photo into larger regions, by merging specks and areas with no clear edge between them.",
)
@click.option("--polygons", is_flag=True, help="Also write the outlines of the objects, or of --regions, as GeoJSON.")
@click.option("--confidence", is_flag=True, help="Also write an image that is dark where the labels are uncertain.")
@flags.file("--palette", "Use the colours in this text file as the classes, one on each line.")
@flags.file(
    "--save-model",
    "Learn the classes from all inputs together, so that a label means the same in each, and save them to this file.",
)
@flags.file("--model", "Use the classes that --save-model saved earlier.")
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
@click.option("--trace", is_flag=True, help="Also write a table and a plot of how the labels formed, step by step.")
def segment(
    inputs: tuple[Path, ...], palette: Path | None, model: Path | None, as_json: bool, quiet: bool, **rest: Any
) -> int:
    """Sort the pixels of images and volumes into classes. Each INPUT is a file or a folder.

    Each class gets a number, its label. For each input, saf writes the label image, an overlay for checking it, a
    reconstruction in the mean colour of each class, a picture of those colours, and a JSON summary.

    Most runs need none of the flags under Method. These bring in a method that is several times slower: --s below 1,
    --sigma, --weights uniform or nonlocal, --kernel, --landmarks and --sketch-power.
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
