"""Send files and tiles to a dask.distributed cluster that shares this machine's storage."""

import contextlib
import itertools
import logging
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from saf_cli._version import __version__
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.host import silencing
from saf_cli.jobs.dask import worker
from saf_cli.jobs.job import Job
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import Tile
from saf_cli.models.contract import Model, Prediction

try:
    import distributed
except ImportError as missing:
    raise SafError("--scheduler needs Dask; run `pip install '.[cluster]'` in a clone of saf") from missing

Item = TypeVar("Item")

CONNECT_SECONDS = 4.0
FIRST_WORKER_SECONDS = 6.0
RETURN_SECONDS = 30.0  # how long the cluster may be without workers, as while one is restarted
_POLL_SECONDS = 1.0
_TASKS_PER_THREAD = 2  # one runs and one waits


class ClusterError(SafError):
    """The cluster as a whole has failed, so that no other input would fare better."""


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def run(self, targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
        """A worker takes a small input from start to end. A large one is learned and written here."""
        large, done = [], 0
        for target, future in self._completed(targets, lambda target: partial(worker.run_file, target, request)):
            try:
                outcome = self._result(future)
            except ClusterError:
                raise
            except Exception as error:
                outcome = Outcome.failure(target.path, error)
            if outcome is None:
                large.append(target)
                continue
            done += 1
            progress(done / len(targets))
            yield outcome
        for index, target in enumerate(large, done):
            yield self._run_large(target, request, part_of(progress, index / len(targets), (index + 1) / len(targets)))

    def check_workers(self) -> None:
        self._await_workers(FIRST_WORKER_SECONDS)
        # Sent by value, so that it also runs where saf is missing.
        probe = lambda: __import__("saf_cli").__version__  # noqa: E731
        for version in self._client.run(probe, on_error="return").values():
            if version != __version__:
                raise ClusterError(f"a worker at {self._address} lacks saf {__version__}; install it on every worker")

    def _run_large(self, target: Target, request: Request, progress: Progress) -> Outcome:
        try:
            with Job(target, request) as job:
                job.compute(progress, partial(self._predict_tiles, request))
                return job.write()
        except ClusterError:
            raise
        except Exception as error:
            return Outcome.failure(target.path, error)

    def _predict_tiles(
        self, request: Request, model: Model, scene: Scene, tiles: Iterable[Tile]
    ) -> Iterator[tuple[Tile, Prediction]]:
        # A file that can only be decoded whole is decoded once, here.
        piecewise = all(frame.piecewise for frame in (*scene.frames, *(mask.frame for mask in scene.masks)))

        def task(tile: Tile) -> Callable[[], Prediction]:
            if piecewise:
                return partial(
                    worker.read_and_predict, model, scene.source.path, request.reading, tile, request.threads
                )
            return partial(worker.predict, model, tile.read(scene), tile, request.threads)

        for tile, future in self._completed(tiles, task):
            yield tile, self._result(future)

    def _completed(
        self, items: Iterable[Item], task: Callable[[Item], Callable[[], Any]]
    ) -> Iterator[tuple[Item, Any]]:
        """Each item with its finished future. Only a few are in flight, so that results cannot pile up."""
        waiting, flying = iter(items), dict[Any, Item]()
        while True:
            room = _TASKS_PER_THREAD * self._await_workers(RETURN_SECONDS) - len(flying)
            for item in itertools.islice(waiting, max(room, 0)):
                flying[self._client.submit(task(item), key=f"saf-{uuid.uuid4().hex}")] = item
            if not flying:
                return
            with contextlib.suppress(TimeoutError, distributed.CancelledError):
                distributed.wait(list(flying), _POLL_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in flying if future.done()]:
                yield flying.pop(future), future

    def _result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(_POLL_SECONDS)
            except TimeoutError:  # its worker died before it was fetched, and another computes it again
                self._await_workers(RETURN_SECONDS)
            except distributed.KilledWorker as error:
                raise SafError(
                    "its task killed several workers; lower --max-memory, or give them more memory"
                ) from error
            except distributed.CancelledError as error:
                raise self._lost() from error

    def _await_workers(self, seconds: float) -> int:
        """The number of threads in the cluster, once there are any."""
        deadline = time.monotonic() + seconds
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise ClusterError(f"the cluster has no workers; start some with `dask worker {self._address}`")
            time.sleep(_POLL_SECONDS / 10)
        return threads

    def _threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost() from error

    def _lost(self) -> ClusterError:
        return ClusterError(f"the scheduler at {self._address} is gone; restart it, and resume with --skip-existing")


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    # Dask reports its troubles over many lines, and those that matter come back as errors.
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("distributed", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise ClusterError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, and give its address"
        ) from error
    with silencing(module="distributed"), contextlib.closing(client), client.as_current():
        cluster = Cluster(client, address)
        cluster.check_workers()
        yield cluster
