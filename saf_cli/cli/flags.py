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
    "c": (int, "N", "How many labels to look for. Fewer may be found."),
    "neigh": (int, "N", "The width in pixels of the smoothing window; an odd number. Raise it to remove specks."),
    "s": (float, "X", "How firmly similar classes are kept apart, from 0 to 1. Below 1 they may merge."),
    "features": (None, None, "What tells classes apart: a pixel's own values, the patch around it, or the texture."),
    "space": (
        None,
        None,
        "How pixel values are compared. raw takes them as they are, log brings out dim objects, and chroma ignores "
        "brightness, and so shadows.",
    ),
    "flatten": (
        None,
        None,
        "Correct uneven illumination. auto does so where it helps. on always does, and also gives all images and "
        "frames the same overall brightness.",
    ),
    "channels": (str, "LIST", "Use only these channels. Give their names, or their numbers from 1, as in 1,2,4."),
    "patch": (int, "N", "The width in pixels of a patch, a small square of the image; an odd number."),
    "preset": (None, None, "auto picks settings that suit the image. paper follows the publication, and is slow."),
    "sigma": (
        number_or_auto,
        "X|auto",
        "How far apart two values may be and still count as alike: the width of the Gaussian kernel.",
    ),
    "rho": (float, "X", "How strongly neighbours pull a label their way. Higher values give smoother results."),
    "step": (number_or_auto, "H|auto", "How far each step of the method moves. Small steps are careful, but slow."),
    "weights": (
        None,
        None,
        "Which neighbours count in smoothing. uniform: all alike. nonlocal: those with similar surroundings. "
        "adaptive: those with similar values.",
    ),
    "kernel": (
        None,
        None,
        "How the Gaussian kernel is computed. nystrom estimates it from a few pixels. keops and exact compare all "
        "pairs of pixels, so they suit only small images.",
    ),
    "landmarks": (int, "N", "The most sample pixels from which the Gaussian kernel is estimated. More is slower."),
    "sketch_power": (int, "N", "2 or 3 estimates the Gaussian kernel more closely, but suits only small images."),
    "seed": (int, "N", "The seed for any random choices. The same seed gives the same result."),
    "max_steps": (int, "N", "Stop after this many steps, even if the labels are still changing."),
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
    help="What tells classes apart: a pixel's own values, or the texture around it.  [default: pixels]",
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
    "-o",
    "--output",
    "folder",
    type=PATH,
    default="saf-out",
    metavar="DIR",
    show_default=True,
    help="The folder for the results.",
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Also take the images in subfolders.")
skip_existing = click.option(
    "--skip-existing", is_flag=True, help="Skip inputs that were already done with the same settings."
)
reading = together(
    file("--mask", "An image of the same size. Pixels where it is zero are left out."),
    click.option(
        "--axes",
        metavar="LETTERS",
        help="The order of the file's axes, if saf misreads it, as in ZYX. T is time, Z depth and C channels.",
    ),
    click.option(
        "--frame", type=click.IntRange(1), metavar="N", help="Take only this time point or page, counting from 1."
    ),
    click.option("--stack", is_flag=True, help="Take a folder of slices, or a DICOM series, as one volume."),
    click.option(
        "--pixel-size",
        metavar="SIZE",
        help="The size of a pixel, as in 0.25um, or 2,0.5,0.5um for Z, Y and X. It replaces the size in the file.",
    ),
)
output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(("auto", "png", "tif")),
    default="auto",
    help="The file type of the label images and reconstructions. auto suits it to the input. With tif, other "
    "programs read the labels as numbers, not colours.  [default: auto]",
)
max_memory = click.option(
    "--max-memory",
    type=size,
    metavar="SIZE",
    help="The memory to stay below, as in 800MB. An image that needs more is processed in tiles.  "
    "[default: 1.5GB, or less in a container]",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Share the work among the machines of a Dask cluster, as in tcp://head:8786."
)
threads = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="How many cores to use.  [default: all cores]"
)
printing = together(
    click.option("--json", "as_json", is_flag=True, help="Print each JSON summary as one line on stdout, for scripts."),
    click.option("-q", "--quiet", is_flag=True, help="Show no messages but errors and warnings."),
)
