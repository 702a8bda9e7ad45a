"""Compile kernels with Numba, and cache them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

# `_nrt` is Numba's memory management. Kernels allocate nothing, and are faster without it.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It cannot allocate arrays, and other threads may run while it does."""
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        from saf_cli.compiled.cache import KernelCache

        compiled._cache = KernelCache(compiled)
    except Exception:  # Numba's internals have changed, so use its own cache
        with contextlib.suppress(RuntimeError):  # no folder is writable: compile on every run
            compiled.enable_caching()
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, to be inlined into its callers in the same file."""
    return numba.njit(**_OPTIONS, **_INLINED)(function)
