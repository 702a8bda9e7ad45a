"""What --split and all measures add to a run: python -m benchmarks.objects_speed [ROW ...]"""

from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile

from benchmarks.objects_scenes import known_sizes
from benchmarks.processes import SAF, Row, alternate, measure, run_rows

SHAPES = ((500, 750), (1000, 1500), (2000, 3000), (4000, 6000))
ROUNDS = 3
_SPLIT = ("--objects-of", 2, "--split")


def _race(folder: Path, name: str, pattern: np.ndarray) -> Iterator[Row]:
    """The pattern is mirrored to fill each of the shapes."""
    for shape in SHAPES:
        missing = np.maximum(np.subtract(shape, pattern.shape), 0)
        image = np.pad(pattern, [(0, extra) for extra in missing], "symmetric")[: shape[0], : shape[1]]
        tifffile.imwrite(path := folder / "image.tif", image)
        command = (SAF, "segment", path, "--c", 2, "-o", folder / "out", "-q")
        if shape == SHAPES[0]:
            measure(*command, *_SPLIT)  # compiles the kernels
        plain, split = alternate([(command, (*command, *_SPLIT))] * ROUNDS)
        measured = (
            f"{split} against {plain}; {1e6 * (split.seconds - plain.seconds) / image.size:.2f} s more a megapixel"
        )
        yield f"{name}, {image.size / 1e6:.1f} megapixels", measured, f"{split.seconds / plain.seconds:.1f} × the time"


def discs(folder: Path) -> Iterator[Row]:
    yield from _race(folder, "Discs of 20 pixels", known_sizes(0, 600, 20, 0.2, 1)[0])


def nuclei(folder: Path) -> Iterator[Row]:
    yield from _race(folder, "Nuclei", iio.imread(Path(__file__).parents[1] / "sample_images" / "nuclei.png"))


def stripes(folder: Path) -> Iterator[Row]:
    y, x = np.indices(SHAPES[-1], sparse=True)
    noise = np.random.default_rng(0).integers(0, 20, SHAPES[-1], np.uint8)
    yield from _race(folder, "Diagonal stripes", noise + np.where((x + y) % 24 < 10, 180, 40).astype(np.uint8))


if __name__ == "__main__":
    run_rows(__doc__, (discs, nuclei, stripes))
