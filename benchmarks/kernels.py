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
from PIL import Image

from benchmarks.cases import data_folder
from benchmarks.processes import Row, run_rows
from saf_cli.compiled.threads import using_threads
from saf_cli.models.pixels.model import fit_stages
from saf_cli.models.pixels.sequences import SEQUENCES, SHARED_STAGES
from saf_cli.models.pixels.stage import WorkingState
from saf_cli.options import Options
from saf_cli.picture import Picture

STEPS = 30
SHARED, REST = SEQUENCES["auto"][:SHARED_STAGES], SEQUENCES["auto"][SHARED_STAGES:]
# Code from the cache cannot be inspected, so a fresh process compiles it.
_ASSEMBLY = """
import numpy, saf_cli
from saf_cli.flow import kernels
from saf_cli.neighborhoods import box, window
for weights in ("uniform", "adaptive"):
    saf_cli.segment(numpy.random.default_rng(0).random((20, 20)), weights=weights)
for kernel in (kernels.log_likelihood, kernels.euler_step, box._box_average, window._weighted_average):
    print("@@", kernel.__name__, kernel.inspect_asm(kernel.signatures[0]))
"""


def problem(copies: tuple[int, int] = (1, 1), **options: object) -> WorkingState:
    photo = np.asarray(Image.open(data_folder() / "bsds" / "12003.jpg"))
    state = WorkingState([Picture(np.tile(photo, (*copies, 1)))], Options.resolve(**options))
    return fit_stages(state, SHARED)


def step_time(flow: WorkingState, threads: int = 2, **changes: float) -> float:
    """Seconds per pixel and step, from the times at which the driver reports."""
    times: list[float] = []
    with using_threads(threads):
        fit_stages(flow, REST, lambda _: times.append(time.perf_counter()), max_steps=STEPS, **changes)
    return float(np.median(np.diff(times))) / len(flow.features)


def seconds(function: Callable[[], object], threads: int = 1) -> float:
    with using_threads(threads):
        began = time.perf_counter()
        function()
        return time.perf_counter() - began


def medians(*timers: Callable[[], float], rounds: int = 5) -> list[float]:
    return [
        statistics.median(times) for times in zip(*([timer() for timer in timers] for _ in range(rounds)), strict=True)
    ]


def _ratio(title: str, first: float, second: float, target: str) -> Row:
    return title, f"{first * 1e9:.1f} ns; {second * 1e9:.1f} ns a pixel and step", f"{first / second:.2f}", target


def scaling(folder: Path) -> Iterator[Row]:
    small, large, uniform = problem(step=0.1), problem((2, 5), step=0.1), problem(step=0.1, weights="uniform")
    one, two, tenfold = medians(lambda: step_time(small, 1), lambda: step_time(small), lambda: step_time(large))
    yield _ratio("The flow's steps: one thread against two", one, two, "≥ 1.6")
    whole = partial(fit_stages, problem(), REST)
    one_run, two_run = medians(lambda: seconds(whole), lambda: seconds(whole, 2))
    measured = f"{one_run:.2f} s; {two_run:.2f} s"
    yield "With initialisation and mean field: one thread against two", measured, f"{one_run / two_run:.2f}", "–"
    yield _ratio("Ten times the pixels", tenfold, two, "≤ 1.3")
    wide, narrow = medians(lambda: step_time(uniform, neigh=21), lambda: step_time(uniform, neigh=3))
    yield _ratio("Uniform weights: 21 × 21 against 3 × 3", wide, narrow, "≤ 1.3")


def limits(folder: Path) -> Iterator[Row]:
    """One core's step, beside the least time that its matrix products or its memory traffic could take."""
    flow = problem((2, 5), step=0.1, weights="uniform")
    square, long = np.ones((1500, 1500), np.float32), np.ones(2**27, np.float32)
    step, product, sweep = medians(
        lambda: step_time(flow, 1), lambda: seconds(lambda: square @ square), lambda: seconds(long.max), rounds=3
    )
    rank, c = flow.affinity.factor.shape[1], flow.options.c
    work, rate = 4 * (rank + c) * c, 2 * len(square) ** 3 / product  # Z A, W Q, ZᵀW and WᵀW
    measured = f"{work} FLOP a pixel in {step * 1e9:.0f} ns; BLAS does {rate / 1e9:.0f} GFLOP/s"
    yield "A step's matrix products, as a share of BLAS's rate", measured, f"{work / rate / step:.0%}", "–"
    traffic, bandwidth = (
        4 * (2 * rank + 5 * c),
        long.nbytes / sweep,
    )  # Z and W read twice, W written, V written and read
    measured = f"{traffic} bytes a pixel in {step * 1e9:.0f} ns; NumPy reads {bandwidth / 1e9:.0f} GB/s"
    yield "A step's memory traffic, as a share of that rate", measured, f"{traffic / bandwidth / step:.0%}", "–"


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
        yield f"Vector share of the float32 sums and products in `{code.split()[0]}`", measured, f"{share:.0%}", "–"


if __name__ == "__main__":
    run_rows(__doc__, [scaling, limits, vectors])
