"""Regenerate the pictures of docs/parameters.md and docs/paper.md: python -m benchmarks.pictures"""

import subprocess
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.paper.common import SAMPLES, flow, sample, sheet
from benchmarks.processes import SAF
from saf_cli.render.trace import trace_plot

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def sweep() -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--preset", "paper", "--s", "0,1", "--neigh", "3,11", "--quiet", "-o", folder]
        subprocess.run([SAF, "sweep", SAMPLES / "coffee.png", *flags], check=True)
        return Image.open(Path(folder, "coffee.sweep.png")).convert("RGB")


def trace() -> Image.Image:
    return Image.fromarray(trace_plot(flow(sample("coffee"), s=0, neigh=11).trace))


def weights() -> Image.Image:
    image = sample("coffee")
    results = {name: flow(image, c=8, s=0, neigh=5, weights=name).reconstruction for name in ("uniform", "nonlocal")}
    return sheet({"Input": image} | {f"--weights {name}": result for name, result in results.items()}, 3)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for draw in (sweep, trace, weights):
        # A palette keeps the files small.
        picture = draw().quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3)
        picture.save(FOLDER / f"{draw.__name__}.png", optimize=True)


if __name__ == "__main__":
    main()
