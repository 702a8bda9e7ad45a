"""Whole `saf` processes beside their peers, on 481 × 321 photos: python -m benchmarks.speed [ROW ...]"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import data_folder
from benchmarks.processes import SAF, Row, alternate, measure, run_rows

PHOTOS = ("12003", "100075", "118035", "25098", "35008", "138078", "245051")
PIXELS = 481 * 321


def photo(name: str) -> Path:
    return data_folder() / "bsds" / f"{name}.jpg"


def segment(folder: Path, name: str, *flags: object) -> list[object]:
    return [SAF, "segment", photo(name), "--s", 1, "--neigh", 7, "--c", 16, "--quiet", "-o", folder, *flags]


def script(folder: Path, name: str, method: str) -> list[object]:
    return [sys.executable, "-m", "benchmarks.scripts", method, photo(name), folder / f"{method}.png"]


def default(folder: Path) -> Iterator[Row]:
    peers = {
        "kmeans": ("KMeans", "≥ 1"),
        "expansion": ("KMeans + alpha-expansion", "≥ 2"),
        "pottslab": ("Pottslab + KMeans", "≥ 2"),
    }
    measure(*segment(folder, PHOTOS[0]))  # fills the cache
    ours, *theirs = alternate(
        [segment(folder, name), *(script(folder, name, method) for method in peers)] for name in PHOTOS
    )
    for (title, target), cost in zip(peers.values(), theirs, strict=True):
        yield (
            f"`saf segment`: times faster than {title}",
            f"{ours}; {cost}",
            f"{cost.seconds / ours.seconds:.2f}",
            target,
        )
    allowed = 250e6 + 600 * PIXELS
    yield "Peak memory over 250 MB + 600 bytes a pixel", str(ours), f"{ours.peak / allowed:.2f}", "≤ 1"


def paper(folder: Path) -> Iterator[Row]:
    command = segment(folder, PHOTOS[0], "--preset", "paper")
    measure(*command, "--max-steps", 100)  # fills the cache, in both precisions
    ours, theirs = alternate([[command]] * 3)[0], measure(*script(folder, PHOTOS[0], "plain"))
    ratio = theirs.seconds / ours.seconds
    yield "`--preset paper`: times faster than plain NumPy", f"{ours}; {theirs}", f"{ratio:.1f}", "≥ 15"


def patches(folder: Path) -> Iterator[Row]:
    dictionary = folder / "dictionary.npz"
    rounds = [
        [
            [SAF, "patches", "learn", photo(name), "-o", dictionary, "--quiet"],
            [SAF, "patches", "apply", dictionary, photo(name), "-o", folder, "--quiet"],
            script(folder, name, "patches"),
        ]
        for name in PHOTOS[:5]
    ]
    alternate([rounds[0][:2]])  # fills the cache
    learn, apply, peer = alternate(rounds)
    for title, cost, target in (("learn", learn, "≤ 4"), ("apply", apply, "≤ 1")):
        ratio = cost.seconds / peer.seconds
        yield f"`saf patches {title}`: time over KMeans on the patches", f"{cost}; {peer}", f"{ratio:.2f}", target


def startup(folder: Path) -> Iterator[Row]:
    ours, python = alternate([[[SAF, "--help"], [sys.executable, "-c", "pass"]]] * 9)
    yield "`saf --help`, beside an empty Python", f"{ours}; {python}", f"{ours.seconds:.2f} s", "≤ 0.2 s"
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = alternate([[["env", f"NUMBA_CACHE_DIR={cache}", *segment(folder, PHOTOS[0])]] * 2])
    yield "The first run, which compiles, beside the second", f"{cold}; {warm}", f"{cold.seconds:.0f} s", "≤ 30 s"


if __name__ == "__main__":
    run_rows(__doc__, [default, paper, patches, startup])
