"""Regenerate the pictures of the README and the docs: python -m benchmarks.pictures"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

from benchmarks.paper.common import SAMPLES, flow, sample, sheet
from benchmarks.processes import SAF
from saf_cli.render.plots import trace_plot

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def _outputs(commands: list[list[object]], *names: str) -> list[np.ndarray]:
    """Run saf in an empty folder, and read these of the pictures that it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            subprocess.run([SAF, *map(str, command), "--quiet"], check=True, cwd=folder)
        return [np.asarray(Image.open(Path(folder, f"{name}.png")).convert("RGB")) for name in names]


def _side_by_side(images: list[np.ndarray], height: int) -> Image.Image:
    gap = np.full((height, 6, 3), 255, np.uint8)
    sizes = [(round(image.shape[1] * height / len(image)), height) for image in images]
    scaled = [Image.fromarray(image).convert("RGB").resize(size) for image, size in zip(images, sizes, strict=True)]
    return Image.fromarray(np.hstack([part for image in scaled for part in (gap, image)][1:]))


def _run_page(name: str, folder: Path) -> Iterator[None]:
    """Run the examples of a docs page in `folder`, and pause after each."""
    (folder / "sample_images").symlink_to(SAMPLES)
    text, path = (FOLDER.parent / name).read_text(encoding="utf-8"), f"{SAF.parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        interpreter = ["bash", "-e"] if language == "sh" else [sys.executable]
        subprocess.run([*interpreter, "-c", code], check=True, cwd=folder, env=os.environ | {"PATH": path})
        yield


def _read(path: Path) -> np.ndarray:
    """On white."""
    image = Image.open(path).convert("RGBA")
    return np.asarray(Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB"))


def _row(*images: np.ndarray) -> np.ndarray:
    """At their own sizes, top to top."""
    height = max(map(len, images))
    return np.hstack(
        [np.pad(image, ((0, height - len(image)), (0, 6), (0, 0)), constant_values=255) for image in images]
    )


def recipes(folder: Path) -> dict[str, np.ndarray]:
    list(_run_page("recipes.md", folder))

    def read(name: str) -> np.ndarray:
        return _read(folder / name)

    def given(name: str) -> np.ndarray:
        return _read(SAMPLES / name)

    scan = np.asarray(nibabel.load(SAMPLES / "brain.nii.gz").dataobj).T
    section = np.dstack([scan[len(scan) // 2]] * 3)
    brain = [
        part[: len(section), : section.shape[1]][::-1].repeat(3, 0).repeat(3, 1)
        for part in (section, read("brain/brain.overlay.png"))
    ]
    nuclei, scene = given("nuclei.png"), given("landsat.tif")
    page = given("page.png"), read("page/page.reconstruction.reconstruction.png")
    cells, cover = read("cells/nuclei.objects-overlay.png"), read("cover/landsat.overlay.png")
    pairs = [
        (nuclei[:300, :300], cells[:300, :300]),
        (scene, cover[: len(scene)]),
        brain,
        [part[:, :250] for part in page],
    ]
    return {
        "overview": np.vstack(
            [
                np.pad(_side_by_side(list(row), 190), ((0, 6), (0, 0), (0, 0)), constant_values=255)
                for row in zip(*pairs, strict=True)
            ]
        ),
        "phases": read("phases/batch.contact-sheet.png"),
        "cells": cells,
        "cover": _row(scene, cover),
        "page": _row(*page),
        "brain": _row(*brain),
        "colours": _row(
            given("coffee.png"), *(read(f"colours/coffee.{kind}.png") for kind in ("reconstruction", "palette"))
        ),
    }


def loop(folder: Path) -> dict[str, np.ndarray]:
    steps, pictures = _run_page("first-folder.md", folder), {}
    image = Image.open(SAMPLES / "tissue/b.png").convert("RGBA")
    for name, strokes in (("unguided", None), ("first", "first-strokes.png"), ("second", "strokes/b.png")):
        next(steps)
        drawn = Image.alpha_composite(image, Image.open(SAMPLES / strokes)) if strokes else image
        results = (_read(folder / f"loop/b.{kind}.png") for kind in ("overlay", "confidence")[: 1 + bool(strokes)])
        pictures[f"loop-{name}"] = _row(np.asarray(drawn.convert("RGB")), *results)
    next(steps)
    return pictures | {"loop-folder": _read(folder / "all/batch.contact-sheet.png")}


_LEARN = ["patches", "learn", SAMPLES / "tissue" / "a.png", SAMPLES / "tissue" / "d.png", "-o", "tissue.npz"]


def dictionary() -> Image.Image:
    return _side_by_side(_outputs([_LEARN], "tissue.sheet", "tissue.map"), 300)


def applied() -> Image.Image:
    names = (f"saf-out/c.{name}" for name in ("labels", "reconstruction", "difference"))
    results = _outputs([_LEARN, ["patches", "apply", "tissue.npz", SAMPLES / "tissue" / "c.png"]], *names)
    return _side_by_side([sample("tissue/c"), *results], 200)


def pretrained() -> np.ndarray:
    """A row for each image: itself, the default's classes, and those with the network."""
    rows = []
    for name in ("cat", "coffee"):
        runs = [
            ["segment", SAMPLES / f"{name}.png", "-c", 2, "--features", kind, "-o", kind]
            for kind in ("pixels", "pretrained")
        ]
        image, overlays = sample(name), _outputs(runs, *(f"{run[-1]}/{name}.overlay" for run in runs))
        rows.append(
            _side_by_side([image, *(one[: len(image)] for one in overlays)], 300 * len(image) // image.shape[1])
        )
    width = min(row.width for row in rows)
    return np.vstack(
        [np.pad(np.asarray(row)[:, :width], ((0, 6), (0, 0), (0, 0)), constant_values=255) for row in rows]
    )


def sweep() -> Image.Image:
    command = ["sweep", SAMPLES / "coffee.png", "--preset", "paper", "--s", "0,1", "--neigh", "3,11"]
    return Image.fromarray(*_outputs([command], "saf-out/coffee.sweep"))


def trace() -> Image.Image:
    return Image.fromarray(trace_plot(flow(sample("coffee"), s=0, neigh=11).trace))


def weights() -> Image.Image:
    image = sample("coffee")
    results = {name: flow(image, c=8, s=0, neigh=5, weights=name).reconstruction for name in ("uniform", "nonlocal")}
    return sheet({"Input": image} | {f"--weights {name}": result for name, result in results.items()}, 3)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for draw in (dictionary, sweep, trace, weights):  # a palette keeps these files small
        draw().quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3).save(
            FOLDER / f"{draw.__name__}.png", optimize=True
        )
    pictures = {"applied": np.asarray(applied()), "pretrained": pretrained()}
    for draw_page in (recipes, loop):
        with tempfile.TemporaryDirectory() as folder:
            pictures |= draw_page(Path(folder))
    for name, picture in pictures.items():
        Image.fromarray(picture).save(FOLDER / f"{name}.jpg", quality=90, subsampling=0)


if __name__ == "__main__":
    main()
