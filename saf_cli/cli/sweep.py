"""saf sweep"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.errors import OptionError
from saf_cli.options import Options

_MOST_VALUES = 8


def _values(name: str, kind: Callable[[str], float], default: str, text: str) -> flags.Decorator:
    def values(given: str) -> list[float]:
        try:
            numbers = list(dict.fromkeys(map(kind, given.replace(",", " ").split())))
        except ValueError:
            numbers = []
        if not 0 < len(numbers) <= _MOST_VALUES:
            raise ValueError(f"{given!r} is not a list of 1 to {_MOST_VALUES} values, such as {default}")
        return numbers

    return click.option(
        f"--{name}", f"{name}_values", type=values, default=default, show_default=True, metavar="LIST", help=text
    )


@click.command(short_help="Compare values of --s and --neigh on one sheet.")
@click.argument("image", type=flags.PATH)
@_values("s", float, "0,0.5,1", "The values of s, from 0 to 1: one column each.")
@_values("neigh", int, "3,7,11", "The window widths, odd: one row each.")
@flags.output_folder
@flags.method("c", "features")
@flags.reading
@flags.printing
@click.option(
    "--max-memory", type=flags.size, metavar="SIZE", help="Take only the centre to stay below this.  [default: 1.5GB]"
)
@flags.threads
@flags.method("preset", "sigma", "rho", "step", "weights", "kernel", "landmarks", "sketch_power", "seed", "max_steps")
def sweep(image: Path, s_values: list[float], neigh_values: list[int], as_json: bool, quiet: bool, **rest: Any) -> int:
    """Segment IMAGE with every pair of s and neigh, and show the results on one sheet.

    Below each result stand its prototypes, like colours in like places. A cross is a label that died out.
    """
    given = flags.take_method(rest)
    runs = [Options.resolve(**given, s=s, neigh=neigh) for neigh in neigh_values for s in s_values]
    if runs[0].features == "patches":
        raise OptionError("--features patches cannot be swept; compare runs of `saf patches learn` instead")

    from saf_cli.jobs.parameter_sweep import run_sweep
    from saf_cli.jobs.request import Request

    with Console(quiet, as_json) as console:
        request = Request.for_fitting(max(runs, key=lambda run: run.neigh), None, **rest)
        return console.report([run_sweep(image, s_values, neigh_values, request, console.progress)])
