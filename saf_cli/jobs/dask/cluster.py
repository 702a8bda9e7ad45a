"""Send files and boxes to a dask.distributed cluster that shares this machine's storage."""

import contextlib
import itertools
import logging
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from saf_cli.errors import SafError
from saf_cli.files.replacement import remove_abandoned, work_folder
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.host import overriding, silencing
from saf_cli.io.slices import is_among
from saf_cli.jobs.dask import worker
from saf_cli.jobs.dask.monitor import POLL_SECONDS, Monitor
from saf_cli.jobs.dask.worker import pack
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.run import Job
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.passes import ClusterError, using_workers

try:
    import distributed
except ImportError as missing:
    raise SafError("--scheduler needs Dask; run `pip install '.[cluster]'` in a clone of saf") from missing

Item = TypeVar("Item")

CONNECT_SECONDS = 4.0
_TASKS_PER_THREAD = 2  # one runs and one waits
_BACKLOG = 64  # files to submit at once to a managed cluster, which adds workers only if it sees waiting tasks
_TASK_SECONDS = 3.0  # a task costs the client a few milliseconds, however many boxes it has
_MOST_BOXES = 64  # of a task; after quick boxes, such as masked ones, slow ones may follow
_WORK_PER_OPENING = 4  # each task opens the input, which is slow for a volume of many files


class Cluster:
    def __init__(self, client: Any, address: str, request: Request, witness: Path) -> None:
        self._client, self._monitor, self._request = client, Monitor(client, address, witness), request

    def run(self, targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
        """A small input goes whole to one worker. Of a large one, each pass over its pixels is shared out."""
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
            return Job(target, request).finish(progress)
        except ClusterError:
            raise
        except Exception as error:
            return Outcome.failure(target.path, error)

    def map_boxes(self, scene: Scene, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results come in order, so that sums round as they do in a local run."""
        request, waiting, size, done = self._request, iter(items), 1, 0
        run = partial(worker.run_boxes, scene.source.path, request.reading, request.threads, pack(function, scene))
        batches = enumerate(iter(lambda: list(itertools.islice(waiting, size)), []))  # each of the latest size
        early, due = dict[int, worker.Batch](), 0
        for (number, _), future in self._completed(batches, lambda numbered: partial(run, numbered[1])):
            early[number] = batch = self._result(future)
            done += len(batch.results)
            size = self._batch_size(batch, done)
            while batch := early.pop(due, None):
                for known, found in zip(worker.warnings_of(scene), batch.warnings, strict=True):
                    known += [warning for warning in found if not is_among(warning, known)]
                yield from batch.results
                due += 1

    def _batch_size(self, last: worker.Batch, done: int) -> int:
        """Batches grow with the boxes that are `done`, so that a short pass is still shared among all workers."""
        per_second = len(last.results) / max(last.working, 1e-6)
        share = done // (_TASKS_PER_THREAD * max(self._monitor.threads(), 1))
        least = min(_WORK_PER_OPENING * last.opening * per_second, done)
        wanted = max(min(_TASK_SECONDS * per_second, share), least)
        return min(int(wanted) + 1, _MOST_BOXES)

    def _completed(
        self, items: Iterable[Item], task: Callable[[Item], Callable[[], Any]], least: int = 1
    ) -> Iterator[tuple[Item, Any]]:
        """Yield each item with its finished future. Only a few are submitted at a time, so results cannot pile up."""
        waiting, flying, news = iter(items), dict[Any, Item](), threading.Event()

        def submit(item: Item) -> None:
            future = self._client.submit(task(item), key=f"saf-{uuid.uuid4().hex}")
            future.add_done_callback(lambda _: news.set())  # Dask's `wait` costs more the more workers there are
            flying[future] = item

        try:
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
                news.wait(POLL_SECONDS)
                news.clear()
                for future in [future for future in flying if future.done()]:
                    yield flying.pop(future), future
        finally:
            for future in flying:
                future.release()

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
def connect(address: str, request: Request) -> Iterator[Cluster]:
    """Within the block, passes over an input run on the cluster."""
    with _quiet_dask(), contextlib.closing(_client(address)) as client, client.as_current():
        remove_abandoned(request.outputs.folder)
        with work_folder(request.outputs.folder) as witness:
            cluster = Cluster(client, address, request, witness.resolve())
            cluster.check_workers()
            with using_workers(cluster.map_boxes):
                yield cluster
