"""saf sweep"""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import Command
from saf_cli.errors import OptionError
from saf_cli.options import Options

_MOST_VALUES = 8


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


@click.command(
    cls=Command,
    short_help="Try several settings on one image, and compare the results.",
    examples=(
        ("Find the number of classes", "saf sweep scan.tif -c 2,3,4,6"),
        ("Choose how much to smooth", "saf sweep photo.png --s 1 --neigh 3,7,15"),
    ),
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

    from saf_cli.jobs.parameter_sweep import run_sweep
    from saf_cli.jobs.request import Classes, Request

    with Console(quiet, as_json) as console:
        hungriest = max(runs, key=lambda run: (run.c, run.neigh))
        request = Request.from_flags(Classes.to_learn({**hungriest}), **rest)
        return console.report([run_sweep(image, grid, request, console.progress)])
