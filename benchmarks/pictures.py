"""Regenerate the pictures of the README and the docs: python -m benchmarks.pictures"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.paper.common import SAMPLES, flow, sample, sheet
from benchmarks.processes import SAF
from saf_cli.render.trace import trace_plot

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


def overview() -> Image.Image:
    commands = [["segment", SAMPLES / "coffee.png"], ["segment", SAMPLES / "cells.png", "--c", 6]]
    coffee, cells = _outputs(commands, "saf-out/coffee.reconstruction", "saf-out/cells.reconstruction")
    return _side_by_side([sample("coffee"), coffee, sample("cells"), cells], 200)


_LEARN = ["patches", "learn", SAMPLES / "coffee.png", SAMPLES / "astronaut.png", "-o", "things.npz"]


def dictionary() -> Image.Image:
    return _side_by_side(_outputs([_LEARN], "things.sheet", "things.map"), 300)


def applied() -> Image.Image:
    names = (f"saf-out/cat.{name}" for name in ("labels", "reconstruction", "difference"))
    results = _outputs([_LEARN, ["patches", "apply", "things.npz", SAMPLES / "cat.png"]], *names)
    return _side_by_side([sample("cat"), *results], 200)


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
    for draw in (overview, dictionary, applied, sweep, trace, weights):
        picture = draw()
        if draw not in (overview, applied):  # a palette keeps a file small, but would falsify a before and after
            picture = picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3)
        picture.save(FOLDER / f"{draw.__name__}.png", optimize=True)


if __name__ == "__main__":
    main()
