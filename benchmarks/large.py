"""Whole `saf` processes beside a KMeans script, on large images: python -m benchmarks.large [ROW ...]"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from benchmarks.cases import data_folder
from benchmarks.processes import SAF, Cost, Row, alternate, measure, run_rows

CAMERA, SCREEN, VOLUME = (4000, 6000), (1500, 2000), (256, 256, 256)
ROUNDS = 3
_WARM_UP_SIDE = 64


def mosaic(shape: tuple[int, int], random: np.random.Generator | None = None) -> np.ndarray:
    """The BSDS500 photos at their own resolution, on their long sides, in a random order and randomly mirrored."""
    random = random or np.random.default_rng(0)
    photos = [np.asarray(Image.open(path)) for path in sorted((data_folder() / "bsds").glob("*.jpg"))]
    photos = [np.rot90(photo) if photo.shape[0] > photo.shape[1] else photo for photo in photos]
    pieces = [photo[::down, ::across] for photo in photos for down in (1, -1) for across in (1, -1)]
    grid = [-(-length // side) for length, side in zip(shape, pieces[0].shape[:2], strict=True)]
    choices = np.resize(random.permutation(len(pieces)), grid)
    return np.vstack([np.hstack([pieces[index] for index in row]) for row in choices])[: shape[0], : shape[1]]


def phases(shape: tuple[int, int, int]) -> np.ndarray:
    """Three winding phases in 16 bits, under noise of a third of their contrast."""
    z, y, x = np.ogrid[tuple(map(slice, shape))]
    phase = np.digitize(np.sin(z / 5) + np.sin(y / 7 + z / 17) + np.sin(x / 6), (-0.6, 0.6))
    return (2000 + 900 * phase + np.random.default_rng(0).normal(0, 300, shape)).astype(np.uint16)


def _write(path: Path, image: np.ndarray) -> Path:
    if path.suffix == ".jpg":
        Image.fromarray(image).save(path, quality=92)
    else:
        tifffile.imwrite(path, image, metadata={"axes": "ZYX"})
    return path


def _race(folder: Path, image: np.ndarray, suffix: str, c: int, method: str) -> list[Cost]:
    """The costs of saf and of a script. A corner of the image runs first, to bring the libraries into the cache."""
    written = ".png" if suffix == ".jpg" else suffix

    def commands(path: Path) -> list[list[object]]:
        script = [sys.executable, "-m", "benchmarks.scripts", method, path, folder / f"{method}{written}", c]
        return [[SAF, "segment", path, "--c", c, "--quiet", "-o", folder / "out"], script]

    alternate([commands(_write(folder / f"corner{suffix}", image[(slice(_WARM_UP_SIDE),) * 3]))])
    runs = commands(_write(folder / f"large{suffix}", image))
    measure(*runs[0])  # compiles the kernels that only a large image needs
    return alternate([runs] * ROUNDS)


def _jpeg_rows(folder: Path, image: np.ndarray, kind: str, c: int) -> Iterator[Row]:
    title = f"{image.shape[1]} × {image.shape[0]} {kind}, c = {c}"
    ours, theirs = _race(folder, image, ".jpg", c, "sampled_kmeans")
    yield f"{title}: time over KMeans", f"{ours}; {theirs}", f"{ours.seconds / theirs.seconds:.2f}"


def camera3(folder: Path) -> Iterator[Row]:
    return _jpeg_rows(folder, mosaic(CAMERA), "photo mosaic", 3)


def camera16(folder: Path) -> Iterator[Row]:
    return _jpeg_rows(folder, mosaic(CAMERA), "photo mosaic", 16)


def screen3(folder: Path) -> Iterator[Row]:
    return _jpeg_rows(folder, mosaic(SCREEN), "photo mosaic", 3)


def screen16(folder: Path) -> Iterator[Row]:
    return _jpeg_rows(folder, mosaic(SCREEN), "photo mosaic", 16)


def noise(folder: Path) -> Iterator[Row]:
    """The worst case: every pixel is near a boundary."""
    image = np.random.default_rng(0).integers(256, size=(*CAMERA, 3), dtype=np.uint8)
    for c in (3, 16):
        yield from _jpeg_rows(folder, image, "noise", c)


def volume(folder: Path) -> Iterator[Row]:
    title = f"{' × '.join(map(str, VOLUME))} volume, c = 3"
    ours, theirs = _race(folder, phases(VOLUME), ".tif", 3, "sampled_kmeans")
    yield f"{title}: time over KMeans", f"{ours}; {theirs}", f"{ours.seconds / theirs.seconds:.2f}"


def atropos(folder: Path) -> Iterator[Row]:
    """It may take hours, and so is stopped at ten times saf's time."""
    path = _write(folder / "large.tif", phases(VOLUME))
    ours = measure(SAF, "segment", path, "--c", 3, "--quiet", "-o", folder / "out")
    limit = round(10 * ours.seconds)
    theirs = measure("timeout", limit, sys.executable, "-m", "benchmarks.scripts", "atropos", path, folder / "a.tif", 3)
    ratio = f"{'over ' * (theirs.seconds >= limit)}{theirs.seconds / ours.seconds:.1f}"
    yield f"{' × '.join(map(str, VOLUME))} volume, c = 3: times faster than Atropos", f"{ours}; {theirs}", ratio


def tenfold(folder: Path) -> Iterator[Row]:
    """Peak memory on a tiled TIFF, at the camera's size and at ten times its pixels."""
    image, path, costs = mosaic(CAMERA), folder / "tiled.tif", []
    for copies in ((1, 1, 1), (5, 2, 1)):
        tifffile.imwrite(
            path, np.tile(image, copies), tile=(256, 256), compression="zlib", compressionargs={"level": 1}
        )
        costs.append(measure(SAF, "segment", path, "--c", 3, "--quiet", "-o", folder / "out"))
    small, large = costs
    title = "Tiled TIFF, c = 3: peak memory at ten times the pixels"
    yield title, f"{large}; {small}", f"{large.peak / small.peak:.2f}"


def objects(folder: Path) -> Iterator[Row]:
    """What measuring adds on a tiled TIFF of winding phases, at the camera's size and at four times its pixels."""
    image, path, costs = phases((1, *CAMERA))[0], folder / "tiled.tif", []
    for copies, flags in ((1, ()), (1, ("--objects",)), (2, ("--objects",))):
        tifffile.imwrite(path, np.tile(image, (copies, copies)), tile=(256, 256))
        costs.append(measure(SAF, "segment", path, "--c", 3, "--quiet", "-o", folder / "out", *flags))
    plain, small, large = costs
    yield (
        "`--objects` on 24 megapixels: time over a run without",
        f"{small}; {plain}",
        f"{small.seconds / plain.seconds:.2f}",
    )
    yield "`--objects`: peak memory at four times the pixels", f"{large}; {small}", f"{large.peak / small.peak:.2f}"


if __name__ == "__main__":
    run_rows(__doc__, [camera3, camera16, screen3, screen16, noise, volume, atropos, tenfold, objects])
