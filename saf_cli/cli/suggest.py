"""saf suggest"""

from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.cli.help import Command

# These bear on the labels, so each suggestion repeats them.
_REPEATED = (
    "mask",
    "axes",
    "frame",
    "stack",
    "pattern",
    "pixel_size",
    "recursive",
    "channels",
    "overlays",
    "max_memory",
)


@click.command(
    cls=Command,
    short_help="Show several ways to divide an image, each with its flags.",
    examples=(
        ("Find the flags for an image with two classes", "saf suggest cracks.png -c 2"),
        ("Find them for a folder", "saf suggest scans/ --names pore,matrix,grain"),
    ),
)
@flags.inputs("INPUT...")
@flags.option(
    "c",
    type=flags.count_or_auto,
    metavar="N|auto",
    text="How many classes you want.",
    shown="auto, or the number of names",
)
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
    from saf_cli.jobs.request import Classes, Request
    from saf_cli.jobs.suggest import run_suggest
    from saf_cli.models.pixels.suggestions import as_flags, check_count

    common = as_flags({name: rest[name] for name in _REPEATED if rest[name]})
    given, names = {"c": "auto"} | flags.take_options(rest), rest.pop("names")
    with Console(quiet, as_json, repeats=False) as console:
        request = Request.from_flags(Classes.to_learn(given, names), **rest)
        check_count(request.options.c)
        return console.report(run_suggest(inputs, request, common, console.progress))
