"""The default on the proving ground, with its failures by cause: python -m benchmarks.proving"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import saf_cli
from benchmarks.markdown import print_head, print_row
from benchmarks.scenes import EASY, UNSCORED, Scene, draw_scene
from benchmarks.scores import adjusted_rand_index

FIRST_SEED = 100_000  # the default was tuned on lower ones
GOOD = 0.8  # the index that the default is to reach on an easy scene
_FOUND = 0.7  # the overlap with which fixed cuts must find each class, if it is to be counted


class Trial(NamedTuple):
    seed: int
    causes: list[str]
    right: bool


def segment(scene: Scene, **options: object) -> saf_cli.Segmentation:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return saf_cli.segment(scene.image, **{"c": scene.c} | options, channels_last=True, threads=1)


def is_right(scene: Scene) -> bool:
    """The margin that saf leaves out with an overlay is no class, so it is not scored."""
    labels = segment(scene).labels
    truth = np.where(labels == 0, UNSCORED, scene.truth) if scene.recipe.overlay else scene.truth
    return adjusted_rand_index(labels, truth) >= GOOD


def try_easy(seed: int) -> tuple[Trial | None, Trial | None]:
    """With the true number of classes, and with `auto`. Dust, and a class that no cut finds, leave no true count."""
    scene = draw_scene(seed)
    index, overlap = scene.threshold_scores() if scene.c > 1 else (0, 0)
    if index < EASY:
        return None, None
    causes = [*scene.recipe.causes, f"{scene.c} classes"]
    labelled = Trial(seed, causes, is_right(scene))
    countable = overlap > _FOUND and not scene.recipe.dust
    return labelled, Trial(seed, causes, segment(scene, c="auto").options.c == scene.c) if countable else None


def try_blank(seed: int) -> Trial:
    scene = draw_scene(seed, classes=1)
    features = ("pixels", "pixels", "lines", "texture")[seed % 4 if scene.truth.ndim == 2 else 0]
    return Trial(seed, [*scene.recipe.causes, features], segment(scene, c=2, features=features).clusters == 1)


def report(title: str, trials: Iterable[Trial | None]) -> None:
    done = list(filter(None, trials))
    failed = [one for one in done if not one.right]
    scenes, failures = (Counter(cause for one in group for cause in ("All", *one.causes)) for group in (done, failed))
    print_head(title, ["Scenes with", "Number", "Right"])
    for cause in sorted(scenes, key=lambda cause: (cause != "All", -failures[cause] / scenes[cause])):
        print_row([cause, scenes[cause], f"{1 - failures[cause] / scenes[cause]:.1%}"])
    print("\nSeeds that fail:", *(one.seed for one in failed))


def sweep(trial: Callable, seeds: range) -> list:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(trial, seeds, chunksize=8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=2000)
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    given = parser.parse_args()
    labelled, counted = zip(*sweep(try_easy, range(given.first, given.first + given.scenes)), strict=True)
    report(f"Easy scenes that reach an index of {GOOD}", labelled)
    report("Easy scenes that --c auto counts exactly", counted)
    report("Blank scenes that have one class", sweep(try_blank, range(given.first, given.first + given.scenes // 4)))


if __name__ == "__main__":
    main()
