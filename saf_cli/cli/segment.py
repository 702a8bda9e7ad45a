"""saf segment, and the commands that help to choose its flags: saf suggest and saf sweep."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.errors import OptionError
from saf_cli.messages import flag
from saf_cli.options import Options, split_count

# These flags bear on the labels, so each suggestion repeats them.
_REPEATED = "mask axes frame stack pattern pixel_size recursive channels overlays max_memory"
_MOST_VALUES = 8  # in a list of `saf sweep`


@flags.command(
    short_help="Label the pixels of images and volumes.",
    common="--c --names --scribbles --features --neigh --save-model --model --output --table --objects --split "
    "--pixel-size --mask",
    examples={
        "Measure three phases in a folder": "saf segment scans/ --names pore,matrix,grain --table phases.csv",
        "Count cells, after painting a few strokes on cells and background": (
            "saf segment cells.tif --scribbles strokes.png --objects-of 2 --split"
        ),
    },
)
@flags.inputs("INPUT...")
@flags.count_or_auto(
    text="How many classes to look for. Fewer may be found. auto chooses up to 8. With more than 8, saf aims to "
    "reproduce the image's colours.",
    shown=f"{Options.c}, or auto with a flag for objects",
)
@flags.for_classes(
    "--scribbles",
    type=flags.PATH,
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
def segment(inputs: tuple[Path, ...], as_json: bool, quiet: bool, **rest: Any) -> int:
    """Sort the pixels of images and volumes into classes. Each INPUT is a file or a folder.

    Each class gets a number, its label. For each input, saf writes the label image, an overlay for checking it, a
    reconstruction in the mean colour of each class, a picture of those colours, and a JSON summary.

    Most runs need none of the flags under Method. These bring in a method that is several times slower: --sigma,
    --weights uniform or nonlocal, --kernel, --landmarks and --sketch-power.
    """
    given = flags.take_options(rest)
    for name in ("palette", "save_model", "scribbles", "trace"):
        if rest["model"] and rest[name]:
            raise OptionError(f"{flag(name)} belongs to learning, and --model learns nothing; leave one of them out")
    for name in ("model", "save_model", "scribbles"):
        if rest["separately"] and rest[name]:
            raise OptionError(f"{flag(name)} gives all inputs the same classes; leave out --separately")
    palette, model = rest.pop("palette"), rest.pop("model")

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


@flags.command(
    short_help="Show several ways to divide an image, each with its flags.",
    examples={
        "Find the flags for an image with two classes": "saf suggest cracks.png -c 2",
        "Find them for a folder": "saf suggest scans/ --names pore,matrix,grain",
    },
)
@flags.inputs("INPUT...")
@flags.count_or_auto(text="How many classes you want.", shown="auto, or the number of names")
@flags.names
@flags.for_classes("--features", type=click.Choice(["pretrained"]), help="Also try a neural network, which is slow.")
@flags.options("network", "channels", "overlays")
@flags.output
@flags.recursive
@flags.reading
@flags.max_memory
@flags.threads
@flags.for_running("--json", "as_json", is_flag=True, help="Print each suggestion as one line on stdout, for scripts.")
@flags.quiet
def suggest(inputs: tuple[Path, ...], as_json: bool, quiet: bool, **rest: Any) -> int:
    """Write a sheet of up to nine clearly different results, the default first. Each INPUT is a file or a folder.

    Pick the one that you mean, and give its flags to `saf segment` with the same INPUT. Of several images, three unlike
    ones are shown.
    """
    from saf_cli.jobs.comparing import run_suggest
    from saf_cli.jobs.request import Classes, Request
    from saf_cli.models.pixels.suggestions import as_flags, check_count

    common = as_flags({name: rest[name] for name in _REPEATED.split() if rest[name]})
    given, names = {"c": "auto"} | flags.take_options(rest), rest.pop("names")
    with Console(quiet, as_json, repeats=False) as console:
        request = Request.from_flags(Classes.to_learn(given, names), **rest)
        check_count(request.options.c)
        return console.report(run_suggest(inputs, request, common, console.progress))


def _values(name: str, kind: Callable[[str], object], example: str, text: str, shown: object = None) -> flags.Decorator:
    def values(given: str) -> list[object]:
        try:
            parsed = list(dict.fromkeys(map(kind, given.replace(",", " ").split())))
        except ValueError:
            parsed = []
        if not 0 < len(parsed) <= _MOST_VALUES:
            raise click.BadParameter(f"{given!r} is not a list of 1 to {_MOST_VALUES} values, such as {example}")
        return parsed

    return flags.option(name, text=text, shown=shown, type=values, metavar="LIST")


@flags.command(
    short_help="Try several settings on one image, and compare the results.",
    examples={
        "Find the number of classes": "saf sweep scan.tif -c 2,3,4,6",
        "Choose how much to smooth": "saf sweep photo.png --s 1 --neigh 3,7,15",
    },
)
@click.argument("image", type=flags.PATH)
@_values("s", float, "0,0.5,1", "Values of --s to try, from 0 to 1. Lower ones let classes merge.", "0,0.5,1")
@_values("neigh", int, "3,7,11", "Widths of the smoothing window to try, in pixels; odd numbers.", "3,7,11")
@_values("c", int, "2,3,4,6", "Numbers of labels to try.")
@_values("space", str, "raw,log,chroma", "Ways of comparing pixel values to try: auto, raw, log or chroma.")
# patches is taken all the same, so that its refusal can say what to do.
@flags.option("features", metavar="[pixels|texture|lines|pretrained]", text="What tells classes apart.")
@flags.options("network", "flatten", "channels", "overlays", "preset", "sigma", "rho", "step", "weights", "kernel")
@flags.options("landmarks", "sketch_power", "seed", "max_steps")
@flags.output
@flags.reading
@flags.max_memory
@flags.threads
@flags.printing
def sweep(image: Path, as_json: bool, quiet: bool, **rest: Any) -> int:
    """Segment IMAGE with every combination of the listed values, and show the results side by side.

    Below each result are the mean colours of its classes, with similar colours in the same place in every panel. A
    cross marks a label that ended with no pixels. If --c or --space lists several values, --s and --neigh default to
    1 and 7.
    """
    grid = {name: rest.pop(name) for name in ("space", "c", "neigh", "s")}
    several = any(len(grid[name] or ()) > 1 for name in ("space", "c"))
    defaults = {} if several else {"s": [0.0, 0.5, 1.0], "neigh": [3, 7, 11]}
    grid = {name: values or defaults.get(name, [getattr(Options, name)]) for name, values in grid.items()}
    given = flags.take_options(rest)
    runs = [Options.resolve(**given, **dict(zip(grid, one, strict=True))) for one in itertools.product(*grid.values())]
    if runs[0].features == "patches":
        raise OptionError("--features patches cannot be swept; compare runs of `saf patches learn` instead")
    if len(runs) > _MOST_VALUES**2:
        raise OptionError(f"these lists make {len(runs)} runs, and a sheet holds {_MOST_VALUES**2}; shorten them")

    from saf_cli.jobs.comparing import run_sweep
    from saf_cli.jobs.request import Classes, Request

    with Console(quiet, as_json) as console:
        hungriest = max(runs, key=lambda run: (run.c, run.neigh))
        request = Request.from_flags(Classes.to_learn({**hungriest}), **rest)
        return console.report([run_sweep(image, grid, request, console.progress)])
