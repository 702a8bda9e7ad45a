"""The table of flags from which the commands pick. Each means the same wherever it appears."""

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


def count_or_auto(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a whole number nor auto") from None


def size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?|\.\d+) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match or not float(match[1]):
        raise click.BadParameter(f"{text!r} is not a size such as 800MB, 1.5GB or 2GiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


# Each flag as the help shows it: its spellings, then the placeholder of its value. One without a placeholder is a
# switch, unless it has CHOICES. The fields of Options come first; `pick` adds their defaults to the help.
_HELP = {
    "-c --c N": "How many labels to look for. Fewer may be found.",
    "--neigh N": "The width in pixels of the smoothing window; an odd number. Raise it to remove specks.",
    "--s X": "How firmly similar classes are kept apart, from 0 to 1. Below 1 they may merge.",
    "--features": "What tells classes apart: a pixel's own values, the patch around it, or the texture. lines finds "
    "cracks, vessels, fibres and other things that are darker or brighter than the ground around them. pretrained "
    "asks a neural network what each region is.",
    "--network NAME|FOLDER": "The network of --features pretrained: its name on the Hugging Face hub, or a folder.",
    "--space": "How pixel values are compared. raw takes them as they are, log brings out dim objects, and chroma "
    "ignores brightness, and so shadows.",
    "--flatten": "Correct uneven illumination. auto does so where it helps. on always does.",
    "--channels LIST": "Use only these channels. Give their names, or their numbers from 1, as in 1,2,4.",
    "--adapt": "Let shared or saved classes follow each image's exposure. auto does so where the ground shows one, and "
    "not for CT, indices, palettes and patches. on also follows a faded stain.",
    "--overlays": "What to do with scale bars, captions, data bars, frames and padding. exclude gives them label 0, "
    "except under --preset paper and with patches.",
    "--patch N": "The width in pixels of a patch, a small square of the image; an odd number.",
    "--preset": "auto picks settings that suit the image. paper follows the publication, and is slow.",
    "--sigma X|auto": "How far apart two values may be and still count as alike: the width of the Gaussian kernel.",
    "--rho X": "How strongly neighbours pull a label their way. Higher values give smoother results.",
    "--step H|auto": "How far each step of the method moves. Small steps are careful, but slow.",
    "--weights": "Which neighbours count in smoothing. uniform: all alike. nonlocal: those with similar surroundings. "
    "adaptive: those with similar values.",
    "--kernel": "How the Gaussian kernel is computed. nystrom estimates it from a few pixels. keops and exact compare "
    "all pairs of pixels, so they suit only small images.",
    "--landmarks N": "The most sample pixels from which the Gaussian kernel is estimated. More is slower.",
    "--sketch-power N": "2 or 3 estimates the Gaussian kernel more closely, but suits only small images.",
    "--seed N": "The seed for any random choices. The same seed gives the same result.",
    "--max-steps N": "Stop after this many steps, even if the labels are still changing.",
    # Classes
    "--scribbles PATH": "A few strokes on each class: an image painted with one colour for each, or shapes from "
    "QuPath, QGIS, ImageJ, Labkit or LabelMe. For several inputs, a folder of such drawings, named like their images.",
    "--names LIST": "A name for each label, as in pore,matrix,grain: darkest first, or in the order of the strokes' "
    "ids or of the palette's colours. Their number is the default of -c. Several inputs then share their classes.",
    "--separately": "With --names, let each input find its own classes.",
    "--merge-names": "Make one class of the labels that share a name, as in --names pore,grain,grain.",
    "--palette FILE": "Use the colours in this text file as the classes, one on each line.",
    "--save-model FILE": "Learn the classes from all inputs together, so that a label means the same in each, and "
    "save them to this file.",
    "--model FILE": "Use the classes that --save-model saved earlier.",
    # Results
    "-o --output DIR": "The folder for the results.",
    "--table FILE.csv|xlsx": "Write one table with the area and area fraction of each label in each input. With "
    "objects, also their count, density and diameters.",
    "--objects": "Number and measure each object: a connected piece of one label, such as a cell. The ground has none.",
    "--objects-of LIST": "The labels that have objects, by id or name, as in 2,pore; or all, for the ground too. "
    "Implies --objects.",
    "--diagonal": "Pixels that share only a corner are connected too, as in thin fibres. Implies --objects.",
    "--object-table FILE.csv|xlsx": "Write one table with the objects of all inputs. Implies --objects.",
    "--min-size N": "Leave out objects of fewer than N pixels. Implies --objects.",
    "--split": "Separate objects that touch, and find dim ones that the labels missed. Implies --objects.",
    "--regions": "Also divide a photo into larger regions, by merging specks and areas with no clear edge between "
    "them.",
    "--polygons": "Also write the outlines of the objects, or of --regions, as GeoJSON.",
    "--export LIST": "Also write results for other programs: any of rois (ImageJ), qupath, gpkg (GIS), masks and "
    "cutouts, as in rois,masks.",
    "--display LIST": "The channels that pictures show as red, green and blue, by name or number, as in 4,3,2. A "
    "single one is shown in grey.",
    "--confidence": "Also write an image that is dark where the labels are uncertain.",
    "--trace": "Also write a table and a plot of how the labels formed, step by step.",
    "--format": "The file type of the label images and reconstructions. auto suits it to the input. With tif, other "
    "programs read the labels as numbers, not colours.  [default: auto]",
    # Inputs
    "-r --recursive": "Also take the images in subfolders.",
    "--mask PATH": "What to label: an image of the same size that is zero elsewhere, or shapes from QuPath, QGIS, "
    "ImageJ, Labkit or LabelMe. For a mask of each input, a folder of them, named like their images.",
    "--axes LETTERS": "The order of the file's axes, if saf misreads it, as in ZYX. T is time, Z depth and C channels.",
    "--frame N": "Take only this time point or page, counting from 1.",
    "--stack": "Take a folder of slices, or a DICOM series, as one volume. With --axes TYX the files are frames, "
    "and with --axes CYX the channels of one image.",
    "--pixel-size SIZE": "The size of a pixel, as in 0.25um, or 2,0.5,0.5um for Z, Y and X. It replaces the size in "
    "the file.",
    "--header/--no-header": "Whether the first row of an edge list holds column names.  [default: detected]",
    "--weight NAME|none": "The column or attribute that holds the strength of each edge. With none, all edges count "
    "alike.",
    # Running
    "--skip-existing": "Skip inputs whose results are up to date, or whose labels you have corrected.",
    "--max-memory SIZE": "The memory to stay below, as in 800MB. An image that needs more is processed in tiles.  "
    "[default: 1.5GB, or less in a container]",
    "--threads N": "How many cores to use.  [default: all cores]",
    "--scheduler ADDRESS": "Share the work among the machines of a Dask cluster, as in tcp://head:8786.",
    "--json": "Print each JSON summary as one line on stdout, for scripts.",
    "-q --quiet": "Show no messages but errors and warnings.",
}
# The type of each placeholder. Any other stands for text.
_TYPES: dict[str, Any] = {"N": int, "X": float, "X|auto": number_or_auto, "H|auto": number_or_auto}
_TYPES["N|auto"] = count_or_auto
_TYPES |= dict.fromkeys(("PATH", "DIR", "FILE", "FILE.csv|xlsx"), PATH)
# Click's settings for the flags of which the placeholder does not say it all.
_SETTINGS: dict[str, dict[str, Any]] = {
    "output": {"default": "saf-out", "show_default": True},
    "format": {"type": click.Choice(("auto", "png", "tif")), "default": "auto"},
    "min_size": {"type": click.IntRange(1)},
    "frame": {"type": click.IntRange(1)},
    "header": {"default": None},
    "max_memory": {"type": size},
    "threads": {"type": click.IntRange(1, 1024)},
}
_PARAMETERS = {"output": "folder", "format": "output_format", "json": "as_json"}  # where a command gets another name

READING = "mask axes frame stack pixel_size"


def _name(usage: str) -> str:
    return re.findall(r"--([a-z-]+)", usage)[0].replace("-", "_")


_USAGES = {_name(usage): usage for usage in _HELP}


def option(usage: str, text: str | None, **own: Any) -> Decorator:
    """A flag, written as in `_HELP`. `own` are further settings for Click."""
    name, words = _name(usage), usage.split()
    placeholder = "" if words[-1].startswith("-") else words.pop()
    kind = _TYPES.get(placeholder, click.Choice(CHOICES[name]) if name in CHOICES else None)
    settings = dict[str, Any](type=kind, metavar=placeholder or None, help=text) | _SETTINGS.get(name, {}) | own
    if not (placeholder or settings["type"]):  # Click would take is_flag=False to make the value optional
        settings["is_flag"] = True
    return click.option(*words, _PARAMETERS.get(name, name), **settings)


def pick(names: str, **shown: object) -> Decorator:
    """These flags of `_HELP`. The fields of Options are None unless given; `shown` replaces the default in the help."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name in reversed(names.split()):
            default = f"  [default: {shown.get(name, getattr(Options, name))}]" if hasattr(Options, name) else ""
            command = option(_USAGES[name], _HELP[_USAGES[name]] + default)(command)
        return command

    return decorate


def take_method(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the fields of Options from `flags`, and return those that were given."""
    return {name: value for name in _USAGES if hasattr(Options, name) and (value := flags.pop(name, None)) is not None}


def inputs(placeholder: str) -> Decorator:
    return click.argument("inputs", nargs=-1, required=True, type=PATH, metavar=placeholder)
