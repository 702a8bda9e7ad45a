"""The flags that the commands share, and the help that lists them. Each flag means the same wherever it appears."""

import re
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click

from saf_cli.options import DEFAULT_NETWORK, Options, Range

HEADINGS = ("Classes", "Results", "Inputs", "Method", "Running")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Whether a file can be read is found out for each input, so that one bad file does not stop a batch.
PATH = click.Path(path_type=Path, readable=False)


class Flag(click.Option):
    """An option with its heading in the help."""

    def __init__(self, *arguments: Any, heading: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.heading = heading


# click.option, under each heading of the help.
for_classes = partial(click.option, cls=Flag, heading="Classes")
for_results = partial(click.option, cls=Flag, heading="Results")
for_inputs = partial(click.option, cls=Flag, heading="Inputs")
for_method = partial(click.option, cls=Flag, heading="Method")
for_running = partial(click.option, cls=Flag, heading="Running")

_OPTIONS = {option.name: option for option in fields(Options)}
_HEADINGS = dict.fromkeys(("c", "neigh", "features", "network", "patch", "adapt"), for_classes)
_HEADINGS |= dict.fromkeys(("channels", "overlays"), for_inputs)
_TEXTS = {"channels": ("LIST", "all"), "network": ("NAME|FOLDER", DEFAULT_NETWORK)}  # a placeholder, and the default


class Command(click.Command):
    """Its help lists the flags under headings, and ends with `examples`, which give a command for each purpose.

    With `common` flags, -h is a short help that has only these.
    """

    def __init__(self, *arguments: Any, examples: dict[str, str], common: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.examples, self.common = examples, common.split()
        if common:
            self.context_settings["help_option_names"] = ["--help"]
            text = "Show only the common flags."
            eager = {"is_flag": True, "is_eager": True, "expose_value": False}
            self.params.append(Flag(["-h"], heading="Running", callback=self._show_short_help, help=text, **eager))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        for heading in HEADINGS:
            records = (flag.get_help_record(ctx) for flag in flags if getattr(flag, "heading", "Running") == heading)
            if rows := list(filter(None, records)):
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, line in self.examples.items():
                formatter.write(f"  {purpose}:\n    {line}\n")

    def _show_short_help(self, ctx: click.Context, _: click.Parameter, asked: bool) -> None:
        """Each flag has the first sentence of its help."""
        if not asked or ctx.resilient_parsing:
            return
        records = {flag.opts[-1]: record for flag in self.params if (record := flag.get_help_record(ctx))}
        common, formatter = [records[flag] for flag in self.common], ctx.make_formatter()
        self.format_usage(ctx, formatter)
        with formatter.section("Common flags; --help has them all"):
            rows = [(usage.partition(" [")[0], text.partition(". ")[0].rstrip(".")) for usage, text in common]
            formatter.write_dl(rows)
        self.format_epilog(ctx, formatter)
        click.echo(formatter.getvalue(), nl=False)
        ctx.exit()


command = partial(click.command, cls=Command)


def _or_auto(kind: type[float], noun: str) -> Callable[[str], float | str]:
    def number_or_auto(text: str) -> float | str:
        try:
            return "auto" if text.lower() == "auto" else kind(text)
        except ValueError:
            raise click.BadParameter(f"{text!r} is neither {noun} nor auto") from None

    return number_or_auto


def size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?|\.\d+) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match or not float(match[1]):
        raise click.BadParameter(f"{text!r} is not a size such as 800MB, 1.5GB or 2GiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def option(name: str, *, shown: object = None, text: str | None = None, **settings: Any) -> Decorator:
    """The flag for a field of Options. Its value is None unless it is given. The help gives the default as `shown`."""
    field = _OPTIONS[name]
    takes, (placeholder, default) = field.metadata["takes"], _TEXTS.get(name, (None, field.default))
    kind: Any = click.Choice(tuple(takes)) if takes else str
    if isinstance(takes, Range):
        kind, placeholder = (int, "N") if isinstance(takes.least, int) else (float, "X")
        kind, placeholder = (_or_auto(float, "a number"), "X|auto") if takes.automatic else (kind, placeholder)
    text = text or field.metadata["help"]
    if not settings.get("required"):
        text += f"  [default: {default if shown is None else shown}]"
    spellings = ("-c", "--c") if name == "c" else ("--" + name.replace("_", "-"),)
    return _HEADINGS.get(name, for_method)(
        *spellings, **{"type": kind, "metavar": placeholder, "help": text} | settings
    )


def options(*names: str, **shown: object) -> Decorator:
    return together(*(option(name, shown=shown.get(name)) for name in names))


def take_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the fields of Options from `flags`, and return those that were given."""
    return {name: value for name in _OPTIONS if (value := flags.pop(name, None)) is not None}


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def inputs(placeholder: str) -> Decorator:
    return click.argument("inputs", nargs=-1, required=True, type=PATH, metavar=placeholder)


count_or_auto = partial(option, "c", type=_or_auto(int, "a whole number"), metavar="N|auto")
names = for_classes(
    "--names",
    metavar="LIST",
    help="Name the classes, as in pore,matrix,grain. They go darkest first, or in the order of the strokes' ids or of "
    "the palette's colours. Their number is the default of -c. Several inputs then share their classes.",
)
output = for_results(
    "-o",
    "--output",
    "folder",
    type=PATH,
    metavar="DIR",
    default="saf-out",
    help="The folder for the results.",
    show_default=True,
)
output_format = for_results(
    "--format",
    "output_format",
    type=click.Choice(("auto", "png", "tif")),
    default="auto",
    show_default=True,
    help="The file type of the label images and reconstructions. auto suits it to the input. With tif, other programs "
    "read the labels as numbers, not colours.",
)
trace = for_method(
    "--trace", is_flag=True, help="Also write a table and a plot of how the labels formed, step by step."
)
measuring = together(
    for_results(
        "--table",
        type=PATH,
        metavar="FILE.csv|xlsx",
        help="Write one table for all inputs. It has the area and area fraction of each label. With objects, it also "
        "has their count, density and diameters. Of several inputs, FILE.groups.* compare the groups, which are the "
        "field {group} of --pattern, or else its first field, or else the folders.",
    ),
    for_results(
        "--objects",
        is_flag=True,
        help="Count and measure objects. An object is a connected piece of one label, such as a cell. The ground has "
        "none.",
    ),
    for_results(
        "--objects-of",
        metavar="LIST",
        help="The labels that have objects, by id or name, as in 2,pore; or all, for the ground too. Implies "
        "--objects.",
    ),
    for_results(
        "--split",
        is_flag=True,
        help="Separate objects that touch. This also finds dim ones that the labels missed. Implies --objects.",
    ),
    for_results(
        "--diagonal",
        is_flag=True,
        help="Pixels that share only a corner are connected too, as in thin fibres. Implies --objects.",
    ),
    for_results(
        "--min-size",
        type=click.IntRange(1),
        metavar="N",
        help="Leave out objects of fewer than N pixels. Implies --objects.",
    ),
    for_results(
        "--object-table",
        type=PATH,
        metavar="FILE.csv|xlsx",
        help="Write one table with the objects of all inputs. Implies --objects.",
    ),
    for_results("--polygons", is_flag=True, help="Also write the outlines of the objects or regions, as GeoJSON."),
    for_results(
        "--export",
        metavar="LIST",
        help="Also write results for other programs: any of rois (ImageJ), qupath, gpkg (GIS), masks and cutouts, as "
        "in rois,masks.",
    ),
    for_results(
        "--display",
        metavar="LIST",
        help="The channels that pictures show as red, green and blue, by name or number, as in 4,3,2. One is shown in "
        "grey, and two in magenta and green.",
    ),
)
recursive = for_inputs("-r", "--recursive", is_flag=True, help="Also take the images in subfolders.")
reading = together(
    for_inputs(
        "--mask",
        type=PATH,
        help="Use only a part of each image. Give an image of the same size that is zero elsewhere; shapes from "
        "QuPath, QGIS, ImageJ, Labkit or LabelMe; or a rectangle in pixels, as left,top,width,height. For a mask of "
        "each input, give a folder of them, named like their images.",
    ),
    for_inputs(
        "--pixel-size",
        metavar="SIZE",
        help="The size of a pixel, as in 0.25um. From a scale bar, as in 50nm/80px. For Z, Y and X, as in "
        "2,0.5,0.5um. It replaces the size in the file.",
    ),
    for_inputs(
        "--pattern",
        metavar="NAME",
        help="Read fields from the file names, as in 'exp_{well}_s{site}_w{channel}.tif'. {channel}, {z} and {t} join "
        "the files of one image, and other fields become columns. * stands for any text, and / follows a subfolder. "
        "Files that do not match are named and left out.",
    ),
    for_inputs(
        "--axes",
        metavar="LETTERS",
        help="The order of the file's axes, if saf misreads it, as in ZYX. T is time, Z depth and C channels.",
    ),
    for_inputs(
        "--frame", type=click.IntRange(1), metavar="N", help="Take only this time point or page, counting from 1."
    ),
    for_inputs(
        "--stack",
        is_flag=True,
        help="Take a folder of slices, or a DICOM series, as one volume. With --axes TYX the files are frames, and "
        "with --axes CYX the channels of one image.",
    ),
)
max_memory = for_running(
    "--max-memory",
    type=size,
    metavar="SIZE",
    help="The memory to stay below, as in 800MB. An image that needs more is processed in tiles; suggest and sweep "
    "show its centre.  [default: 1.5GB, or less in a container]",
)
threads = for_running(
    "--threads",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="How many cores to use. The results do not depend on it.  [default: all cores]",
)
batches = together(
    recursive,
    for_running(
        "--skip-existing",
        is_flag=True,
        help="Skip inputs whose results are up to date, or whose labels you have corrected.",
    ),
    max_memory,
    threads,
    for_running(
        "--scheduler",
        metavar="ADDRESS",
        help="Share the work among the machines of a Dask cluster, as in tcp://head:8786.",
    ),
)
quiet = for_running("-q", "--quiet", is_flag=True, help="Show no messages but errors and warnings.")
printing = together(
    for_running("--json", "as_json", is_flag=True, help="Print each JSON summary as one line on stdout, for scripts."),
    quiet,
)
