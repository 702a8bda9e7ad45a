"""A random forest over a folder, with a table of objects: python -m benchmarks.forest_folder IMAGE STROKES IN OUT"""

import csv
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.measure import label, regionprops_table

from benchmarks.scripts import forest_features, forest_model

_MEASURES = ("area", "centroid", "perimeter", "axis_major_length", "axis_minor_length", "intensity_mean")


def main(drawn: Path, strokes: Path, folder: Path, out: Path) -> None:
    model = forest_model(forest_features(np.asarray(Image.open(drawn))), np.asarray(Image.open(strokes)))
    with (out / "forest.csv").open("w", newline="") as file:
        for path in sorted(folder.iterdir()):
            features = forest_features(image := np.asarray(Image.open(path)))
            labels = model.predict(features.reshape(-1, features.shape[-1])).reshape(image.shape[:2])
            Image.fromarray(labels).save(out / f"forest-{path.name}", compress_level=1)
            table = regionprops_table(label(labels == 2, connectivity=1), image, _MEASURES)
            csv.writer(file).writerows(zip(*table.values(), strict=True))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
