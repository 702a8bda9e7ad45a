"""The CPU time of counting nuclei, beside a script's, in a warm process: python -m benchmarks.objects_speed"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from skimage.measure import regionprops_table

import saf_cli
from benchmarks.markdown import print_head, print_row
from benchmarks.objects import threshold_and_watershed
from saf_cli.compiled.threads import using_threads

SIDES = (512, 1024, 2048)
_COLUMNS = ("area", "centroid", "intensity_mean", "perimeter", "axis_major_length", "solidity")


def script(image: np.ndarray) -> dict:
    return regionprops_table(threshold_and_watershed(image, 0, 0, 6), image, _COLUMNS)


def _seconds(work: Callable[[], object], rounds: int) -> float:
    """The least of some rounds."""
    times = []
    for _ in range(rounds):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    nuclei = iio.imread(Path(__file__).parents[1] / "sample_images" / "nuclei.png")
    print_head("Seconds on one thread", ["Side", "Script", "Labels", "Objects", "Both over the script"])
    with using_threads(1):
        for side in SIDES:
            image = np.pad(nuclei, (0, side - len(nuclei)), "symmetric")
            label = partial(saf_cli.segment, image, c=2)
            steps = partial(script, image), label, partial(label().objects, objects_of=2, split=True)
            rival, labels, objects = (_seconds(step, 3 if side == SIDES[0] else 1) for step in steps)
            print_row([side, rival, labels, objects, (labels + objects) / rival])


if __name__ == "__main__":
    main()
