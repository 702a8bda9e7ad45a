"""saf patches learn, saf patches apply"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from saf_cli.cli import flags
from saf_cli.cli.console import Console
from saf_cli.options import PATCH_DEFAULTS, Options

_LEARNED = "the dictionary's"


@click.group(short_help="Learn a dictionary of patches, and apply it.")
def patches() -> None:
    """Learn a dictionary of patches, and apply it to other images.

    A patch is a small square of an image. A dictionary is a set of typical patches, from which similar images can be
    rebuilt. Each patch also stands for its rotated, mirrored and shifted copies.
    """


@patches.command(
    cls=flags.Command,
    short_help="Learn one dictionary from images.",
    examples={
        "Learn from one image": "saf patches learn wall.png -o wall.npz",
        "Learn more and smaller patches from a folder": "saf patches learn walls/ -c 40 --patch 5 -o walls.npz",
        "Learn shapes that suit other scenes too": "saf patches learn wall.png --centre -o shapes.npz",
    },
)
@flags.inputs("IMAGE...")
@flags.for_results(
    "-o", "--output", type=flags.PATH, required=True, metavar="DICT.npz", help="The dictionary file to write."
)
@flags.options("c", "patch", "neigh", "s", **PATCH_DEFAULTS)
@flags.option("centre", shown="off", is_flag=True, type=bool)
@flags.options("preset", "sigma", "rho", "step", "weights", "landmarks", "seed", "max_steps", weights="uniform")
@flags.recursive
@flags.reading
@flags.max_memory
@flags.threads
@flags.printing
def learn(inputs: tuple[Path, ...], output: Path, as_json: bool, quiet: bool, **rest: Any) -> int:
    """Learn a dictionary: a set of small, typical patches of the images. Each IMAGE is a file or a folder.

    Each label is one patch, so -c sets the size of the dictionary. saf also writes a picture of the patches, a
    map on which similar ones lie together, and a JSON summary.
    """
    options = Options.resolve(**PATCH_DEFAULTS | flags.take_options(rest), features="patches")

    from saf_cli.jobs.learn_dictionary import learn_dictionary
    from saf_cli.jobs.request import Classes, Request

    with Console(quiet, as_json) as console:
        request = Request.from_flags(Classes.to_learn({**options}), folder=output.parent, **rest)
        return console.report(learn_dictionary(inputs, output, request, console.progress))


@patches.command(
    cls=flags.Command,
    short_help="Label images with a dictionary's patches.",
    examples={
        "Rebuild one image": "saf patches apply wall.npz other.png",
        "Resume a folder that was interrupted": "saf patches apply wall.npz walls/ --skip-existing",
    },
)
@click.argument("dictionary", type=flags.PATH, metavar="DICT.npz")
@flags.inputs("INPUT...")
@flags.options("neigh", "rho", "max_steps", neigh=_LEARNED, rho=_LEARNED, max_steps=_LEARNED)
@flags.output
@flags.output_format
@flags.reading
@flags.batches
@flags.printing
def apply(dictionary: Path, inputs: tuple[Path, ...], as_json: bool, quiet: bool, **rest: Any) -> int:
    """Label each pixel with the patch that suits it best, and rebuild the image from those patches.

    DICT.npz comes from `saf patches learn`. Each INPUT is a file or a folder.
    """
    changes = flags.take_options(rest)
    Options.resolve(**changes)

    from saf_cli.jobs.batch import run_batch
    from saf_cli.jobs.request import Classes, Request
    from saf_cli.models import store

    with Console(quiet, as_json) as console:
        model = store.load(dictionary, "dictionary")
        classes = Classes.of(replace(model, options=replace(model.options, **changes)), dictionary)
        return console.report(run_batch(inputs, Request.from_flags(classes, **rest), console.progress))
