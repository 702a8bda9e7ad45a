"""Run blocks of work on plain threads.

Work is cut into blocks that do not depend on the number of threads, and their results are combined in block order, so
any number of threads gives the same bytes. Numba's own threading layers, which are not all safe under fork or under
concurrent callers, are never started.
"""

import collections
import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from saf_cli.host import overriding
from saf_cli.limits import cpu_limit
from saf_cli.options import Range

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_ROWS = 6144  # small enough to balance the threads, and for a block to stay in the level-2 cache
_MOST_THREADS = 4096
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_limit() or cores)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """The worker threads. Each process has its own, since a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="saf")


@functools.lru_cache(1)
def _loaded_blas(modules: int) -> list[Any]:
    """The search takes milliseconds, and can find more only after the number of imported `modules` has changed."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _one_thread(blas: Any) -> contextlib.AbstractContextManager[None]:
    """Limits a BLAS, which is NumPy's or SciPy's library for matrix products, to one thread."""

    def write(count: int) -> None:
        blas.set_num_threads(count)
        # threadpoolctl lets only the first thread that set a limit change it, but another may have to restore it.
        getattr(blas, "clear_controlling_thread", lambda: None)()

    per_thread = blas.internal_api == "mkl" or getattr(blas, "threading_layer", None) == "openmp"
    return overriding(f"{blas.filepath} {per_thread and threading.get_ident()}", 1, blas.get_num_threads, write)


@contextlib.contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Use `count` threads within the block, or all cores.

    The library for matrix products (BLAS) gets one thread. More would compete with saf's and change how its sums round.
    """
    if count is not None:
        Range(1, _MOST_THREADS).checked("threads", count)
    with contextlib.ExitStack() as stack:
        stack.callback(_threads.reset, _threads.set(count or _threads.get()))
        for blas in _loaded_blas(len(sys.modules)):
            stack.enter_context(_one_thread(blas))
        yield


def thread_count() -> int:
    return _threads.get() or available_cores()


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Nearly equal slices of at most `size` rows; an even number of them where there are several."""
    count = max(-(-rows // size), 1)
    count += count % 2 if count > 1 else 0
    edges = [rows * block // count for block in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """[function(item) for item in items], shared between this thread and the pool. Calls may nest."""
    threads = thread_count()
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    pending = iter(range(len(items)))

    def work() -> None:
        for position in pending:
            results[position] = function(items[position])

    pool = _pool(os.getpid(), threads - 1)
    others = [pool.submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        for _ in pending:  # after an error or Ctrl-C, the other threads stop at their next block
            pass
        # Wait only for helpers that have started. In a nested call, the others are queued behind this very thread.
        others = [other for other in others if not other.cancel()]
        wait(others)
    for other in others:
        other.result()
    return results


def parallel_stream(
    function: Callable[[Item], Result], items: Iterable[Item], most: int = _MOST_THREADS
) -> Iterator[Result]:
    """map(function, items), with up to `most` items at work at once, each on a single thread."""
    if (threads := min(thread_count(), most)) == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, "saf", _threads.set, (1,))
    futures: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            futures.append(pool.submit(function, item))
            if len(futures) > threads:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        pool.shutdown(wait=not futures, cancel_futures=True)  # Ctrl-C does not wait for a long item
