"""How time and memory grow with the number of files, the size of an image, and the number of workers.

Run `python -m benchmarks.scale [ROW ...]`. All inputs are generated, and each figure is of a whole `saf` process.
"""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import zarr
from PIL import Image

from benchmarks.processes import SAF, Cost, Row, measure, run_rows

SAMPLES = Path(__file__).resolve().parents[1] / "sample_images"
SMALL = (321, 481)


def segment(folder: Path, *arguments: object) -> Cost:
    return measure(SAF, "segment", "--quiet", "-o", folder / "out", *arguments)


def photo(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """A patchwork of the sample photos in random orientations, so that any size has the same kind of detail."""
    random = np.random.default_rng(seed)
    sources = [Image.open(SAMPLES / f"{name}.png").convert("RGB") for name in ("coffee", "cat", "astronaut")]
    pieces = [np.asarray(source.resize(SMALL[::-1], Image.Resampling.LANCZOS)) for source in sources]
    pieces = [piece[::down, ::across] for piece in pieces for down in (1, -1) for across in (1, -1)]
    choices = random.integers(len(pieces), size=[-(-length // side) for length, side in zip(shape, SMALL, strict=True)])
    return np.vstack([np.hstack([pieces[index] for index in row]) for row in choices])[: shape[0], : shape[1]]


def volume(shape: tuple[int, int, int]) -> np.ndarray:
    """Four noisy phases in 16 bits."""
    z, y, x = np.ogrid[tuple(map(slice, shape))]
    phases = np.digitize(np.sin(z / 9) + np.sin(y / 13 + z / 31) + np.sin(x / 11), (-1, 0, 1))
    return (1000 + 800 * phases + np.random.default_rng(0).normal(0, 150, shape)).astype(np.uint16)


def photo_folder(folder: Path, count: int) -> Path:
    (photos := folder / f"photos-{count}").mkdir()
    for index in range(count):
        Image.fromarray(photo(SMALL, index)).save(photos / f"{index}.jpg", quality=92)
    return photos


def batch(folder: Path) -> Iterator[Row]:
    photos = photo_folder(folder, 30)
    loop = sum(segment(folder, path).seconds for path in sorted(photos.iterdir()))
    many, few = segment(folder, photos), segment(folder, photo_folder(folder, 10))
    yield (
        "30 photos: time against a shell loop",
        f"{many.seconds:.1f} s; {loop:.1f} s",
        f"{many.seconds / loop:.2f}",
    )
    yield "30 photos: memory against 10 photos", f"{many}; {few}", f"{many.peak / few.peak:.2f}"


def tenfold(folder: Path, title: str, small: Path, large: Path, *flags: object) -> Iterator[Row]:
    first, second = segment(folder, small, *flags), segment(folder, large, *flags)
    yield f"{title}: memory", f"{second}; {first}", f"{second.peak / first.peak:.2f}"
    yield f"{title}: time", f"{second}; {first}", f"{second.seconds / first.seconds:.1f}"


_SIZES = {"small": (1500, 2000), "large": (5000, 6000)}


def zarr_store(folder: Path) -> Iterator[Row]:
    for name, shape in _SIZES.items():
        zarr.create_array(folder / f"{name}.zarr", data=photo(shape), chunks=(512, 512, 3))
    yield from tenfold(folder, "Zarr, 30 against 3 megapixels", folder / "small.zarr", folder / "large.zarr")


def stack(folder: Path) -> Iterator[Row]:
    for name, shape in {"small": (150, 150, 150), "large": (300, 300, 375)}.items():
        tifffile.imwrite(folder / f"{name}.tif", volume(shape), metadata={"axes": "ZYX"})
    yield from tenfold(
        folder, "Volume, 34 against 3.4 megavoxels", folder / "small.tif", folder / "large.tif", "--c", 4
    )


@contextlib.contextmanager
def workers(count: int) -> Iterator[str]:
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=0, silence_logs=50, **options) as running:
        yield running.scheduler_address


def cluster(folder: Path) -> Iterator[Row]:
    photos, model = photo_folder(folder, 2), folder / "model.npz"
    segment(folder, photos, "--save-model", model)
    tifffile.imwrite(folder / "scene.tif", photo((3500, 4500)), tile=(256, 256))
    seconds = []
    for count in (1, 2):
        with workers(count) as address:
            segment(folder, photos, "--model", model, "--scheduler", address)  # the workers load their kernels
            seconds.append(segment(folder, folder / "scene.tif", "--model", model, "--scheduler", address).seconds)
    title = "Two one-thread workers against one, on the tiles of 16 megapixels"
    yield title, f"{seconds[1]:.1f} s; {seconds[0]:.1f} s", f"{seconds[0] / seconds[1]:.2f} times as fast"


def cpu_seconds(address: str) -> np.ndarray:
    """So far: of all workers, and of this process, which runs the scheduler."""
    from distributed import Client

    with Client(address, set_as_default=False) as connection:
        return np.array([sum(connection.run(time.process_time).values()), time.process_time()])


def client(folder: Path, sizes: tuple[int, int] = (2, 64)) -> Iterator[Row]:
    """Who spends the CPU time. The difference between two sizes leaves out what is spent once, as on learning.

    `sizes` are in pieces of 8.4 megapixels.
    """
    piece, spent = photo((2048, 4096)), []
    with workers(2) as address:
        for index, count in enumerate((1, *sizes)):  # in the first run, the workers load their kernels
            path, height = folder / f"{index}.zarr", len(piece)
            scene = zarr.create_array(path, shape=(count * height, 4096, 3), chunks=(512, 512, 3), dtype=piece.dtype)
            for top in range(0, count * height, height):
                scene[top : top + height] = piece
            before = cpu_seconds(address)
            own = segment(folder, path, "--scheduler", address).cpu_seconds
            spent.append(np.array([own, *(cpu_seconds(address) - before)]))
    small, large = (count * piece[..., 0].size / 1e6 for count in sizes)
    rows = {
        f"a Zarr store of {small:.0f} megapixels": spent[1],
        f"one of {large:.0f} megapixels": spent[2],
        "each further gigapixel": (spent[2] - spent[1]) * 1000 / (large - small),
    }
    for title, seconds in rows.items():
        measured = "; ".join(f"{part:.1f} s" for part in seconds)
        yield (
            f"CPU time of client, workers and scheduler: {title}",
            measured,
            f"{seconds[0] / seconds.sum():.1%} client",
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        segment(Path(folder), SAMPLES / "coffee.png")  # so that no figure includes compilation
    run_rows(__doc__, [batch, zarr_store, stack, cluster, client])


if __name__ == "__main__":
    main()
