"""A folder under a model, a run with one more stroke, and the network: python -m benchmarks.batches [ROW ...]"""

import functools
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import saf_cli
from benchmarks.cases import load_cases, load_photos
from benchmarks.processes import SAF, Row, alternate, measure, run_rows
from benchmarks.speed import write_micrographs

IMAGES = 200


def folder(place: Path) -> Iterator[Row]:
    """Turned and shifted copies of six colour photos of 512 × 512 pixels, with strokes on the first."""
    cases = [case for case in load_cases(guided=True) if case.set == "plants"]
    first, strokes, images = place / "first.png", place / "strokes.png", place / "images"
    images.mkdir()

    def square(array: np.ndarray) -> np.ndarray:
        return np.pad(
            array, [(0, max(512 - length, 0)) for length in array.shape[:2]] + [(0, 0)] * (array.ndim - 2), "symmetric"
        )[:512, :512]

    Image.fromarray(square(cases[0].image)).save(first)
    Image.fromarray(square(cases[0].scribbles)).save(strokes)
    for number in range(IMAGES):
        image = np.roll(np.rot90(square(cases[number % len(cases)].image), number), number, axis=0)
        Image.fromarray(image).save(images / f"{number}.png", compress_level=1)
    measure(
        SAF,
        "segment",
        first,
        "--scribbles",
        strokes,
        "--save-model",
        place / "m.npz",
        "--objects",
        "-q",
        "-o",
        place / "warm",
    )
    tables = ["--objects-of", 2, "--table", place / "t.csv", "--object-table", place / "o.csv"]
    command = [SAF, "segment", images, "--model", place / "m.npz", *tables, "-q", "-o"]
    one, two = (measure("taskset", "-c", cores, *command, place / cores) for cores in ("0", "0,1"))
    forest = measure(
        "taskset", "-c", "0,1", sys.executable, "-m", "benchmarks.forest_folder", first, strokes, images, place
    )
    yield (
        f"{IMAGES} images: times quicker on two cores than on one",
        f"{two}; {one}",
        f"{one.seconds / two.seconds:.2f}",
    )
    yield f"{IMAGES} images: time over a random forest", f"{two}; {forest}", f"{two.seconds / forest.seconds:.2f}"


def _seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def _mosaic(seed: int) -> np.ndarray:
    """One megapixel of photos."""
    photos = [photo.image for photo in load_photos() if photo.image.shape[0] < photo.image.shape[1]]
    order = np.random.default_rng(seed).permutation(len(photos))[:12].reshape(4, 3)
    return np.ascontiguousarray(np.vstack([np.hstack([photos[k] for k in row]) for row in order])[:1000, :1000])


def _strokes(count: int) -> np.ndarray:
    strokes = np.zeros((1000, 1000), np.uint8)
    for number in range(count):
        strokes[50 + 90 * number :, 60 + 370 * number % 800 :][:4, :120] = 1 + number % 3
    return strokes


def rerun(place: Path) -> Iterator[Row]:
    """In a process that has run before, so that the first run does not also load the kernels."""
    runs = {
        "in Python": lambda image, strokes: saf_cli.segment(image, scribbles=strokes),
        "with the confidence, as in napari": lambda image, strokes: (
            saf_cli.segment(image, scribbles=strokes).confidence
        ),
    }
    for title, run in runs.items():
        images = map(_mosaic, range(6))
        times = [[_seconds(functools.partial(run, image, _strokes(count))) for count in (9, 10)] for image in images]
        first, second = map(statistics.median, zip(*times[1:], strict=True))
        yield (
            f"One more stroke {title}: time over the first run",
            f"{second:.2f} s; {first:.2f} s",
            f"{second / first:.2f}",
        )


_PASSES = """
import sys, torch, transformers
network = transformers.AutoModel.from_pretrained("facebook/dinov2-with-registers-small")
with torch.inference_mode():
    for _ in range(int(sys.argv[1])):
        network(torch.rand(1, 3, 518, 518), output_hidden_states=True)
"""


def network(place: Path) -> Iterator[Row]:
    """On eight micrographs of 512 × 512 pixels. The network's own time includes loading it."""
    count = write_micrographs(place)
    for title, flags in (("with strokes", ["--scribbles", place / "strokes"]), ("without strokes", ["-c", 2])):
        plain = [SAF, "segment", place / "images", *flags, "-q", "-o", place / "out"]
        commands = [[*plain, "--features", "pretrained"], plain, [sys.executable, "-c", _PASSES, count]]
        ours, default, passes = alternate([commands] * 3)
        ratio = ours.seconds / (default.seconds + passes.seconds)
        yield (
            f"`--features pretrained` {title}: time over the default plus the network",
            f"{ours}; {default}; {passes}",
            f"{ratio:.2f}",
        )


if __name__ == "__main__":
    run_rows(__doc__, [folder, rerun, network])
