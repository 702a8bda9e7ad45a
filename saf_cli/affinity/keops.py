"""The exact Gaussian kernel, computed on the fly by PyKeOps in linear memory."""

import contextlib
import io
import os
import shutil
from collections.abc import Callable, Iterator

import numpy as np

from saf_cli.errors import SafError
from saf_cli.host import overriding


@contextlib.contextmanager
def _reporting_failure() -> Iterator[None]:
    """KeOps prints its troubles, and raises whatever a compiler or loader gave it."""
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


def require_compiler() -> None:
    if os.name == "nt":
        raise SafError("--kernel keops is not available on Windows; use --kernel nystrom or exact")
    compiler = (os.environ.get("CXX", "").split() or ["g++"])[0]
    if not shutil.which(compiler):
        raise SafError(
            f"--kernel keops needs a C++ compiler, and {compiler} was not found; install g++, or use --kernel nystrom"
        )


def gaussian_product(features: np.ndarray, sigma: float) -> Callable[[np.ndarray], np.ndarray]:
    """W ↦ K @ W, in float64."""
    require_compiler()
    with _reporting_failure(), _quiet("KEOPS_VERBOSE"), _quiet("PYKEOPS_VERBOSE"):  # read at import
        from pykeops.numpy import Genred
    points = np.ascontiguousarray(features, np.float64) / sigma
    dimension = points.shape[1]

    def multiply(w: np.ndarray) -> np.ndarray:
        variables = [f"x = Vi({dimension})", f"y = Vj({dimension})", f"w = Vj({w.shape[1]})"]
        with _reporting_failure():
            return Genred("Exp(-SqDist(x, y)) * w", variables, axis=1)(points, points, w)

    return multiply
