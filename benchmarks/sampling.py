"""What tiles, crops and learning from a sample change: python -m benchmarks.sampling"""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.cases import data_folder, load_cases
from benchmarks.processes import SAF, Row, run_rows
from benchmarks.scores import adjusted_rand_index, psnr

PHOTOS = 6
TIGHT = ("--max-memory", "260MB")  # so that even a small photo is sampled and tiled
BORDER = 32


class Run:
    def __init__(self, folder: Path, image: np.ndarray, *flags: object) -> None:
        Image.fromarray(image).save(folder / "input.png")
        command = [SAF, "segment", folder / "input.png", "-o", folder / "out", "--json", "--quiet", *flags]
        self.summary = json.loads(subprocess.check_output(list(map(str, command))))
        self.labels, self.reconstruction = (
            np.asarray(Image.open(folder / "out" / self.summary["outputs"][kind]))
            for kind in ("labels", "reconstruction")
        )


def photos(folder: Path) -> Iterator[Row]:
    tiles, crops, losses, shares, model = [], [], [], [], folder / "model.npz"
    for path in sorted((data_folder() / "bsds").glob("*.jpg"))[:PHOTOS]:
        photo = np.asarray(Image.open(path))
        whole = Run(folder, photo, "--save-model", model)
        tiles.append(np.mean(Run(folder, photo, "--model", model, *TIGHT).labels == whole.labels))
        same = Run(folder, photo[50:250, 70:300], "--model", model).labels == whole.labels[50:250, 70:300]
        crops.append(same[BORDER:-BORDER, BORDER:-BORDER].mean())
        sampled = Run(folder, photo, *TIGHT)
        losses.append(psnr(whole.reconstruction, photo) - psnr(sampled.reconstruction, photo))
        shares.append(sampled.summary["sample_pixels"] / whole.labels.size)
    worst = f"the worst of {PHOTOS} photos"
    yield "Labels that tiles keep", worst, f"{min(tiles):.3%}"
    yield f"Ids that a crop keeps, {BORDER} pixels from its border", worst, f"{min(crops):.3%}"
    measured = f"{worst}; their mean is {np.mean(losses):.2f} dB"
    yield (f"PSNR lost by learning from {np.mean(shares):.0%} of the pixels", measured, f"{max(losses):.2f} dB")


def classes(folder: Path) -> Iterator[Row]:
    for name in ("cells", "sandstone"):
        losses = []
        for case in (case for case in load_cases() if case.set == name):
            runs = (Run(folder, case.image.squeeze(), "--c", case.c, *flags) for flags in ((), TIGHT))
            whole, sampled = (adjusted_rand_index(run.labels, case.truth) for run in runs)
            losses.append(whole - sampled)
        measured = f"the worst of {len(losses)} images; their mean is {np.mean(losses):.3f}"
        yield f"Adjusted Rand index lost by sampling, {name}", measured, f"{max(losses):.3f}"


if __name__ == "__main__":
    run_rows(__doc__, [photos, classes])
