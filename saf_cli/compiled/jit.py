"""Compile kernels with Numba and cache them, safely for many processes and quickly for one."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Kernels allocate nothing, so they need no reference counts.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger("saf_cli").info("Compiling kernels for this machine; later runs load them from the cache.")


@functools.cache
def _shared_source_digest() -> str:
    """Numba watches only a kernel's own file, but the code of this package is inlined into it."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _KernelCache(FunctionCache):
    """Numba's cache, with one index per signature.

    With a shared index, two processes that save different signatures at once can pair one's key with the other's code.
    """

    def _select(self, signature: Any, codegen: Any) -> None:
        key = hashlib.sha256(f"{signature}{codegen.magic_tuple()}".encode()).hexdigest()[:12]
        stamp = (self._impl.locator.get_source_stamp(), _shared_source_digest())
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}.{key}", stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The base class first imports all of Numba's implementations, and SciPy. Finished code needs none of them.
        self._select(sig, target_context.codegen())
        with contextlib.suppress(Exception):  # a damaged entry is compiled again
            if (loaded := self._load_overload(sig, target_context)) is not None:
                return loaded
        _announce_compilation()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._select(sig, data.codegen)
        with contextlib.suppress(Exception):  # a full disk costs only the next run's time
            self._save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL. It cannot allocate arrays."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable: compile on every run
        compiled._cache = _KernelCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, to be inlined into its callers in the same file."""
    return numba.njit(**_OPTIONS, **_INLINED)(function)
