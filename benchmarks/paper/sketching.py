"""How many labels the Nyström sketch changes, by its number of landmarks."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.markdown import table
from benchmarks.paper.common import SEA_STAR, disagreement, flow, photo
from saf_cli.io.write import write_png
from saf_cli.render.plots import new_figure, pixels

LANDMARKS = (5, 10, 20, 50, 100)
SEEDS = range(3)
# The reduction of the sea star, s, and the options of the reference.
SETTINGS = {
    "49 × 33, s = 0, against KeOps": (10, 0, {"kernel": "keops"}),
    "121 × 81, s = 0, against 500 landmarks": (4, 0, {"landmarks": 500}),
    "121 × 81, s = 1, against 500 landmarks": (4, 1, {"landmarks": 500}),
}


def _errors(reduction: int, s: float, exact: dict[str, object]) -> np.ndarray:
    """In percent: a row for each number of landmarks, and a column for each seed."""
    image = photo(SEA_STAR, reduction)
    reference = flow(image, s=s, neigh=3, **exact).labels
    runs = ([flow(image, s=s, neigh=3, landmarks=count, seed=seed) for seed in SEEDS] for count in LANDMARKS)
    return 100 * np.array([[disagreement(result.labels, reference) for result in row] for row in runs])


def run(folder: Path) -> Iterator[str]:
    errors = {name: _errors(*setting) for name, setting in SETTINGS.items()}
    with new_figure(640, 420) as figure:
        axes = figure.subplots()
        for name, error in errors.items():
            axes.errorbar(LANDMARKS, error.mean(axis=1), error.std(axis=1), capsize=3, label=name)
        axes.set(xlabel="Landmarks", ylabel="Labels changed, %")
        axes.legend()
        write_png(folder / "sketching.png", pixels(figure))
    rows = ([name, *(f"{row.mean():.1f} ± {row.std():.1f}" for row in error)] for name, error in errors.items())
    title = f"Labels changed in %, by landmarks; sea star, 3 × 3, c = 16, {len(SEEDS)} seeds"
    yield table(title, ["Setting", *map(str, LANDMARKS)], rows)
