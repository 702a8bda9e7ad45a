"""Keeps compiled kernels on disk, so that later runs need not compile them again.

Unlike Numba's own cache, on whose internals it builds, it loads quickly and lets several processes write at once.
"""

import contextlib
import functools
import hashlib
import inspect
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from saf_cli.messages import note


@functools.cache
def _announce_compilation() -> None:
    note("Compiling kernels for this machine; later runs load them from the cache.")


@functools.cache
def _shared_source_digest() -> str:
    """A hash of this folder's source.

    This code is compiled into every kernel, but Numba only notices changes to the kernel's own file.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class KernelCache(FunctionCache):
    """Numba's cache, with an index file for each signature, which is a combination of argument types.

    With a shared index, two processes that save different signatures at once can pair one's key with the other's code.
    """

    def __init__(self, dispatcher: Any) -> None:
        """Raises if an internal is missing or takes other arguments, which would otherwise show only in a run."""
        super().__init__(dispatcher.py_func)
        _ = dispatcher._cache, self._cache_file
        for name in ("load_overload", "_load_overload", "save_overload", "_save_overload"):
            inspect.signature(getattr(FunctionCache, name)).bind(self, None, None)
        self._select((), dispatcher.targetctx.codegen())

    def _select(self, signature: Any, codegen: Any) -> None:
        """Switch to the index file for this signature and this kind of processor."""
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
