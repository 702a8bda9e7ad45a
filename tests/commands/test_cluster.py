"""A real scheduler and real workers, on 127.0.0.1."""

import functools
import json
import logging
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from saf_cli.jobs.dask import worker as tasks
from tests.commands.running import TIGHT, Result, cells, finish, listing, save, start, wait_until
from tests.io.samples import Q

distributed = pytest.importorskip("distributed")
LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def dask(tmp_path):
    """Starts `dask` commands in a folder of their own, and ends them afterwards."""
    (home := tmp_path / "dask").mkdir()
    processes = []

    def call(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        processes.append(subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield call
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def address(dask, tmp_path):
    file = tmp_path / "dask" / "scheduler.json"
    dask("scheduler", "--port", "0", "--scheduler-file", str(file))
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return json.loads(file.read_text())["address"]


def test_a_cluster_gives_the_local_labels_also_when_a_worker_is_killed(saf, dask, address):
    options = ("--nthreads", "1", "--no-nanny", "--local-directory", ".")
    workers = {name: dask("worker", address, "--name", name, *options) for name in ("first", "second")}
    save("in/small.png", Q), Path("in/torn.png").write_text("torn")
    save("in/whole.png", cells((260, 300), 1)[0])
    save("in/pieces.tif", cells((1500, 1600))[0], tile=(128, 128))
    assert saf("segment", "in", "-o", "local", *TIGHT).status == 1

    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        process = start("segment", "in", "--scheduler", address, "-q", *TIGHT)

        def both_have_tiles():
            return any(Path("saf-out").glob(".saf-work-*/scratch-*")) and all(client.processing().values())

        wait_until(both_have_tiles)
        workers["first"].kill()
        assert finish(process).refused(1, "torn.png")

    assert listing() == listing("local")
    for name in ("small", "whole", "pieces"):
        assert (Result(name).labels == Result(name, "local").labels).all()


@pytest.fixture
def local(tmp_path):
    """A managed cluster without workers. Those that it starts are threads of this process."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, processes=False, local_directory=tmp_path, **options) as cluster:
        yield cluster


def pause(dask_worker):
    """Lower its limit to less than it holds, so that Dask itself pauses it."""
    dask_worker.memory_manager.memory_limit = 10**6


def test_an_adaptive_cluster_scales_up_from_nothing(saf, local, caplog):
    local.adapt(minimum=0, maximum=1, interval="100ms")
    caplog.set_level(logging.ERROR, "distributed.client")
    done = saf("segment", save("q.png", Q), "--scheduler", local.scheduler_address)
    assert (done.status, Result("q")["clusters"]) == (0, 4), done.err
    assert logging.getLogger("distributed.client").level == logging.ERROR  # saf silences it only for the run


def test_workers_that_stay_paused_are_an_error(saf, local, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.dask.monitor.PAUSED_SECONDS", 0.1)
    local.scale(1)
    with distributed.Client(local, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
        client.run(pause)
        wait_until(lambda: not local.scheduler.running)
    done = saf("segment", save("q.png", Q), "--scheduler", local.scheduler_address, "-q")
    assert done.refused(1, "paused", "--memory-limit")


def test_the_tasks_of_a_paused_worker_go_to_another(saf, local, monkeypatch):
    def run_file(target, request):
        worker = distributed.get_worker()
        if worker.name == 0:
            pause(worker)
            wait_until(lambda: worker.status.name == "paused")
        return original(target, request)

    original = tasks.run_file
    monkeypatch.setattr(tasks, "run_file", functools.wraps(original)(run_file))
    monkeypatch.setattr("saf_cli.jobs.dask.monitor.PAUSED_SECONDS", 0.1)
    local.sync(local.scheduler.extensions["stealing"].stop)  # it frees such tasks only now and then
    local.scale(2)
    local.wait_for_workers(2, timeout=120)
    paths = [save(f"{index}.png", Q) for index in range(4)]
    done = saf("segment", *paths, "--scheduler", local.scheduler_address)
    assert (done.status, "4 written" in done.err, len(local.scheduler.running)) == (0, True, 1)


def test_a_cluster_without_workers(saf, address, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.dask.monitor.FIRST_WORKER_SECONDS", 0.1)
    assert saf("segment", save("q.png", Q), "--scheduler", address).refused(1, "no workers", "dask worker")


def test_an_address_where_nothing_listens(saf, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.dask.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert saf("segment", save("q.png", Q), "--scheduler", address).refused(1, address, "dask scheduler")
