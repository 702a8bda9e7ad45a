"""saf segment"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import Command
from saf_cli.errors import OptionError
from saf_cli.options import Options, split_count


@click.command(
    cls=Command,
    short_help="Label the pixels of images and volumes.",
    common=(
        "--c",
        "--names",
        "--scribbles",
        "--features",
        "--neigh",
        "--save-model",
        "--model",
        "--output",
        "--table",
        "--objects",
        "--split",
        "--pixel-size",
        "--mask",
    ),
    examples=(
        (
            "Measure three phases in a folder",
            "saf segment scans/ --names pore,matrix,grain --table phases.csv",
        ),
        (
            "Count cells, after painting a few strokes on cells and background",
            "saf segment cells.tif --scribbles strokes.png --objects-of 2 --split",
        ),
    ),
)
@flags.inputs("INPUT...")
@flags.option(
    "c",
    type=flags.count_or_auto,
    metavar="N|auto",
    text="How many classes to look for. Fewer may be found. auto chooses up to 8. With more than 8, saf aims to "
    "reproduce the image's colours.",
    shown=f"{Options.c}, or auto with a flag for objects",
)
@flags.for_classes(
    "--scribbles",
    type=flags.PATH,
    metavar="PATH",
    help="Learn from a few strokes on each class. Give an image painted with one colour for each, or shapes from "
    "QuPath, QGIS, ImageJ, Labkit or LabelMe. For several inputs, give a folder of drawings, named like their images.",
)
@flags.names
@flags.for_classes("--separately", is_flag=True, help="With --names, let each input find its own classes.")
@flags.for_classes(
    "--merge-names",
    is_flag=True,
    help="Make one class of the labels that share a name, as in --names pore,grain,grain.",
)
@flags.for_classes(
    "--palette",
    type=flags.PATH,
    metavar="FILE",
    help="Use the colours in this text file as the classes, one on each line.",
)
@flags.for_classes(
    "--save-model",
    type=flags.PATH,
    metavar="FILE",
    help="Save the classes to this file. They are learned from all inputs together, so that a label means the same in "
    "each.",
)
@flags.for_classes("--model", type=flags.PATH, metavar="FILE", help="Use the classes that --save-model saved.")
@flags.options("adapt", "features", "network", "patch", "neigh")
@flags.output
@flags.measuring
@flags.for_results(
    "--regions",
    is_flag=True,
    help="Also divide a photo into larger regions, by merging specks and areas with no clear edge between them.",
)
@flags.for_results(
    "--confidence", is_flag=True, help="Also write an image that is dark where the labels are uncertain."
)
@flags.output_format
@flags.reading
@flags.options("overlays", "channels", "s", "space", "flatten", "preset", "sigma", "rho", "step", "weights")
@flags.options("kernel", "landmarks", "sketch_power", "seed", "max_steps")
@flags.trace
@flags.batches
@flags.printing
def segment(
    inputs: tuple[Path, ...], palette: Path | None, model: Path | None, as_json: bool, quiet: bool, **rest: Any
) -> int:
    """Sort the pixels of images and volumes into classes. Each INPUT is a file or a folder.

    Each class gets a number, its label. For each input, saf writes the label image, an overlay for checking it, a
    reconstruction in the mean colour of each class, a picture of those colours, and a JSON summary.

    Most runs need none of the flags under Method. These bring in a method that is several times slower: --sigma,
    --weights uniform or nonlocal, --kernel, --landmarks and --sketch-power.
    """
    given = flags.take_options(rest)
    learning = {"--palette": palette, "--save-model": rest["save_model"], "--scribbles": rest["scribbles"]}
    for flag, value in (learning | {"--trace": rest["trace"]}).items():
        if model and value:
            raise OptionError(f"{flag} belongs to learning, and --model learns nothing; leave one of them out")
    for name in ("model", "save_model", "scribbles"):
        if rest["separately"] and (rest | {"model": model})[name]:
            raise OptionError(f"--{name.replace('_', '-')} gives all inputs the same classes; leave out --separately")

    Options.resolve(**split_count(given, said=False)[0] | ({"network": None} if model else {}))

    from saf_cli.jobs.batch import run_batch
    from saf_cli.jobs.request import Classes, Request, asks_for_objects

    if asks_for_objects(rest) and not model and given.get("features") != "patches":
        given.setdefault("c", "auto")
    naming = rest.pop("names"), rest.pop("merge_names")
    with Console(quiet, as_json) as console:
        if model:
            classes = Classes.from_file(model, given, *naming)
        elif palette:
            from saf_cli.io.palette import read_palette

            classes = Classes.to_learn(given, *naming, read_palette(palette), bool(rest["scribbles"]))
            classes = replace(classes, origin=palette)
        else:
            classes = Classes.to_learn(given, *naming, guided=bool(rest["scribbles"]))
        return console.report(run_batch(inputs, Request.from_flags(classes, **rest), console.progress))
