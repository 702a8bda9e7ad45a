"""A real scheduler and real workers, on 127.0.0.1."""

import contextlib
import functools
import json
import logging
import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr

from benchmarks.spoiling import data_bar
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.files.replacement import RECORDS
from saf_cli.io.images.axes import cut
from saf_cli.io.images.scratch import ScratchTiles
from saf_cli.io.images.source import Frame
from tests.commands.running import TIGHT, Result, cells, listing, save, wait_until
from tests.io.samples import Q

distributed = pytest.importorskip("distributed")
tasks = pytest.importorskip("saf_cli.jobs.cluster")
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


def contents(folder):
    """The bytes of every file, hidden ones too, less the time that a summary states and the record that follows it."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.parent.name != RECORDS)
    return {path.relative_to(folder): re.sub(rb'"seconds": [\d.]+', b"", path.read_bytes()) for path in files}


@pytest.fixture
def small_blocks(monkeypatch):
    """Small inputs are shared out too, in several boxes."""
    monkeypatch.setattr("saf_cli.jobs.tiling.passes._LEAST_SHARED_BYTES", 0)
    monkeypatch.setattr("saf_cli.jobs.tiling.passes._BLOCK_PIXELS", 2**16)


def test_a_cluster_gives_the_local_bytes_also_when_a_worker_dies_while_writing(saf, dask, address, small_blocks):
    def die_with_half_a_chunk(mark):
        def write_half(path, content, write=Path.write_bytes):
            if bytes(content[:4]) == b"\x28\xb5\x2f\xfd":  # Zstandard's signature
                with contextlib.suppress(FileExistsError), mark.open("x"):  # only the first worker to come
                    write(path, content[: len(content) // 2])
                    os._exit(9)
            return write(path, content)

        Path.write_bytes = write_half

    options = ("--nthreads", "1", "--no-nanny", "--local-directory", ".")
    workers = [dask("worker", address, *options) for _ in range(2)]
    save("in/small.png", Q), Path("in/torn.png").write_text("torn")
    save("in/whole.png", cells((400, 380), 1)[0])
    save("in/pieces.tif", cells((400, 380), 2)[0], tile=(128, 128))
    save("in/store.zarr", data_bar(cells((530, 600))[0])[0], chunks=(200, 200, 3))
    assert saf("segment", "in", "-o", "local", *TIGHT).status == 1

    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        client.run(die_with_half_a_chunk, Path("died").absolute())
    assert saf("segment", "in", "--scheduler", address, "-q", *TIGHT).refused(1, "torn.png")
    assert {worker.poll() for worker in workers} == {9, None}
    assert min(Result(name)["tiles"] for name in ("whole", "pieces", "store")) > 1 and Result("store")["overlays"]
    assert listing() == listing("local") and contents("saf-out") == contents("local")


@pytest.fixture
def local(tmp_path):
    """A managed cluster without workers. Those that it starts are threads of this process."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, processes=False, local_directory=tmp_path, **options) as cluster:
        yield cluster


def pyramid(image):
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "yx")]
    levels = [{"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [1, n, n]}]} for n in (1, 2)]
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels}]}
    group = zarr.create_group("a.zarr", attributes={"ome": ome})
    for step in (1, 2):
        group.create_array(str(step), data=np.moveaxis(image[::step, ::step], -1, 0) * np.uint16(9), chunks=(3, 99, 99))
    mask = save("mask.npy", np.tri(*image.shape[:2], 100, np.uint8))
    return "--mask", mask, "--flatten", "on", "--save-model", "model.npz", "--confidence", "--export", "masks"


def globe(image):
    xarray, crs = pytest.importorskip("xarray"), pytest.importorskip("rasterio.crs").CRS.from_epsg(4326)
    places = {"y": 60 - np.arange(len(image)) / 100, "x": np.arange(image.shape[1]) / 100}
    places["spatial_ref"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    values = (("y", "x"), image[..., 1], {"grid_mapping": "spatial_ref"})
    xarray.Dataset({"v": values}, places).to_zarr("a.zarr", zarr_format=2)
    return ()


@pytest.mark.parametrize("store", [pyramid, globe])
def test_the_client_reads_no_pixel_and_each_task_may_run_again(saf, local, small_blocks, monkeypatch, store):
    def run_boxes(*arguments):
        ran.append(arguments)
        original(*arguments)
        return original(*arguments)

    def noting(read):
        @functools.wraps(read)
        def noted(*arguments):
            readers.add("worker" if "Dask" in threading.current_thread().name else "client")
            return read(*arguments)

        return noted

    for name, value in {"budget._MOST_WHOLE": 0, "tiles._TILE_PIXELS": 2**16, "tiles._TILE_HALOS": 1}.items():
        monkeypatch.setattr(f"saf_cli.jobs.tiling.{name}", value)
    monkeypatch.setattr("saf_cli.jobs.learning.SAMPLE_PIXELS", 5000)
    flags = ("segment", "a.zarr", "--c", 4, *store(cells((530, 300))[0]))
    assert saf(*flags, "-o", "local").status == 0
    original, ran, readers = tasks.run_boxes, [], set()
    monkeypatch.setattr(tasks, "run_boxes", functools.wraps(original)(run_boxes))
    monkeypatch.setattr("saf_cli.io.annotations.layers.Mask.keeps_all", lambda mask: False)
    monkeypatch.setattr(Frame, "read", noting(Frame.read))
    monkeypatch.setattr(ScratchTiles, "__getitem__", noting(ScratchTiles.__getitem__))
    local.scale(2)
    assert saf(*flags, "--scheduler", local.scheduler_address).status == 0
    assert readers == {"worker"} and Result("a")["tiles"] > 1

    monkeypatch.setattr(tasks, "_spare_threads", using_threads)
    for arguments in ran:  # as on a worker that was given up for dead
        with contextlib.suppress(OSError, SafError):
            original(*arguments)
    assert listing() == listing("local") and contents("saf-out") == contents("local")


def test_a_worker_that_does_not_see_the_output_folder_is_refused(saf, local, monkeypatch):
    original = tasks.sees
    sees = functools.wraps(original)(lambda folder: original(Path("another machine", *folder.parts[1:])))
    monkeypatch.setattr(tasks, "sees", sees)
    local.scale(1)
    done = saf("segment", save("q.png", Q), "--scheduler", local.scheduler_address, "-q")
    assert done.refused(1, "does not see", "saf-out", "-o") and not listing()


@pytest.mark.parametrize("role", ["worker", "scheduler"])
@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"python": "3.99.1.final.0"}, ("Python 3.99,", f"Python 3.{sys.version_info.minor};")),
        ({"saf_cli": None}, ("lacks saf",)),
    ],
)
def test_other_versions_are_refused_before_any_code_is_sent(saf, local, monkeypatch, role, other, words):
    local.scale(1)
    local.wait_for_workers(1, timeout=120)
    node = local.scheduler if role == "scheduler" else local.workers[0]
    node.handlers["versions"] = lambda packages: {"packages": node.versions(packages)["packages"] | other}
    monkeypatch.delattr(distributed.Client, "run")
    done = saf("segment", save("q.png", Q), "--scheduler", local.scheduler_address, "-q")
    assert done.refused(1, f"the {role} at", *words) and not listing()


@pytest.mark.parametrize(("shape", "size"), [((23, 17), (5, 17)), ((9, 14, 11, 3), (4, 5, 6))])
def test_any_box_of_the_tiles_on_disk_can_be_read(tmp_path, shape, size):
    random = np.random.default_rng(0)
    expected = random.integers(2**16, size=shape, dtype=np.uint16)
    stored = ScratchTiles(tmp_path / "scratch", shape, expected.dtype, size)
    for tile in cut(shape[: len(size)], size):
        stored[tile] = expected[tile]
    for axes in [*range(len(shape) + 1)] * 20:
        box = tuple(slice(*sorted(random.integers(end + 1, size=2)), random.integers(1, 4)) for end in shape[:axes])
        assert np.array_equal(stored[box], expected[box])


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
    monkeypatch.setattr("saf_cli.jobs.cluster.PAUSED_SECONDS", 0.1)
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
    monkeypatch.setattr("saf_cli.jobs.cluster.PAUSED_SECONDS", 0.1)
    local.sync(local.scheduler.extensions["stealing"].stop)  # it frees such tasks only now and then
    local.scale(2)
    local.wait_for_workers(2, timeout=120)
    paths = [save(f"{index}.png", Q) for index in range(4)]
    done = saf("segment", *paths, "--scheduler", local.scheduler_address)
    assert (done.status, "4 written" in done.err, len(local.scheduler.running)) == (0, True, 1)


def test_a_cluster_without_workers(saf, address, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.cluster.FIRST_WORKER_SECONDS", 0.1)
    assert saf("segment", save("q.png", Q), "--scheduler", address).refused(1, "no workers", "dask worker")


def test_an_address_where_nothing_listens(saf, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert saf("segment", save("q.png", Q), "--scheduler", address).refused(1, address, "dask scheduler")
