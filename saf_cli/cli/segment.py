"""saf segment"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import GroupedCommand
from saf_cli.errors import OptionError
from saf_cli.options import DEFAULT_NETWORK, Options, split_count


@click.command(
    cls=GroupedCommand,
    short_help="Label the pixels of images and volumes.",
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
@flags.pick("output")
@flags.option(
    "-c --c N|auto",
    f"How many labels to look for. Fewer may be found. auto chooses up to 8.  "
    f"[default: {Options.c}, or auto with a flag for objects]",
)
@flags.pick(
    "neigh s features network space flatten channels scribbles names separately merge_names",
    channels="all",
    network=DEFAULT_NETWORK,
)
@flags.pick("table objects objects_of split diagonal min_size object_table regions polygons export display")
@flags.pick("confidence palette save_model model adapt")
@flags.pick(f"recursive skip_existing {flags.READING} overlays format json quiet max_memory threads scheduler")
@flags.pick("preset sigma rho step weights kernel landmarks sketch_power patch seed max_steps trace")
def segment(
    inputs: tuple[Path, ...], palette: Path | None, model: Path | None, as_json: bool, quiet: bool, **rest: Any
) -> int:
    """Sort the pixels of images and volumes into classes. Each INPUT is a file or a folder.

    Each class gets a number, its label. For each input, saf writes the label image, an overlay for checking it, a
    reconstruction in the mean colour of each class, a picture of those colours, and a JSON summary.

    Most runs need none of the flags under Method. These bring in a method that is several times slower: --sigma,
    --weights uniform or nonlocal, --kernel, --landmarks and --sketch-power.
    """
    given = flags.take_method(rest)
    learning = {"--palette": palette, "--save-model": rest["save_model"], "--scribbles": rest["scribbles"]}
    for flag, value in (learning | {"--trace": rest["trace"]}).items():
        if model and value:
            raise OptionError(f"{flag} belongs to learning, and --model learns nothing; leave one of them out")
    for name in ("model", "save_model", "scribbles"):
        if rest["separately"] and (rest | {"model": model})[name]:
            raise OptionError(f"--{name.replace('_', '-')} gives all inputs the same classes; leave out --separately")

    from saf_cli.jobs.batch import run_batch
    from saf_cli.jobs.request import Request, asks_for_objects

    if asks_for_objects(rest) and not model and given.get("features") != "patches":
        given.setdefault("c", "auto")
    bounded, counts = split_count(given, bool(palette or rest["scribbles"] or rest["names"]))
    options = Options.resolve(**bounded | ({"network": None} if model else {}))
    with Console(quiet, as_json) as console:
        request = (
            Request.for_model(model, given, **rest)
            if model
            else Request.for_fitting(options, palette, given_c=bounded.get("c"), counts=counts, **rest)
        )
        return console.report(run_batch(inputs, request, console.progress))
