"""Each feature's time beside a user's script, on generated inputs and photos: python -m benchmarks.features"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import saf_cli
from benchmarks import feature_scripts as script
from benchmarks.drawing import draw_strokes
from benchmarks.graphs import BLOCKS, planted_edges
from benchmarks.large import mosaic
from benchmarks.markdown import print_head, print_row
from benchmarks.processes import SAF, alternate, measure
from benchmarks.scripts import adjacency_of

SIDES = (512, 2048)
TENFOLD = (1024, 3238)
SEED = 7  # saf was profiled on seed 0
_PITCH = 56  # pixels from one ellipse to the next
_LONG = 5  # seconds; a run that takes longer is not repeated

Random = np.random.Generator
Arrays = Sequence[np.ndarray]


def _classes(shape: tuple[int, ...], width: float, rng: Random) -> np.ndarray:
    """Three winding phases."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width)
    return np.digitize(field, np.quantile(field, (0.25, 0.65))).astype(np.uint8)


def _recorded(classes: np.ndarray, levels: np.ndarray, noise: float, rng: Random, dtype: type = np.uint8) -> np.ndarray:
    clean = ndimage.gaussian_filter(levels.astype(np.float32)[classes], 0.7, axes=range(classes.ndim))
    return (clean + noise * rng.standard_normal(clean.shape, np.float32)).clip(0, np.iinfo(dtype).max).astype(dtype)


def _photo(side: int, rng: Random) -> Arrays:
    return [np.ascontiguousarray(mosaic((side, side), rng))]


def _grey(side: int, rng: Random) -> Arrays:
    return [_recorded(_classes((side, side), 6, rng), np.array([60, 120, 190]), 14, rng)]


def _colour(side: int, rng: Random, drawn: bool = False) -> Arrays:
    classes, levels = _classes((side, side), 8, rng), np.array([[90, 50, 130], [200, 120, 170], [220, 200, 210]])
    return [_recorded(classes, levels, 18, rng), *([draw_strokes(classes)] if drawn else [])]


def _volume(side: int, rng: Random) -> Arrays:
    classes = _classes((round(side ** (2 / 3)),) * 3, 4, rng)
    return [_recorded(classes, np.array([2000, 2900, 3800]), 300, rng, np.uint16)]


def _bands(side: int, rng: Random) -> Arrays:
    """32 bands on a quarter of the pixels."""
    spectra = 3000 + 150 * rng.standard_normal((3, 32)).cumsum(axis=1)
    return [_recorded(_classes((side // 2,) * 2, 8, rng), spectra, 200, rng, np.uint16)]


def _textures(side: int, rng: Random) -> Arrays:
    sheets = [np.pad(one, (0, side), "symmetric")[:side, :side] for one in (data.brick(), data.grass(), data.gravel())]
    return [np.choose(_classes((side, side), 60, rng), sheets)]


def _cracks(side: int, rng: Random) -> Arrays:
    field = ndimage.gaussian_filter(rng.standard_normal((side, side), np.float32), 25)
    cracked = np.abs(field) < np.hypot(*np.gradient(field))
    return [_recorded(cracked.astype(np.uint8), np.array([150, 90]), 15, rng)]


def _nuclei(side: int, rng: Random) -> Arrays:
    image = np.rot90(Image.open(Path(__file__).parents[1] / "sample_images" / "nuclei.png"), rng.integers(4))
    return [np.ascontiguousarray(np.pad(image, (0, side), "symmetric")[:side, :side])]


def _ellipses(side: int, rng: Random) -> Arrays:
    """Their ids, and their image."""
    y, x = np.ogrid[:side, :side]
    ids = (y // _PITCH * -(-side // _PITCH) + x // _PITCH + 1).astype(np.uint16)
    down, across = rng.uniform(9, 22, (2, ids.max() + 1)).astype(np.float32)
    offsets = ((along % _PITCH - _PITCH / 2).astype(np.float32) for along in (y, x))
    ids *= np.hypot(next(offsets) / down[ids], next(offsets) / across[ids]) < 1
    return ids, rng.integers(100, 200, ids.shape, np.uint16) + np.uint16(900) * (ids > 0)


def _label_pair(side: int, rng: Random) -> Arrays:
    truth = _classes((side, side), 6, rng) + 1
    return np.roll(truth, 1, axis=0), truth


class Feature(NamedTuple):
    """The `command` has {0} and {1} for the files of the `inputs`."""

    inputs: Callable[[int, Random], Arrays]
    script: Callable[..., object]
    call: Callable[..., object]
    command: str


def _segment(inputs: Callable, rival: Callable, channels_last: bool | None = None, **options: object) -> Feature:
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    call = partial(saf_cli.segment, channels_last=channels_last, **options)
    return Feature(inputs, rival, call, f"segment {{0}} {flags}")


MAIN = {
    "photo": _segment(_photo, script.photo, c=16),
    "grey": _segment(_grey, script.grey, c=3),
    "colour": _segment(_colour, script.colour, c=3),
    "volume": _segment(_volume, script.grey, False, c=3),
    "texture": _segment(_textures, script.texture, c=3, features="texture"),
    "lines": _segment(_cracks, script.lines, c=2, features="lines"),
    "strokes": Feature(
        partial(_colour, drawn=True),
        script.strokes,
        lambda image, drawn: saf_cli.segment(image, scribbles=drawn),
        "segment {0} --scribbles {1}",
    ),
    "split": Feature(
        _nuclei,
        script.split,
        lambda image: saf_cli.segment(image, c=2).objects(objects_of=2, split=True),
        "segment {0} --c 2 --objects-of 2 --split",
    ),
}
FEATURES = MAIN | {
    "bands": _segment(_bands, script.colour, True, c=3)._replace(command="segment {0} --c 3 --axes YXC"),
    "suggest": Feature(_colour, script.suggest, partial(saf_cli.suggest, c=3), "suggest {0} --c 3"),
    "measure": Feature(
        _ellipses,
        script.measure,
        partial(saf_cli.measure_objects, instances=True),
        "measure {0} --image {1} --instances",
    ),
    "score": Feature(_label_pair, script.score, saf_cli.score, "score {0} {1}"),
    "patches": Feature(
        lambda side, rng: _photo(side // 2, rng),
        script.patches,
        lambda image: saf_cli.apply_patches(saf_cli.learn_patches(image), image),
        "segment {0} --features patches --c 20",
    ),
    "graph": Feature(
        lambda side, rng: [planted_edges(side**2 // 8, rng)],
        script.graph,
        lambda edges: saf_cli.cluster_graph(adjacency_of(edges), BLOCKS),
        f"graph {{0}} --c {BLOCKS}",
    ),
}


def _seconds(work: Callable[..., object], arrays: Arrays) -> float:
    time.sleep(0.1)  # the idle threads of OpenMP and BLAS spin for a while, and would take a core from the next run
    began = time.perf_counter()
    work(*arrays)
    return time.perf_counter() - began


def in_python(feature: Feature, side: int, seed: int) -> tuple[float, float]:
    """The median seconds of saf and of the script. Each round has new inputs, so that no cache helps."""
    for work in (feature.call, feature.script):
        work(*feature.inputs(256, np.random.default_rng(seed)))
    rounds = []
    while len(rounds) < 5 and np.sum(rounds) < _LONG:
        arrays = feature.inputs(side, np.random.default_rng([seed, len(rounds)]))
        arrays = [np.roll(one, len(rounds), axis=0) for one in arrays]
        rounds.append([_seconds(work, arrays) for work in (feature.call, feature.script)])
    ours, theirs = np.median(rounds, axis=0)
    return ours, theirs


def _commands(feature: Feature, side: int, seed: int, folder: Path) -> list[list[object]]:
    """Those of saf and of the script, on files in the folder."""
    paths = []
    for name, array in zip("ab", feature.inputs(side, np.random.default_rng(seed)), strict=False):
        paths.append(folder / f"{name}{'.csv' if feature.script is script.graph else '.tif'}")
        if feature.script is script.graph:
            np.savetxt(paths[-1], array, "%d", ",")
        else:
            tifffile.imwrite(paths[-1], array, photometric="rgb" if array.shape[2:] == (3,) else "minisblack")
    words = [word.format(*paths) for word in feature.command.split()]
    ours = [SAF, *words, "--quiet", *([] if feature.script is script.score else ["-o", folder / "out"])]
    return [ours, [sys.executable, "-m", script.__name__, feature.script.__name__, folder, *paths]]


def as_command(feature: Feature, side: int, seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        commands = _commands(feature, side, seed, Path(folder))
        if side == SIDES[0]:
            alternate([commands])  # fills the caches
        ours, theirs = alternate([commands] * (3 if side == SIDES[0] else 1))
    return ours.seconds, theirs.seconds


def print_ratios(title: str, race: Callable, names: Sequence[str], sides: Sequence[int], seed: int) -> None:
    print_head(f"{title}: saf's time over the script's", ["Feature", *(f"{side} × {side}" for side in sides)])
    ratios = {}
    for name in names:
        pairs = [race(FEATURES[name], side, seed) for side in sides]
        ratios[name] = [ours / theirs for ours, theirs in pairs]
        print_row([name, *(f"{ours / theirs:.2f} ({ours:.3f} s; {theirs:.3f} s)" for ours, theirs in pairs)])
    for group, members in ((f"the first {len(MAIN)}", MAIN), ("all", FEATURES)):
        if members.keys() <= ratios.keys():
            mean = statistics.geometric_mean(ratio for name in members for ratio in ratios[name])
            print(f"\nGeometric mean of {group}: {mean:.2f}")


def print_growth(names: Sequence[str], seed: int) -> None:
    print_head("The command on ten times the input", ["Feature", "Small", "Large", "Time", "Memory"])
    for name in names:
        costs = []
        for side in TENFOLD:
            with tempfile.TemporaryDirectory() as folder:
                costs.append(measure(*_commands(FEATURES[name], side, seed, Path(folder))[0]))
        small, large = costs
        print_row([name, small, large, f"{large.seconds / small.seconds:.1f}", f"{large.peak / small.peak:.1f}"])


def main() -> None:
    tables = ("python", "command", "growth")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=FEATURES, default=list(FEATURES))
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--sides", nargs="+", type=int, default=SIDES)
    parser.add_argument("--seed", type=int, default=SEED)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if "python" in given.tables:
        print_ratios("In a warm process", in_python, given.rows, given.sides, given.seed)
    if "command" in given.tables:
        print_ratios("Whole processes", as_command, given.rows, given.sides, given.seed)
    if "growth" in given.tables:
        print_growth(given.rows, given.seed)


if __name__ == "__main__":
    main()
