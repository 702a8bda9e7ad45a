"""Whole `saf` processes beside their peers, on 481 × 321 photos: python -m benchmarks.speed [ROW ...]"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.cases import data_folder, load_cases
from benchmarks.processes import SAF, Row, alternate, measure, run_rows

PHOTOS = ("12003", "100075", "118035", "25098", "35008", "138078", "245051")
PAPER_PHOTOS = ("166081", "187083", "268002", "28075", "311081")  # nothing was tuned on these


def photo(name: str) -> Path:
    return data_folder() / "bsds" / f"{name}.jpg"


def segment(folder: Path, name: str, *flags: object) -> list[object]:
    return [SAF, "segment", photo(name), "--s", 1, "--neigh", 7, "--c", 16, "--quiet", "-o", folder, *flags]


def script(folder: Path, name: str, method: str) -> list[object]:
    return [sys.executable, "-m", "benchmarks.scripts", method, photo(name), folder / f"{method}.png"]


def default(folder: Path) -> Iterator[Row]:
    peers = {
        "kmeans": "KMeans",
        "expansion": "KMeans + alpha-expansion",
        "pottslab": "Pottslab + KMeans",
    }
    measure(*segment(folder, PHOTOS[0]))  # fills the cache
    ours, *theirs = alternate(
        [segment(folder, name), *(script(folder, name, method) for method in peers)] for name in PHOTOS
    )
    for title, cost in zip(peers.values(), theirs, strict=True):
        yield (
            f"`saf segment`: times faster than {title}",
            f"{ours}; {cost}",
            f"{cost.seconds / ours.seconds:.2f}",
        )


def paper(folder: Path) -> Iterator[Row]:
    """With SAF_BEFORE, the folder of another version's source, also beside that."""
    names, flags = PAPER_PHOTOS, ("--preset", "paper")
    variants: dict[str, Callable[[str], list[object]]] = {
        "`--preset paper`": lambda name: segment(folder, name, *flags),
        "`--kernel exact`": lambda name: segment(folder, name, *flags, "--kernel", "exact"),
    }
    if before := os.environ.get("SAF_BEFORE"):
        variants["before"] = lambda name: ["env", f"PYTHONPATH={before}", *segment(folder, name, *flags)]
    for command in variants.values():
        measure(*command(PHOTOS[2]), "--max-steps", 100)  # fills the cache, in both precisions
    *costs, kmeans = alternate(
        [*(one(name) for one in variants.values()), script(folder, name, "kmeans")] for name in names
    )
    ours, exact, *earlier = costs
    yield "`--preset paper`: time over KMeans", f"{ours}; {kmeans}", f"{ours.seconds / kmeans.seconds:.2f}"
    yield "`--kernel exact`: time over the Nyström sketch", f"{exact}; {ours}", f"{exact.seconds / ours.seconds:.2f}"
    for cost in earlier:
        yield "`--preset paper`: times faster than SAF_BEFORE", f"{ours}; {cost}", f"{cost.seconds / ours.seconds:.2f}"


def paper_plain(folder: Path) -> Iterator[Row]:
    command = segment(folder, PHOTOS[0], "--preset", "paper")
    ours, theirs = alternate([[command]] * 3)[0], measure(*script(folder, PHOTOS[0], "plain"))
    ratio = theirs.seconds / ours.seconds
    yield "`--preset paper`: times faster than plain NumPy", f"{ours}; {theirs}", f"{ratio:.1f}"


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
    for title, cost in (("learn", learn), ("apply", apply)):
        ratio = cost.seconds / peer.seconds
        yield f"`saf patches {title}`: time over KMeans on the patches", f"{cost}; {peer}", f"{ratio:.2f}"


def patch_sizes(folder: Path) -> Iterator[Row]:
    """Learning from a crop of a photo, and from a mosaic of photos."""
    photos = [Image.open(photo(name)) for name in PHOTOS]
    wide = [one if one.width > one.height else one.transpose(Image.Transpose.TRANSPOSE) for one in photos]
    source = folder / "image.png"
    commands = [
        [SAF, "patches", "learn", source, "-o", folder / "dictionary.npz", "--quiet"],
        [sys.executable, "-m", "benchmarks.scripts", "patches", source, folder / "labels.png"],
    ]
    for image in (wide[0].crop((128, 64, 320, 256)), Image.fromarray(np.vstack(wide))):
        for kind, mode in (("colour", "RGB"), ("grey", "L")):
            image.convert(mode).save(source)
            ours, theirs = alternate([commands] * 3)  # the median leaves out a run that compiles
            title = f"`saf patches learn`, {image.width} × {image.height} in {kind}: time over KMeans on the patches"
            yield title, f"{ours}; {theirs}", f"{ours.seconds / theirs.seconds:.2f}"


def scribbles(folder: Path) -> Iterator[Row]:
    """On a 512 × 512 colour image, with strokes of two classes."""
    case = next(case for case in load_cases(guided=True) if case.image.shape == (512, 512, 3))
    image, strokes = folder / "image.png", folder / "strokes.png"
    Image.fromarray(case.image).save(image)
    Image.fromarray(case.scribbles).save(strokes)
    commands = [
        [SAF, "segment", image, "--scribbles", strokes, "--quiet", "-o", folder],
        [sys.executable, "-m", "benchmarks.scripts", "forest", image, folder / "forest.png", strokes],
    ]
    alternate([commands])  # fills the cache
    ours, theirs = alternate([commands] * 5)
    yield "`--scribbles`: time over a random forest", f"{ours}; {theirs}", f"{ours.seconds / theirs.seconds:.2f}"


def write_micrographs(folder: Path) -> int:
    """Eight of 512 × 512 pixels into images/, and strokes on the first into strokes/. Returns their number."""
    cases = [case for case in load_cases(guided=True) if case.set == "superalloy"]
    for name in ("images", "strokes"):
        (folder / name).mkdir()
    for case in cases:
        Image.fromarray(case.image[..., 0]).save(folder / "images" / f"{case.name}.png")
    Image.fromarray(cases[0].scribbles).save(folder / "strokes" / f"{cases[0].name}.png")
    return len(cases)


def adapt(folder: Path) -> Iterator[Row]:
    """On eight micrographs, with strokes on one or with none, and learning included."""
    write_micrographs(folder)
    command = [SAF, "segment", folder / "images", "--quiet", "-o", folder]
    for title, flags in (
        ("with strokes", ["--scribbles", folder / "strokes"]),
        ("without strokes", ["-c", 2, "--save-model", folder / "model.npz"]),
        ("under a saved model", ["--model", folder / "model.npz"]),
    ):
        commands = [[*command, *flags, "--adapt", value] for value in ("off", "auto")]
        alternate([commands])  # fills the cache
        fixed, ours = alternate([commands] * 3)
        yield f"A folder {title}: time over `--adapt off`", f"{ours}; {fixed}", f"{ours.seconds / fixed.seconds:.2f}"


def startup(folder: Path) -> Iterator[Row]:
    ours, python = alternate([[[SAF, "--help"], [sys.executable, "-c", "pass"]]] * 9)
    yield "`saf --help`, beside an empty Python", f"{ours}; {python}", f"{ours.seconds:.2f} s"
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = alternate([[["env", f"NUMBA_CACHE_DIR={cache}", *segment(folder, PHOTOS[0])]] * 2])
    yield "The first run, which compiles, beside the second", f"{cold}; {warm}", f"{cold.seconds:.0f} s"


if __name__ == "__main__":
    run_rows(__doc__, [default, paper, paper_plain, patches, patch_sizes, scribbles, adapt, startup])
