"""Send files and tiles to a dask.distributed cluster that shares this machine's storage."""

import contextlib
import itertools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.host import overriding, silencing
from saf_cli.jobs.dask import worker
from saf_cli.jobs.dask.monitor import POLL_SECONDS, ClusterError, Monitor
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
_TASKS_PER_THREAD = 2  # one runs and one waits
_BACKLOG = 64  # files to submit at once to a managed cluster, which adds workers only if it sees waiting tasks


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._monitor = client, Monitor(client, address)

    def run(self, targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
        """A small input goes whole to one worker. Of a large one, only the labelling of its tiles goes to workers."""
        large, done = [], 0
        least = _BACKLOG if self._monitor.managed else 1
        for target, future in self._completed(targets, lambda it: partial(worker.run_file, it, request), least):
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
        demand = self._client.submit(int, key=f"saf-start-{uuid.uuid4().hex}")  # wakes an adaptive cluster
        self._monitor.await_workers(first=True)
        demand.release()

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
        self, items: Iterable[Item], task: Callable[[Item], Callable[[], Any]], least: int = 1
    ) -> Iterator[tuple[Item, Any]]:
        """Yield each item with its finished future. Only a few are submitted at a time, so results cannot pile up."""
        waiting, flying = iter(items), dict[Any, Item]()

        def submit(item: Item) -> None:
            flying[self._client.submit(task(item), key=f"saf-{uuid.uuid4().hex}")] = item

        while True:
            room = max(_TASKS_PER_THREAD * self._monitor.threads(), least) - len(flying)
            for item in itertools.islice(waiting, max(room, 0)):
                submit(item)
            if not flying:
                return
            self._monitor.await_workers()
            stalled = self._monitor.stalled_tasks()
            for future in [future for future in flying if future.key in stalled]:
                future.cancel()
                submit(flying.pop(future))
            with contextlib.suppress(TimeoutError, distributed.CancelledError):
                distributed.wait(list(flying), POLL_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in flying if future.done()]:
                yield flying.pop(future), future

    def _result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(POLL_SECONDS)
            except TimeoutError:  # its worker died before it was fetched, and another computes it again
                self._monitor.await_workers()
            except distributed.KilledWorker as error:
                raise SafError(
                    "its task killed several workers; lower --max-memory, or give them more memory"
                ) from error
            except distributed.CancelledError as error:
                raise self._monitor.lost() from error


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Silence Dask's long log messages. The failures that matter are also raised as errors."""
    with contextlib.ExitStack() as stack:
        for name in list(logging.root.manager.loggerDict):
            if name.startswith(("distributed", "tornado", "asyncio")):
                logger = logging.getLogger(name)
                level = partial(getattr, logger, "level")
                stack.enter_context(overriding(f"level of {name}", logging.CRITICAL + 1, level, logger.setLevel))
        stack.enter_context(silencing(module="distributed"))
        yield


def _client(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise ClusterError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, and give its address"
        ) from error


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    with _quiet_dask(), contextlib.closing(_client(address)) as client, client.as_current():
        cluster = Cluster(client, address)
        cluster.check_workers()
        yield cluster
