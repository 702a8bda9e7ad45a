"""What only a process of its own can show: signals, limits, rivals and start-up."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import saf_cli
from tests.commands.running import COMMAND, Result, cells, finish, listing, save, start, wait_until
from tests.io.samples import Q

resource = pytest.importorskip("resource")


def photos(count=6):
    for index in range(count):
        save(f"in/{index}.png", cells((80, 100), index)[0])


def imported(*arguments):
    done = finish(start(*arguments, environment={"PYTHONPROFILEIMPORTTIME": "1"}))
    assert done.status == 0
    return {line.rpartition("|")[2].strip() for line in done.err.splitlines()}


def test_help_needs_no_numpy():
    assert "numpy" not in imported("segment", "--help")


def test_a_photo_needs_no_heavy_extras(saf):
    saf("segment", save("q.jpg", Q))  # compiling would import more
    heavy = {"dask", "distributed", "zarr", "tifffile", "psutil", "tqdm", "scipy.ndimage", "matplotlib", "imagecodecs"}
    assert not heavy & imported("segment", "q.jpg")


@pytest.mark.parametrize("count", [6, 12])  # on threads, and in copies of the process
@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_stopped_batch_resumes_to_the_same_result(saf, number, status, count):
    photos(count)
    saf("segment", "in", "-o", "steady", "--threads", 1)
    process = start("segment", "in", "--threads", 2, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_until(lambda: Path("saf-out/0.json").exists() and any(Path("saf-out").glob(".saf-work-*")))
    process.send_signal(number)
    stopped = finish(process)
    assert (stopped.status, "Traceback" in stopped.err) == (status, False)
    if number != signal.SIGKILL:
        assert not [name for name in listing() if name.startswith(".")]

    assert "0.png: skipped" in saf("segment", "in", "--skip-existing").err
    assert listing() == listing("steady")
    for path in Path("steady").glob("*.png"):
        assert path.read_bytes() == Path("saf-out", path.name).read_bytes()


def workers_of(process):
    wait_until(lambda: Path("saf-out/0.json").exists())
    return psutil.Process(process.pid).children()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_the_input_of_a_dead_worker_is_done_again(saf):
    photos(24)
    saf("segment", "in", "-o", "steady", "--threads", 1)
    process = start("segment", "in", "--threads", 2)
    first, _ = workers_of(process)
    first.kill()
    done = finish(process)
    assert (done.status, listing()) == (0, listing("steady"))
    for path in Path("steady").glob("*.png"):
        assert path.read_bytes() == Path("saf-out", path.name).read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize(("limit", "count"), [("2GB", 2), ("600MB", 0)])
def test_workers_start_only_within_the_limit_and_end_with_their_parent(saf, limit, count):
    photos(24)
    process = start("segment", "in", "--threads", 2, "--max-memory", limit)
    workers = workers_of(process)
    process.kill()
    finish(process)  # waits for all that share its output
    assert len(workers) == count
    assert len(list(Path("saf-out").glob("*.json"))) < 24


def test_a_note_from_workers_is_given_once(saf):
    photos(8)
    done = saf("segment", "in", "--c", 2, "--weights", "uniform", "--max-steps", 3, "--threads", 2)
    assert done.err.count("brings in the paper's flow") == 1


def test_a_full_disk_keeps_the_earlier_result(saf):
    saf("segment", save("a.png", cells((100, 100))[0]))
    before = {name: Path("saf-out", name).read_bytes() for name in listing()}
    process = start(
        "segment", "a.png", "--c", 3, "-q", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000,) * 2)
    )
    assert finish(process).refused(1, "a.png", "saf-out/a.overlay.png", "free some space")
    assert {name: Path("saf-out", name).read_bytes() for name in listing()} == before


def test_a_closed_pipe_does_not_stop_the_batch(saf):
    photos(2)
    process = start("segment", "in", "--json", stderr=subprocess.STDOUT)
    process.stdout.close()
    assert (process.wait(300), len(listing())) == (0, 11)


def test_rivals_share_a_folder_and_a_cold_cache(saf):
    paths = [save(f"{folder}/a.png", Q) for folder in "xyz"]
    processes = [start("segment", path, environment={"NUMBA_CACHE_DIR": "cache"}) for path in paths]
    runs = [finish(process) for process in processes]
    assert [run.status for run in runs] == [0, 0, 0]
    assert any("Compiling" in run.err for run in runs)
    assert sorted(Result(path.stem)["input"] for path in Path("saf-out").glob("*.json")) == list(map(str, paths))
    assert len(listing()) == 15


def test_it_runs_where_no_cache_can_be_written(saf):
    # Permissions do not bind root, so files stand where the cache folders would go.
    package = shutil.copytree(Path(saf_cli.__file__).parent, "saf_cli", ignore=shutil.ignore_patterns("__pycache__"))
    for folder, _, _ in os.walk(package):
        Path(folder, "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    assert finish(start("segment", save("q.png", Q), environment=nowhere)).status == 0
    assert Result("q")["clusters"] == 4


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of the peak differs")
def test_the_peak_stays_under_the_limit(saf):
    save("a.jpg", np.tile(cells((500, 500))[0], (2, 2, 1)))
    # A child's peak starts at its parent's, so a small process stands in between.
    measure = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:]); print(r.getrusage(-1).ru_maxrss)"
    peak = subprocess.check_output(
        [sys.executable, "-c", measure, *COMMAND, "segment", "a.jpg", "--max-memory", "400MB"]
    )
    assert (Result("a")["tiled"], Result("a")["outputs"]["labels"]) == (True, "a.labels.png")
    assert int(peak) * 1024 < 400e6


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_an_input_past_the_limits_is_refused_under_a_memory_cap(saf):
    Path("vast.pgm").write_bytes(b"P5 200000 200000 255\n")
    process = start("segment", "vast.pgm", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2))
    assert finish(process).refused(1, "vast.pgm")
