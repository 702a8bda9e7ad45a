"""The flags that commands share. Each means the same wherever it appears."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from saf_cli.options import CHOICES, Options

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Whether a file can be read is found out for each input, so that one bad file does not stop a batch.
PATH = click.Path(path_type=Path, readable=False)


def number_or_auto(text: str) -> float | str:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor auto") from None


def size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?|\.\d+) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match or not float(match[1]):
        raise click.BadParameter(f"{text!r} is not a size such as 800MB, 1.5GB or 2GiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


# The fields of Options: their type, placeholder and help.
_METHOD: dict[str, tuple[Any, str | None, str]] = {
    "c": (int, "N", "The most labels to find."),
    "neigh": (int, "N", "The window's width, odd. Larger gives smoother regions."),
    "s": (float, "X", "From 0, which merges classes readily, to 1, which keeps them."),
    "features": (None, None, "What is compared."),
    "space": (None, None, "Where values are compared: as they are, as logarithms, or without their brightness."),
    "flatten": (None, None, "Take out uneven light; with on, also each frame's own brightness."),
    "channels": (str, "LIST", "The channels that count, by number from 1 or by name, as in 1,2,4."),
    "patch": (int, "N", "A patch's width, odd."),
    "preset": (None, None, "The defaults of --sigma, --rho, --step and --weights. paper is the published scheme."),
    "sigma": (number_or_auto, "X|auto", "The width of the affinity kernel."),
    "rho": (float, "X", "Smaller trusts the data more, larger the window."),
    "step": (number_or_auto, "H|auto", "The step size."),
    "weights": (None, None, "The weights within a window."),
    "kernel": (None, None, "How affinities are computed. keops and exact compare all pairs of pixels."),
    "landmarks": (int, "N", "The most landmarks of the Nyström sketch."),
    "sketch_power": (int, "N", "1 to 3. Above 1 the sketch is closer, at quadratic cost."),
    "seed": (int, "N", "Seeds all that is random."),
    "max_steps": (int, "N", "The step limit."),
}


def spellings(name: str) -> list[str]:
    return [*["-c"] * (name == "c"), "--" + name.replace("_", "-")]


def method(*names: str, **shown: object) -> Decorator:
    """Flags for these fields of Options. They are None unless given; `shown` replaces the default in the help."""

    def flag(name: str) -> Decorator:
        kind, placeholder, text = _METHOD[name]
        return click.option(
            *spellings(name),
            type=kind or click.Choice(CHOICES[name]),
            metavar=placeholder,
            help=f"{text}  [default: {shown.get(name, getattr(Options, name))}]",
        )

    return together(*map(flag, names))


# --features without patches. The value is taken all the same, so that its refusal can say what to do.
pixel_features = click.option(
    "--features",
    type=click.Choice(CHOICES["features"]),
    metavar="[pixels|texture]",
    help="What is compared.  [default: pixels]",
)


def take_method(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the fields of Options from `flags`, and return those that were given."""
    return {name: value for name in _METHOD if (value := flags.pop(name, None)) is not None}


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def file(name: str, text: str) -> Decorator:
    return click.option(name, type=PATH, metavar="FILE", help=text)


def inputs(placeholder: str) -> Decorator:
    return click.argument("inputs", nargs=-1, required=True, type=PATH, metavar=placeholder)


output_folder = click.option(
    "-o", "--output", "folder", type=PATH, default="saf-out", metavar="DIR", show_default=True, help="Where to write."
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Also take the images in subfolders.")
skip_existing = click.option("--skip-existing", is_flag=True, help="Skip inputs whose results are up to date.")
reading = together(
    file("--mask", "Exclude the pixels where this image is zero."),
    click.option("--axes", metavar="LETTERS", help="The stored axes, from T, Z, Y, X and C, as in ZYX."),
    click.option("--frame", type=click.IntRange(1), metavar="N", help="Take only this frame, counting from 1."),
    click.option("--stack", is_flag=True, help="Take a folder of slices, or a DICOM series, as one volume."),
    click.option("--pixel-size", metavar="SIZE", help="In place of the file's, as in 0.25um; Z,Y,X for a volume."),
)
output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(("auto", "png", "tif")),
    default="auto",
    help="Of labels, objects and reconstructions. auto follows the input; tif holds plain ids.  [default: auto]",
)
max_memory = click.option(
    "--max-memory",
    type=size,
    metavar="SIZE",
    help="Work in tiles to stay below this.  [default: 1.5GB, or less in a container]",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Send files and tiles to this Dask cluster.")
threads = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="Threads to use; all cores by default."
)
printing = together(
    click.option("--json", "as_json", is_flag=True, help="Print each summary as one line on stdout."),
    click.option("-q", "--quiet", is_flag=True, help="Print only errors and warnings on stderr."),
)
