"""How well --split finds objects, beside tuned thresholds and watersheds: python -m benchmarks.objects"""

import itertools
import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage
from skimage import filters
from skimage.feature import peak_local_max
from skimage.segmentation import watershed

import saf_cli
from benchmarks.cache import cached
from benchmarks.cases import data_folder
from benchmarks.markdown import table
from benchmarks.objects_scenes import KINDS, known_sizes, scene
from benchmarks.processes import SAF

LEAST_PIXELS = 10  # smaller objects count on neither side
SETTINGS = list(itertools.product(range(3), (0, 1), (3, 6, 12, 24)))
UNSEEN_SEEDS = range(6 * len(KINDS))  # the networks were fitted to others


def threshold_and_watershed(bright: np.ndarray, threshold: int, by_intensity: int, distance: int) -> np.ndarray:
    """Otsu's, Li's or a local threshold, cut from peaks of the shape or the intensity that lie so far apart."""
    smooth = ndimage.gaussian_filter(bright.astype(float), 1)
    level = (filters.threshold_otsu, filters.threshold_li, lambda grey: filters.threshold_local(grey, 51))[threshold]
    mask = ndimage.binary_opening(smooth > level(smooth))
    relief = ndimage.gaussian_filter(smooth if by_intensity else ndimage.distance_transform_edt(mask), distance / 4)
    peaks = peak_local_max(np.where(mask, relief, relief.min()), distance, exclude_border=False)
    markers = np.zeros(mask.shape, int)
    markers[*peaks.T] = np.arange(1, len(peaks) + 1)
    found = watershed(-relief, markers, mask=mask)
    return found * (np.bincount(found.ravel()) >= 20)[found]


def object_f1(found: np.ndarray, truth: np.ndarray) -> float:
    found, truth = (ids * (np.bincount(ids.ravel()) >= LEAST_PIXELS)[ids] for ids in (found, truth))
    return (saf_cli.score(found, truth, objects=True).object_f1 or 0.0) if found.any() else 0.0


def split(image: Path | np.ndarray, label: int, *flags: object) -> tuple[np.ndarray, dict]:
    """The objects and the summary of the command."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(image, np.ndarray):
            tifffile.imwrite(path := Path(folder, "image.tif"), image, metadata={"axes": "ZYX"[-image.ndim :]})
            image = path
        command = [SAF, "segment", image, "--objects-of", label, "--split", *flags, "-o", Path(folder, "out"), "--json"]
        summary = json.loads(subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout)
        return iio.imread(Path(folder, "out", summary["outputs"]["objects"])), summary


def real_sets() -> str:
    folder, scores = data_folder(), defaultdict(list)
    for case in json.loads((folder / "instances.json").read_text()):
        path, truth = folder / case["image"], iio.imread(folder / case["objects"])
        axes = ("--axes", "ZYX") if truth.ndim == 3 else ()
        found = [
            split(path, 1 if case["dark"] else 2, "--c", 2, *axes)[0],
            split(path, 2, "--scribbles", folder / case["scribbles"], *axes)[0],
        ]
        bright = iio.imread(path) * (-1.0 if case["dark"] else 1.0)
        found += [cached(threshold_and_watershed, bright, *setting) for setting in SETTINGS]
        scores[case["set"]].append([object_f1(ids, truth) for ids in found])
    recorded, rows = json.loads((folder / "rivals.json").read_text())["objects"], []
    for name, own in scores.items():
        means = np.mean(own, axis=0).tolist()
        rows.append([name, *means[:2], max(means[2:]), max(recorded[name].values())])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    return table("Object F1", ["Set", "No strokes", "Strokes", "Best of 24", "Best of 24 in rivals.json"], rows)


def generated_kinds() -> str:
    scores = defaultdict(list)
    for made in map(scene, UNSEEN_SEEDS):
        result = saf_cli.segment(made.image, c=2, channels_last=False, spacing=made.spacing)
        scores[made.kind].append(object_f1(result.objects(objects_of=2, split=True).ids, made.truth))
    rows = [[kind, len(own), float(np.mean(own))] for kind, own in scores.items()]
    return table("Object F1 on generated scenes, without strokes", ["Kind", "Scenes", "F1"], rows)


def counts_and_sizes() -> str:
    rows = []
    for aspect, diameter, spread in itertools.product((1, 2), (12, 24, 60), (0.15, 0.35)):
        image, diameters = known_sizes(0, 150, diameter, spread, aspect)
        counted = split(image, 2, "--c", 2)[1]["object_statistics"][0]
        errors = counted["count"][1] / len(diameters) - 1, counted["d50"][1] / np.median(diameters) - 1
        rows.append(["discs" if aspect == 1 else "ellipses", diameter, spread, *(f"{error:+.1%}" for error in errors)])
    columns = ["Shape", "Median diameter", "Spread of its logarithm", "Error of the count", "Error of D50"]
    return table("150 objects of known sizes, a third of them touching", columns, rows)


if __name__ == "__main__":
    for part in (real_sets, counts_and_sizes, generated_kinds):
        print(part(), flush=True)
