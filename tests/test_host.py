"""saf leaves the process that hosts it as it was, and neither hangs nor compiles twice in it."""

import threading

import pytest
from PIL import Image
from threadpoolctl import threadpool_info, threadpool_limits

from saf_cli.compiled.threads import using_threads
from saf_cli.io.read import open_image
from tests.processes import python


def test_importing_and_calling_change_no_setting(tmp_path):
    code = """
        import logging, os, warnings
        import matplotlib.figure, numba, numpy, scipy.linalg, scipy.ndimage, scipy.sparse, tifffile  # they add filters
        from PIL import Image
        from threadpoolctl import threadpool_info, threadpool_limits

        def settings():
            loggers = [(it.level, it.handlers[:]) for it in map(logging.getLogger, ("PIL", "tifffile", "matplotlib"))]
            threads = [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
            return Image.MAX_IMAGE_PIXELS, warnings.filters[:], threads, loggers, dict(os.environ)

        image = numpy.random.default_rng(0).integers(0, 255, (20, 20, 3), numpy.uint8)
        Image.fromarray(image).save("a.png")
        threadpool_limits(2, "blas")
        before = settings()
        import saf_cli.cli
        saf_cli.fit(image).save("m.npz")
        saf_cli.load("m.npz").predict(image)
        assert saf_cli.cli.run(["segment", "a.png", "--trace", "-q"]) == 0
        print([(old, new) for old, new in zip(before, settings()) if old != new])
    """
    assert python(code, tmp_path) == "[]"


def test_the_hosts_pixel_limit_does_not_bind_saf(tmp_path, monkeypatch):
    Image.new("L", (30, 30), 7).save(tmp_path / "a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    with open_image(tmp_path / "a.png") as source:
        assert (source.frames[0].read().values == 7).all() and Image.MAX_IMAGE_PIXELS == 10


def test_blas_gets_its_threads_back_after_the_last_of_overlapping_calls():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    entered, may_leave = threading.Event(), threading.Event()

    def later_call():
        with using_threads(1):
            entered.set()
            may_leave.wait(60)

    with threadpool_limits(2, "blas"):
        before, other = counts(), threading.Thread(target=later_call)
        with using_threads(1):
            other.start()
            entered.wait(60)
        during = counts()
        may_leave.set()
        other.join()
        assert (during, counts()) == ({1}, before)


def test_parallel_map_nests_on_two_threads(tmp_path):
    code = """
        import faulthandler, threading
        from saf_cli.compiled.threads import parallel_map, using_threads

        faulthandler.dump_traceback_later(60, exit=True)
        both = threading.Barrier(2)  # so that the pool's only thread makes a nested call too

        def outer(row):
            both.wait()
            return parallel_map(lambda column: 3 * row + column, range(3))

        with using_threads(2):
            print(parallel_map(outer, range(2)))
    """
    assert python(code, tmp_path) == "[[0, 1, 2], [3, 4, 5]]"


def test_a_warm_run_compiles_nothing(tmp_path):
    code = """
        import numpy, saf_cli
        from numba.core import event

        image = numpy.random.default_rng(0).random((20, 20, 3))
        with event.install_recorder("numba:compile") as recorder:
            for options in ({}, {"preset": "paper", "max_steps": 3}, {"features": "patches", "c": 2, "patch": 3}):
                saf_cli.segment(image, **options)
        print(len(recorder.buffer))
    """
    python(code, tmp_path)
    assert python(code, tmp_path) == "0"


@pytest.mark.parametrize(
    ("change", "cache"),
    [
        ("pass", "KernelCache"),
        ("del caching.IndexDataCacheFile; caching.Cache.__init__ = as_before(caching.Cache.__init__)", "FunctionCache"),
        ("import numba.core.ccallback; del caching.FunctionCache", "FunctionCache"),
        ("old = caching.Cache._load_overload; caching.Cache._load_overload = renewed", "FunctionCache"),
    ],
)
def test_kernels_are_cached_even_if_numbas_internals_change(tmp_path, change, cache):
    """The first process compiles a kernel with vectors in it, and the second loads it from the cache."""
    (tmp_path / "doubling.py").write_text(
        "from saf_cli.compiled.lanes import load, store\n"
        "def double(rows):\n"
        "    store(rows, 0, 0, 2 * load(rows, 0, 0))\n"
    )
    code = f"""
        import types
        import numba, numpy
        from numba.core import caching

        def as_before(function, names=dict(vars(caching))):
            return types.FunctionType(function.__code__, names, closure=function.__closure__)

        def renewed(self, sig, context, *, extra):
            return old(self, sig, context)

        {change}
        if caching.Cache._load_overload is renewed:
            caching.Cache.load_overload = lambda self, sig, context: renewed(self, sig, context, extra=1)
        import doubling
        from saf_cli.compiled.jit import kernel

        double = kernel(doubling.double)
        double(rows := numpy.full((1, 16), 21, numpy.float32))
        print(int(rows.min()), type(double._cache).__name__, sum(double.stats.cache_hits.values()))
    """
    assert [python(code, tmp_path) for _ in range(2)] == [f"42 {cache} 0", f"42 {cache} 1"]
