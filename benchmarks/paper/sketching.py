"""How many labels the Nyström sketch changes, by its number of landmarks."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.markdown import table
from benchmarks.paper.common import SEA_STAR, disagreement, flow, photo
from saf_cli.io.write import write_png
from saf_cli.render.plots import new_figure, pixels

LANDMARKS = (10, 20, 50, 100)
SEEDS = range(3)


def _errors(s: float) -> np.ndarray:
    """In percent: a row for each number of landmarks, and a column for each seed."""
    image = photo(SEA_STAR)
    reference = flow(image, s=s, neigh=3, kernel="exact").labels
    runs = ([flow(image, s=s, neigh=3, landmarks=count, seed=seed) for seed in SEEDS] for count in LANDMARKS)
    return 100 * np.array([[disagreement(result.labels, reference) for result in row] for row in runs])


def run(folder: Path) -> Iterator[str]:
    errors = {f"s = {s}": _errors(s) for s in (0, 1)}
    with new_figure(640, 420) as figure:
        axes = figure.subplots()
        for name, error in errors.items():
            axes.errorbar(LANDMARKS, error.mean(axis=1), error.std(axis=1), capsize=3, label=name)
        axes.set(xlabel="Landmarks", ylabel="Labels changed, %")
        axes.legend()
        write_png(folder / "sketching.png", pixels(figure))
    rows = ([name, *(f"{row.mean():.1f} ± {row.std():.1f}" for row in error)] for name, error in errors.items())
    title = f"Labels changed in %, against the exact kernel, by landmarks; sea star, 3 × 3, c = 16, {len(SEEDS)} seeds"
    yield table(title, ["Setting", *map(str, LANDMARKS)], rows)
