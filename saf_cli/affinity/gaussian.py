"""The Gaussian affinity of feature vectors, in the form that the options ask for."""

import contextlib
import ctypes.util
import functools
import io
import os
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from saf_cli.affinity import (
    Affinity,
    LowRank,
    group_equal,
    pivoted_landmarks,
    powered_factor,
    sketch_factor,
    uniform_landmarks,
    whitening,
)
from saf_cli.compiled.threads import parallel_map, row_blocks, thread_count
from saf_cli.errors import SafError, brief
from saf_cli.features.distances import gaussian_kernel
from saf_cli.features.sampling import spread_indices
from saf_cli.host import overriding
from saf_cli.limits import require_memory
from saf_cli.messages import describe_duration, flag, gpu_failed, note
from saf_cli.options import Options

_PIVOT_SAMPLE = 8000
_PIVOT_TOLERANCE = 0.03  # landmarks are added until no sampled pixel's affinity to itself is off by more
EXACT_TOLERANCE = 1e-8  # no entry of the factored kernel is further off, before Z is rounded to float32
HIGHEST_RANK = 1500
_EXACT_SAMPLE, _EXACT_ROUNDS = 3000, 10
_BLOCK_ENTRIES = 2**20
# Seconds per entry of K in one product with W, on two cores. A run over all pairs first prints an estimate from these.
_SECONDS_PER_ENTRY = {"stored": 1.5e-9, "computed": 8e-9}
STEP_SECONDS = 2e-7  # for each pixel, of the rest of a step
_AUTOMATIC_STEPS = 50
_FLOW_TIME = 80  # about how long the paper's flow runs, as a sum of step sizes

_PROBE_SECONDS = 0.2  # a product that takes this long shows the device's speed


@dataclass(frozen=True)
class Sketch:
    """A Nyström sketch that extends to any pixel: Z = k(features, landmarks) @ whitening."""

    sigma: float
    landmarks: np.ndarray
    whitening: np.ndarray

    def factor(self, points: np.ndarray) -> np.ndarray:
        return sketch_factor(lambda rows: self._columns(points[rows]), len(points), self.whitening)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        """That of Z Zᵀ, in float64."""
        blocks = [points[rows] for rows in row_blocks(len(points), 1024)]
        return np.concatenate(parallel_map(lambda one: np.square(self._columns(one) @ self.whitening).sum(1), blocks))

    def _columns(self, points: np.ndarray) -> np.ndarray:
        return gaussian_kernel(points, self.landmarks, self.sigma)


def expected_steps(options: Options) -> int:
    return min(_AUTOMATIC_STEPS if options.step == "auto" else int(_FLOW_TIME / options.step), options.max_steps)


def _announce_cost(subject: str, n: int, seconds: float, device: str = "two cores") -> None:
    estimate = f"for {n:,} of them, estimated at about {describe_duration(seconds)} on {device}"
    note(f"The cost of {subject} is quadratic in the pixels: {estimate}.")


def _dense_product(features: np.ndarray, sigma: float, *, stored: bool) -> Callable[[np.ndarray], np.ndarray]:
    """A function that computes K @ W. The blocks of K are kept in memory, or computed anew each time."""
    blocks = row_blocks(len(features), max(_BLOCK_ENTRIES // len(features), 16))

    def rows_of_k(rows: slice) -> np.ndarray:
        return gaussian_kernel(features[rows], features, sigma)

    if stored:
        parts = parallel_map(rows_of_k, blocks)
        return lambda w: np.concatenate(parallel_map(lambda part: part @ w, parts))
    return lambda w: np.concatenate(parallel_map(lambda rows: rows_of_k(rows) @ w, blocks))


def _landmarks(features: np.ndarray, sigma: float, options: Options) -> np.ndarray:
    if options.preset == "paper":
        return features[uniform_landmarks(len(features), options.landmarks, options.seed)]
    sample = features[spread_indices(len(features), _PIVOT_SAMPLE)]
    return sample[pivoted_landmarks(sample, sigma, options.landmarks, _PIVOT_TOLERANCE)]


def _exact_sketch(points: np.ndarray, sigma: float) -> Sketch | None:
    """A sketch within EXACT_TOLERANCE of K, or None if that takes more than HIGHEST_RANK.

    K − Z Zᵀ is positive semidefinite, so its diagonal bounds all its entries. The landmarks are chosen on a sample,
    which then takes in points that they explain too poorly.
    """
    sample = points[spread_indices(len(points), _EXACT_SAMPLE)]
    with contextlib.suppress(np.linalg.LinAlgError):  # under a tiny σ, rounding exceeds the tolerance
        for _ in range(_EXACT_ROUNDS):
            landmarks = sample[pivoted_landmarks(sample, sigma, HIGHEST_RANK + 1, EXACT_TOLERANCE / 4)]
            if len(landmarks) > HIGHEST_RANK:
                break
            cholesky = np.linalg.cholesky(gaussian_kernel(landmarks, landmarks, sigma))
            sketch = Sketch(sigma, landmarks, np.linalg.inv(cholesky).T)
            missed = points[sketch.diagonal(points) < 1 - EXACT_TOLERANCE]
            if not len(missed):
                return sketch
            sample = np.concatenate([sample, missed[spread_indices(len(missed), _EXACT_SAMPLE // 2)]])
    return None


def gaussian_affinity(features: np.ndarray, sigma: float, options: Options) -> tuple[Affinity, Sketch | None]:
    """The affinity of these pixels, and a sketch for applying it to others. Not every kernel has a sketch."""
    n = len(features)
    if options.kernel == "keops":
        product = _KeopsProduct(features, sigma)
        seconds = expected_steps(options) * (product.seconds(options.c) + n * STEP_SECONDS)
        _announce_cost(flag("kernel", "keops"), n, seconds, f"the {product.device}")
        return product, None
    if options.kernel == "exact":
        points, groups = group_equal(features)
        if sketch := _exact_sketch(points, sigma):
            return LowRank(sketch.factor(points), groups), sketch
        remedy = f"use {flag('kernel', 'nystrom')} or {flag('kernel', 'keops')}"
        require_memory(8 * n**2, f"this kernel has no low rank, so its {n:,} pixels", remedy)
        _announce_cost(flag("kernel", "exact"), n, expected_steps(options) * n * n * _SECONDS_PER_ENTRY["stored"])
        return _dense_product(features, sigma, stored=True), None
    landmarks = _landmarks(features, sigma, options)
    if options.sketch_power > 1:
        seconds = (options.sketch_power - 1) * n * n * _SECONDS_PER_ENTRY["computed"]
        _announce_cost(flag("sketch_power", options.sketch_power), n, seconds)
        columns, multiply = gaussian_kernel(features, landmarks, sigma), _dense_product(features, sigma, stored=False)
        return LowRank(powered_factor(columns, multiply, options.sketch_power)), None
    sketch = Sketch(sigma, landmarks, whitening(gaussian_kernel(landmarks, landmarks, sigma)))
    points, groups = group_equal(features)
    return LowRank(sketch.factor(points), groups), sketch


@contextlib.contextmanager
def _reporting_failure() -> Iterator[None]:
    """Turn a failure of KeOps into one clear error. It prints its own messages, and may raise any exception."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise SafError(
            f"PyKeOps failed ({brief(error)}); repair it and its compiler, or use {flag('kernel', 'nystrom')}"
        ) from error


def _quiet(variable: str) -> contextlib.AbstractContextManager[None]:
    def write(value: str | None) -> object:
        return os.environ.pop(variable, None) if value is None else os.environ.update({variable: value})

    return overriding(variable, "0", lambda: os.environ.get(variable), write)


@functools.cache
def _load_openmp() -> None:
    """Load OpenMP now, so that its threads can be limited. KeOps would load it only during its first product."""
    if name := ctypes.util.find_library("gomp") or ctypes.util.find_library("omp"):
        with contextlib.suppress(OSError):
            ctypes.CDLL(name)


def require_compiler() -> None:
    keops, nystrom = flag("kernel", "keops"), flag("kernel", "nystrom")
    if os.name == "nt":
        raise SafError(f"{keops} is not available on Windows; use {nystrom} or exact")
    compiler = (os.environ.get("CXX", "").split() or ["g++"])[0]
    if not shutil.which(compiler):
        raise SafError(f"{keops} needs a C++ compiler, and {compiler} was not found; install g++, or use {nystrom}")


class _KeopsProduct:
    """Computes the exact K @ W with PyKeOps, on the fly and in linear memory, on a GPU where there is one.

    Pixels with equal features have equal rows of K, so only distinct ones are compared.
    """

    def __init__(self, features: np.ndarray, sigma: float) -> None:
        from scipy.sparse import csr_array  # slow to import

        require_compiler()
        with _reporting_failure(), _quiet("KEOPS_VERBOSE"), _quiet("PYKEOPS_VERBOSE"):  # read at import
            from pykeops.config import gpu_available
        _load_openmp()
        self._pools = ThreadpoolController()
        distinct, self._owners = np.unique(features, axis=0, return_inverse=True)
        self._points = (distinct - distinct.mean(axis=0, dtype=np.float64)) / sigma
        self._members = csr_array((np.ones(len(features)), (self._owners, np.arange(len(features)))))
        self.device = "GPU" if gpu_available else "CPU"

    def __call__(self, w: np.ndarray) -> np.ndarray:
        return self._product(len(self._points), self._members @ w, w.dtype).take(self._owners, axis=0)

    def seconds(self, c: int) -> float:
        """How long one product with c labels takes on the device, from a timing of ever more rows."""
        w, rows = np.ones((len(self._points), c)), 64
        self._product(1, w, np.dtype(np.float32))  # compiles
        while True:
            rows, began = min(4 * rows, len(w)), time.perf_counter()
            self._product(rows, w, np.dtype(np.float32))
            if (taken := time.perf_counter() - began) > _PROBE_SECONDS or rows == len(w):
                return taken * len(w) / rows

    def _product(self, rows: int, w: np.ndarray, precision: np.dtype) -> np.ndarray:
        """The first `rows` rows of K @ W.

        A GPU works in the flow's own precision, which is float32 wherever that is safe. A CPU gains too little by it to
        pay for compiling a second kernel.
        """
        from pykeops.numpy import Genred

        dtype = precision if self.device == "GPU" else np.float64
        points, dimension = self._points.astype(dtype), self._points.shape[1]
        variables = [f"x = Vi({dimension})", f"y = Vj({dimension})", f"w = Vj({w.shape[1]})"]
        try:
            with _reporting_failure(), self._pools.limit(limits=thread_count(), user_api="openmp"):
                reduction = Genred("Exp(-SqDist(x, y)) * w", variables, axis=1)
                return reduction(points[:rows], points, w.astype(dtype), backend=self.device)
        except SafError as error:
            if self.device == "CPU":
                raise
            gpu_failed(brief(error.__cause__ or error))
            self.device = "CPU"
            return self._product(rows, w, precision)
