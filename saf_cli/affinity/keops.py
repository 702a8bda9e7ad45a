"""The exact Gaussian kernel, computed on the fly by PyKeOps in linear memory, on a GPU where there is one."""

import contextlib
import ctypes.util
import functools
import io
import os
import shutil
import time
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError, brief
from saf_cli.host import overriding
from saf_cli.notices import gpu_failed

_PROBE_SECONDS = 0.2  # a product that takes this long shows the device's speed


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
            f"PyKeOps failed ({brief(error)}); repair it and its compiler, or use --kernel nystrom"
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
    if os.name == "nt":
        raise SafError("--kernel keops is not available on Windows; use --kernel nystrom or exact")
    compiler = (os.environ.get("CXX", "").split() or ["g++"])[0]
    if not shutil.which(compiler):
        raise SafError(
            f"--kernel keops needs a C++ compiler, and {compiler} was not found; install g++, or use --kernel nystrom"
        )


class GaussianProduct:
    """Computes K @ W. Pixels with equal features have equal rows of K, so only distinct ones are compared."""

    def __init__(self, features: np.ndarray, sigma: float) -> None:
        from scipy.sparse import csr_array  # slow to import

        require_compiler()
        with _reporting_failure(), _quiet("KEOPS_VERBOSE"), _quiet("PYKEOPS_VERBOSE"):  # read at import
            from pykeops.config import gpu_available
        _load_openmp()
        self._pools = ThreadpoolController()
        distinct, self._owners = np.unique(features, axis=0, return_inverse=True)
        self._points = (distinct - distinct.mean(axis=0, dtype=np.float64)) / sigma
        pixels = np.arange(len(features))
        self._members = csr_array((np.ones(len(features)), (self._owners, pixels)))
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
            gpu_failed(error.__cause__ or error)
            self.device = "CPU"
            return self._product(rows, w, precision)
