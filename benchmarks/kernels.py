"""The flow within one process: how it scales, and how near it comes to the machine's limits.

Run `python -m benchmarks.kernels [ROW ...]`.
"""

import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.large import mosaic
from benchmarks.paper.common import photo
from benchmarks.processes import Row, run_rows
from saf_cli.affinity import LowRank
from saf_cli.affinity.gaussian import gaussian_affinity
from saf_cli.clustering.kmeans import search_centres
from saf_cli.compiled import CHUNK, zeros
from saf_cli.compiled.threads import BLOCK_ROWS, using_threads
from saf_cli.flow import kernels
from saf_cli.flow.driver import barycentre
from saf_cli.flow.planar import averaging
from saf_cli.flow.planar.classes import round_classes
from saf_cli.flow.planar.stepper import UNCAPPED, PlanarStepper, Update
from saf_cli.models.fit import fit_model
from saf_cli.models.pixels.plan import plan_for
from saf_cli.neighborhoods import Grid
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.neighborhoods.windows import BoxWindow
from saf_cli.options import Options
from saf_cli.picture import Picture

TILE = (724, 724)
# Code from the cache cannot be inspected, so a fresh process compiles it.
_ASSEMBLY = """
import numpy, saf_cli
from saf_cli.clustering import kmeans
from saf_cli.flow import kernels
from saf_cli.flow.planar import averaging, update_kernels
from saf_cli.neighborhoods import windows
for weights in ("uniform", "adaptive"):
    saf_cli.segment(numpy.random.default_rng(0).random((20, 20)), weights=weights, s=0.5)
saf_cli.segment(numpy.random.default_rng(0).random((20, 20)))
for kernel in (averaging.weighted_average, update_kernels.mean_field_update, kmeans._nearest, kmeans._lloyd,
               kernels.log_likelihood, kernels.euler_step, windows._box_average, windows._weighted_average):
    print("@@", kernel.__name__, kernel.inspect_asm(kernel.signatures[0]))
"""


def predictor(image: np.ndarray, **options: object) -> Callable[[], object]:
    """Labels the image with a model of itself."""
    model, _ = fit_model([picture := Picture(image)], plan_for(Options.resolve(**options)))
    return partial(model.predict, picture)


def seconds(function: Callable[[], object], threads: int = 1) -> float:
    with using_threads(threads):
        began = time.perf_counter()
        function()
        return time.perf_counter() - began


def medians(*timers: Callable[[], float], rounds: int = 5) -> list[float]:
    return [
        statistics.median(times) for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)
    ]


def scaling(folder: Path) -> Iterator[Row]:
    """Labelling one tile: the cost against the labels, the boundaries, the window and the threads."""
    photos = mosaic(TILE)
    flat = np.kron(photos[::181, ::181], np.ones((181, 181, 1), np.uint8))
    flat = (flat + np.random.default_rng(0).normal(0, 2, flat.shape)).clip(0, 255).astype(np.uint8)
    runs = {
        "Photos, c = 16": predictor(photos),
        "Photos, c = 2": predictor(photos, c=2),
        "Photos, c = 4": predictor(photos, c=4),
        "Sixteen noisy squares, c = 16": predictor(flat),
        "Noise, c = 16": predictor(np.random.default_rng(0).integers(256, size=flat.shape, dtype=np.uint8)),
        "Photos, c = 16, --neigh 21": predictor(photos, neigh=21),
    }
    timers = {title: partial(seconds, run) for title, run in runs.items()}
    timers["Photos, c = 16, two threads"] = partial(seconds, runs["Photos, c = 16"], 2)
    times = medians(*timers.values())
    for title, spent in zip(timers, times, strict=True):
        yield title, f"{spent / np.prod(TILE) * 1e9:.0f} ns a pixel", f"{spent / times[0]:.2f}"


def limits(folder: Path) -> Iterator[Row]:
    """One core's passes over a tile, beside the least time that their memory traffic could take."""
    picture, long = Picture(mosaic(TILE)), np.ones(2**27, np.float32)
    lattice, features = Lattice([picture], 7, 1), picture.gather(picture.values) / np.float32(255)
    x, pixels = lattice.planes(features, features.mean(axis=0)), np.prod(TILE)
    (offsets, weights), out = lattice.stencil(), x.copy()
    span, steps = (lattice.blocks[0][0], lattice.blocks[-1][1]), tuple(offsets.tolist())
    step = partial(averaging.weighted_average, out, x, steps, weights, 0.01, span, zeros(len(steps), CHUNK))
    passes = {"An averaging step": (step, 2 * len(x))}  # and the planes that it reads and writes
    for c in (3, 16):
        a = round_classes(search_centres(x, c)[0].T, 0.003)
        stepper = PlanarStepper(lattice, x, c, lambda _, a=a: Update(a, 8.0, UNCAPPED))
        stepper.start(x, a)
        passes[f"An update of all {c} labels"] = (
            partial(stepper.advance, 0.999),
            len(x) + 2 * c,
        )  # h < 1 skips nothing
    for title, (run, planes) in passes.items():
        spent, sweep = medians(partial(seconds, run), partial(seconds, long.max))
        rate = long.nbytes / sweep
        measured = f"{4 * planes} bytes a pixel in {spent / pixels * 1e9:.0f} ns; NumPy reads {rate / 1e9:.0f} GB/s"
        yield (
            f"{title}: its traffic as a share of that rate",
            measured,
            f"{4 * planes * pixels / rate / spent:.0%}",
        )


def paper_passes(folder: Path) -> Iterator[Row]:
    """The passes of an exact step on a photo, beside the least time that arithmetic or traffic could take."""
    picture, c, sigma = Picture(photo("166081")), 16, 0.1**0.5
    features, long, square = (
        picture.gather(picture.values) / np.float32(255),
        np.ones(2**27, np.float32),
        zeros(768, 768),
    )
    affinity, _ = gaussian_affinity(features, sigma, Options.resolve(preset="paper"))
    assert isinstance(affinity, LowRank)
    z, groups, windows = affinity.factor, affinity.groups, BoxWindow(Grid.of([picture], 7))
    (m, rank), n = z.shape, len(features)
    w, v, u, field = barycentre(n, c), barycentre(n, c), zeros(2 * BLOCK_ROWS, c), barycentre(m, c)
    a, live, rows = zeros(rank, c), zeros(1, c) + 1, np.arange(len(u), dtype=np.uint32)

    def average() -> None:
        for block in range(len(windows.blocks)):
            windows.average(v, block, u)

    def update() -> None:
        for block in windows.blocks:
            kernels.euler_step(w[block], rows[: block.stop - block.start], (u, u, 0.0), 0.1, live, u)

    # Each has its number of vector multiplications, 9 in an exp and 7 in a log, and of vectors read or written.
    passes = {
        "Sums over equal pixels": (partial(kernels.sum_groups, field, w, groups), n, n + 2 * m),
        "ZᵀW": (partial(kernels.add_moments, np.zeros((rank, c)), z, field), m * rank, m * (1 + rank / c)),
        "Z A": (partial(kernels.product, field, z, a, live), m * rank, m * (1 + rank / c)),
        "V": (partial(kernels.log_likelihood, v, w, field, groups, z, a[:0], a[:c]), n * (8 + c), 2 * n + m),
        "Ω V": (average, n, n),
        "The update of W": (update, 22 * n, 2 * n),
        "WᵀW": (partial(kernels.add_moments, np.zeros((c, c)), w, w), n * c, n),
    }
    for title, (run, operations, vectors) in passes.items():
        spent, sweep, product = medians(*(partial(seconds, one) for one in (run, long.max, lambda: square @ square)))
        shares = (
            operations * c / square.size / len(square) * product / spent,
            4 * c * vectors / long.nbytes * sweep / spent,
        )
        measured = f"{spent / n * 1e9:.1f} ns a pixel; {shares[0]:.0%} of BLAS's rate, {shares[1]:.0%} of the memory's"
        yield f"{title}: share of the nearer limit", measured, f"{max(shares):.0%}"


def vectors(folder: Path) -> Iterator[Row]:
    listing = subprocess.check_output(
        [sys.executable, "-c", _ASSEMBLY], env=os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    )
    for code in listing.decode().split("@@ ")[1:]:
        packed = re.findall(
            r"v(?:fn?m(?:add|sub)\d+|add|sub|mul)ps.*%([xyz]mm)|f(?:mla|add|sub|mul)\s+v\d+\.(4s)", code
        )
        scalar = re.findall(r"v(?:fn?m(?:add|sub)\d+|add|sub|mul)ss|f(?:madd|add|sub|mul)\s+s\d", code)
        registers = ", ".join(sorted({"".join(match) for match in packed}))
        measured = f"{len(packed)} on vectors ({registers}), {len(scalar)} on scalars"
        share = len(packed) / max(len(packed) + len(scalar), 1)
        yield f"Vector share of the float32 sums and products in `{code.split()[0]}`", measured, f"{share:.0%}"


if __name__ == "__main__":
    run_rows(__doc__, [scaling, limits, paper_passes, vectors])
