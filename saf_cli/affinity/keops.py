"""The exact Gaussian kernel, computed on the fly by PyKeOps in linear memory."""

import contextlib
import ctypes.util
import functools
import io
import os
import shutil
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError
from saf_cli.host import overriding


@contextlib.contextmanager
def _reporting_failure() -> Iterator[None]:
    """Turn a failure of KeOps into one clear error. It prints its own messages, and may raise any exception."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise SafError(f"PyKeOps failed ({cause}); repair it and its compiler, or use --kernel nystrom") from error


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


def gaussian_product(features: np.ndarray, sigma: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function that computes K @ W, in float64."""
    require_compiler()
    with _reporting_failure(), _quiet("KEOPS_VERBOSE"), _quiet("PYKEOPS_VERBOSE"):  # read at import
        from pykeops.numpy import Genred
    _load_openmp()
    points = np.ascontiguousarray(features, np.float64) / sigma
    dimension = points.shape[1]

    def multiply(w: np.ndarray) -> np.ndarray:
        variables = [f"x = Vi({dimension})", f"y = Vj({dimension})", f"w = Vj({w.shape[1]})"]
        with _reporting_failure(), threadpool_limits(thread_count(), "openmp"):
            return Genred("Exp(-SqDist(x, y)) * w", variables, axis=1)(points, points, w)

    return multiply
