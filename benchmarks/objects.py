"""How well --split finds objects, beside tuned thresholds and watersheds: python -m benchmarks.objects"""

import itertools
import json
import warnings
from collections import defaultdict

import imageio.v3 as iio
import numpy as np

import saf_cli
from benchmarks.cache import cached
from benchmarks.cases import data_folder
from benchmarks.markdown import table
from benchmarks.objects_scenes import KINDS, powder, scene
from benchmarks.scripts import threshold_and_watershed

LEAST_PIXELS = 10  # smaller objects count on neither side
SETTINGS = list(itertools.product(range(3), (0, 1), (3, 6, 12, 24)))
POWDERS = ((12, 0.3), (16, 0.6), (24, 0.9), (12, 0.9))  # the median diameter, and the spread of its logarithm
UNSEEN_SEEDS = range(3 * len(KINDS))  # the networks were fitted to others


def object_f1(found: np.ndarray, truth: np.ndarray) -> float:
    found, truth = (ids * (np.bincount(ids.ravel()) >= LEAST_PIXELS)[ids] for ids in (found, truth))
    return (saf_cli.score(found, truth, objects=True).object_f1 or 0.0) if found.any() else 0.0


def diameters(ids: np.ndarray, least: int = LEAST_PIXELS) -> np.ndarray:
    pixels = np.bincount(ids.ravel())[1:]
    return np.sort(2 * ids.ndim * pixels[pixels >= least] / np.pi) ** (1 / ids.ndim)


def errors(found: np.ndarray, truth: np.ndarray) -> list[float]:
    """How far off the count and the median diameter are."""
    own, true = diameters(found), diameters(truth)
    return [abs(len(own) / len(true) - 1), abs(np.median(own) / np.median(true) - 1) if len(own) else 1.0]


def real_sets() -> str:
    folder, scores = data_folder(), defaultdict(list)
    for case in json.loads((folder / "instances.json").read_text()):
        image, truth, strokes = (iio.imread(folder / case[key]) for key in ("image", "objects", "scribbles"))
        row = []
        for given, label in (({"c": 2}, 1 if case["dark"] else 2), ({"scribbles": strokes}, 2)):
            found = saf_cli.segment(image, channels_last=False, **given).objects(objects_of=label, split=True).ids
            row += [object_f1(found, truth), *errors(found, truth)]
        bright = image * (-1.0 if case["dark"] else 1.0)
        row += [object_f1(cached(threshold_and_watershed, bright, *setting), truth) for setting in SETTINGS]
        scores[case["set"]].append(row)
    means = {name: np.mean(own, axis=0).tolist() for name, own in scores.items()}
    rows = {name: [*own[:6], max(own[6:])] for name, own in means.items()}
    others = [row for name, row in rows.items() if name != "phase-cells"]
    rows |= {"Mean": np.mean(list(rows.values()), axis=0), "Without phase contrast": np.mean(others, axis=0)}
    columns = ["Set", "F1", "Count", "D50", "F1 with strokes", "Count", "D50", "F1 of the best of 24"]
    cells = [[name, *(f"{value:.3f}" for value in row)] for name, row in rows.items()]
    return table("Object F1, and the mean errors of the count and of D50", columns, cells)


def powders() -> str:
    def summed(sizes: np.ndarray) -> np.ndarray:
        by_volume = np.interp(0.5, (np.cumsum(sizes**3) - sizes**3 / 2) / np.sum(sizes**3), sizes)
        return np.array([len(sizes), *np.percentile(sizes, (10, 50, 90)), by_volume])

    rows = []
    for median, spread in POWDERS:
        found, true = [], []
        for seed in range(100, 103):
            image, truth = powder(seed, median, spread, 40 * median + 200)
            found += diameters(saf_cli.segment(image, c=2).objects(objects_of=2, split=True).ids, 1).tolist()
            true += diameters(truth, 1).tolist()
        off = summed(np.sort(found)) / summed(np.sort(true)) - 1
        rows.append([median, spread, len(true), *(f"{error:+.1%}" for error in off)])
    columns = ["Median diameter", "Spread of its logarithm", "Particles", "Count", "D10", "D50", "D90", "D50 by volume"]
    return table("Errors on generated powders, three images to a row", columns, rows)


def generated_kinds() -> str:
    scores = defaultdict(list)
    for made in map(scene, UNSEEN_SEEDS):
        result = saf_cli.segment(made.image, c=2, channels_last=False, spacing=made.spacing)
        scores[made.kind].append(object_f1(result.objects(objects_of=2, split=True).ids, made.truth))
    rows = [[kind, len(own), float(np.mean(own))] for kind, own in scores.items()]
    return table("Object F1 on generated scenes, without strokes", ["Kind", "Scenes", "F1"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (real_sets, powders, generated_kinds):
        print(part(), flush=True)
