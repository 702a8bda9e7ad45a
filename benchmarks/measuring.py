"""`saf measure` beside a script on regionprops, for the same columns: python -m benchmarks.measuring"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from skimage.measure import regionprops_table

import saf_cli
from benchmarks.processes import SAF, Row, alternate, run_rows

_PITCH = 56  # pixels from one object to the next
_COLUMNS = (
    *("label", "area", "equivalent_diameter_area", "centroid", "bbox", "perimeter_crofton", "solidity", "orientation"),
    *("axis_major_length", "axis_minor_length", "feret_diameter_max"),
    *("intensity_mean", "intensity_min", "intensity_max", "intensity_std"),
)
_SCRIPT = f"""
import sys, numpy, tifffile
from skimage.measure import regionprops_table
table = regionprops_table(tifffile.imread(sys.argv[1]), tifffile.imread(sys.argv[2]), {_COLUMNS})
numpy.savetxt(sys.argv[3], numpy.column_stack(list(table.values())), delimiter=",", header=",".join(table))
"""


def nuclei(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The ids of ellipses, and their image."""
    rng, (y, x) = np.random.default_rng(0), np.ogrid[: shape[0], : shape[1]]
    ids = (y // _PITCH * -(-shape[1] // _PITCH) + x // _PITCH + 1).astype(np.uint16)
    down, across = rng.uniform(9, 22, (2, ids.max() + 1)).astype(np.float32)
    offsets = ((along % _PITCH - _PITCH / 2).astype(np.float32) for along in (y, x))
    ids *= np.hypot(next(offsets) / down[ids], next(offsets) / across[ids]) < 1
    return ids, rng.integers(100, 200, shape, np.uint16) + np.uint16(900) * (ids > 0)


def _commands(folder: Path, shape: tuple[int, int], rounds: int) -> Iterator[Row]:
    paths = folder / "a_masks.tif", folder / "a.tif"
    for path, array in zip(paths, nuclei(shape), strict=True):
        tifffile.imwrite(path, array)
    command = SAF, "measure", paths[0], "--image", paths[1], "--instances", "--quiet", "-o", folder / "out"
    ours, theirs = alternate([[command, (sys.executable, "-c", _SCRIPT, *paths, folder / "a.csv")]] * rounds)
    subject = f"The command with its pictures, {shape[0] * shape[1] / 1e6:.0f} megapixels"
    yield subject, f"{ours}; the script {theirs}", f"{ours.seconds / theirs.seconds:.2f}"


def in_python(_: Path) -> Iterator[Row]:
    ids, image = nuclei((1000, 1000))
    seconds: tuple[list[float], list[float]] = [], []
    for _round in range(2):
        began = time.process_time()
        saf_cli.measure_objects(ids, image, instances=True)
        between = time.process_time()
        regionprops_table(ids, image, _COLUMNS)
        seconds[0].append(between - began)
        seconds[1].append(time.process_time() - between)
    ours, theirs = map(min, seconds)
    yield "In a warm process, 1 megapixel", f"{ours:.2f} s; regionprops {theirs:.2f} s", f"{ours / theirs:.2f}"


def small(folder: Path) -> Iterator[Row]:
    return _commands(folder, (1000, 1000), 3)


def large(folder: Path) -> Iterator[Row]:
    return _commands(folder, (4000, 6000), 1)


if __name__ == "__main__":
    run_rows(__doc__, [in_python, small, large])
