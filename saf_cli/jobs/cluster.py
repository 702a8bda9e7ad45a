"""Send files and boxes to a dask.distributed cluster that shares this machine's storage.

The workers' tasks come last. They may run side by side in one process, and again after a crash. An open file cannot
travel, so a worker opens the input for itself.
"""

import contextlib
import io
import itertools
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.files.replacement import remove_abandoned, work_folder
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.host import overriding, silencing
from saf_cli.jobs.inputs import Outcome, attempt
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.staging import Target
from saf_cli.jobs.run import Job
from saf_cli.jobs.scene import ReadOptions, Scene, open_scene
from saf_cli.jobs.tiling.budget import describe_bytes
from saf_cli.jobs.tiling.passes import ClusterError, using_workers
from saf_cli.messages import Remarks, as_command, describe_duration, note

try:
    import cloudpickle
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
FIRST_WORKER_SECONDS = 6.0
RETURN_SECONDS = 30.0  # how long the cluster may be without workers, as while one is restarted
QUEUE_SECONDS = 600.0  # the same where a manager gets its workers from a batch system or a cloud
PAUSED_SECONDS = 15.0  # how long a paused worker may take to free its memory, once it runs no task
POLL_SECONDS = 1.0


class Cluster:
    def __init__(self, client: Any, address: str, request: Request, witness: Path) -> None:
        self._client, self._watchdog, self._request = client, Watchdog(client, address, witness), request
        demand = client.submit(int, key=f"saf-start-{uuid.uuid4().hex}")  # wakes an adaptive cluster
        self._watchdog.await_workers(first=True)
        demand.release()

    def run(self, targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
        """A small input goes whole to one worker. Of a large one, each pass over its pixels is shared out."""
        large, done = [], 0
        least = _BACKLOG if self._watchdog.managed else 1
        for target, future in self._completed(targets, lambda it: partial(run_file, it, request), least):
            outcome = attempt(target.path, self._result, future)
            if outcome is None:
                large.append(target)
                continue
            done += 1
            progress(done / len(targets))
            yield outcome
        for index, target in enumerate(large, done):
            share = part_of(progress, index / len(targets), (index + 1) / len(targets))
            yield attempt(target.path, _run_large, target, request, share)

    def map_boxes(self, scene: Scene, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results come in order, so that sums round as they do in a local run."""
        request, waiting, size, done = self._request, iter(items), 1, 0
        run = partial(run_boxes, scene.source.path, request.reading, request.threads, pack(function, scene))
        batches = enumerate(iter(lambda: list(itertools.islice(waiting, size)), []))  # each of the latest size
        early, due = dict[int, BoxResults](), 0
        for (number, _), future in self._completed(batches, lambda numbered: partial(run, numbered[1])):
            early[number] = batch = self._result(future)
            done += len(batch.results)
            size = self._batch_size(batch, done)
            while batch := early.pop(due, None):
                for known, found in zip(remarks_of(scene), batch.remarks, strict=True):
                    known.warn_if_new(found.warnings)
                yield from batch.results
                due += 1

    def _batch_size(self, last: "BoxResults", done: int) -> int:
        """Batches grow with the boxes that are `done`, so that a short pass is still shared among all workers."""
        per_second = len(last.results) / max(last.working, 1e-6)
        share = done // (_TASKS_PER_THREAD * max(self._watchdog.threads(), 1))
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
                room = max(_TASKS_PER_THREAD * self._watchdog.threads(), least) - len(flying)
                for item in itertools.islice(waiting, max(room, 0)):
                    submit(item)
                if not flying:
                    return
                self._watchdog.await_workers()
                stalled = self._watchdog.stalled_tasks()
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
                self._watchdog.await_workers()
            except distributed.KilledWorker as error:
                raise SafError(
                    "its task killed several workers; lower --max-memory, or give them more memory"
                ) from error
            except distributed.CancelledError as error:
                raise self._watchdog.lost() from error


def _run_large(target: Target, request: Request, progress: Progress) -> Outcome:
    return Job(target, request).finish(progress)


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
            with using_workers(cluster.map_boxes):
                yield cluster


class Watchdog:
    """Detects a cluster that cannot do any work. Dask itself would wait for ever on absent or paused workers.

    `managed` says that a cluster manager stands behind the scheduler, which may start workers on demand.
    `witness` is a new folder in the output folder. A worker that does not see it would write to some other disk.
    """

    def __init__(self, client: Any, address: str, witness: Path) -> None:
        self._client, self._address, self._witness = client, address, witness
        self._workers: dict[str, dict[str, Any]] = {}
        self._paused_since: dict[str, float] = {}
        self._next_poll = 0.0
        manager = self._ask(client.get_metadata, ["cluster-manager-info"], {})
        self.managed = bool(manager)
        self._queued = self.managed and not manager.get("type", "").endswith(".LocalCluster")

    def threads(self) -> int:
        """The number of threads on the workers that accept tasks. It may be 0 for a while."""
        self._poll()
        return sum(one["nthreads"] for one in self._workers.values() if one["status"] == "running")

    def await_workers(self, *, first: bool = False) -> None:
        """Return once a worker runs or may soon resume. An adaptive cluster starts none unless a task is waiting."""
        seconds = FIRST_WORKER_SECONDS if first and not self.managed else RETURN_SECONDS
        seconds = QUEUE_SECONDS if self._queued else seconds
        deadline = time.monotonic() + seconds
        self._poll()
        if self.managed and not self._workers:
            note(f"Waiting up to {describe_duration(seconds)} for a worker to start.")
        while not self._workers:
            if time.monotonic() > deadline:
                raise ClusterError(f"the cluster has no workers; start some with `dask worker {self._address}`")
            time.sleep(POLL_SECONDS / 10)
            self._poll()
        if len(self._stalled()) == len(self._workers):
            limit = max(one["memory_limit"] for one in self._workers.values())
            raise ClusterError(
                f"Dask has paused every worker, near its memory limit of {describe_bytes(limit)}; restart them with a "
                "higher --memory-limit or lower saf's --max-memory, and resume with --skip-existing"
            )

    def stalled_tasks(self) -> set[str]:
        """The keys of the tasks that wait on a paused worker, from which Dask does not take them back."""
        if not (stalled := self._stalled()):
            return set()
        processing = self._ask(self._client.processing)
        return {key for address in stalled for key in processing.get(address, ())}

    def lost(self) -> ClusterError:
        return ClusterError(f"the scheduler at {self._address} is gone; restart it, and resume with --skip-existing")

    def _stalled(self) -> list[str]:
        return [address for address, since in self._paused_since.items() if time.monotonic() - since > PAUSED_SECONDS]

    def _poll(self) -> None:
        if self._workers and time.monotonic() < self._next_poll:
            return
        # Some releases of `Client.scheduler_info` list only five workers, and others hide a lost scheduler.
        workers = self._ask(lambda: self._client.sync(self._client.scheduler.identity))["workers"]
        self._check_newcomers([address for address in workers if address not in self._workers])
        now = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, one in workers.items()
            if one["status"] == "paused" and not one["metrics"].get("task_counts", {}).get("executing")
        }
        self._workers, self._next_poll = workers, now + POLL_SECONDS

    def _check_newcomers(self, addresses: list[str]) -> None:
        if not addresses:
            return
        self._check_versions()
        answers = self._ask(self._client.run, sees, self._witness, workers=addresses, on_error="return")
        for address, seen in answers.items():
            if seen is False:
                raise ClusterError(
                    f"the worker at {address} does not see {self._witness.parent}; give -o a folder that all "
                    "machines share under the same path"
                )

    def _check_versions(self) -> None:
        """Dask reports them without running any code of ours, which would crash another version of Python."""
        found = self._ask(self._client.get_versions, packages=["saf_cli"])
        python, saf = _versions(found["client"])
        machines = {f"the worker at {address}": report for address, report in found["workers"].items()}
        for machine, report in (machines | {f"the scheduler at {self._address}": found["scheduler"]}).items():
            its_python, its_saf = _versions(report)
            if its_python != python:
                raise ClusterError(
                    f"{machine} runs Python {its_python}, and this machine Python {python}; use one version on all"
                )
            if its_saf != saf:
                raise ClusterError(f"{machine} lacks saf {saf}; install it on every machine")

    def _ask(self, call: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return call(*arguments, **keywords)
        except Exception as error:
            raise self.lost() from error


def _versions(report: dict[str, Any]) -> tuple[str, str | None]:
    """Those of Python, without its patch level, and of saf."""
    return ".".join(report["packages"]["python"].split(".")[:2]), report["packages"]["saf_cli"]


@dataclass(frozen=True)
class BoxResults:
    """The results of some boxes, the `remarks_of` the scene afterwards, and the seconds that each stage took."""

    results: list[Any]
    remarks: list[Remarks]
    opening: float
    working: float


def remarks_of(scene: Scene) -> list[Remarks]:
    """Those that may grow as pixels are read."""
    return [scene.remarks, *(mask.source.remarks for mask in scene.masks[:1])]


def _spare_threads(threads: int | None) -> contextlib.AbstractContextManager[None]:
    """Unless `threads` is given, the running tasks share the worker's threads."""
    state = distributed.get_worker().state
    return using_threads(threads or max(state.nthreads // max(state.executing_count, 1), 1))


def run_file(target: Target, request: Request) -> Outcome | None:
    """Process one input from reading to writing. Returns None if it needs tiles, which the client then arranges."""
    try:
        with as_command(), _spare_threads(request.threads), contextlib.closing(Job(target, request)) as job:
            return None if job.run.budget.in_pieces else job.finish(lambda done: None)
    except Exception as error:
        return Outcome.failure(target.path, error)


def run_boxes(path: Path, reading: ReadOptions, threads: int | None, packed: bytes, items: Sequence[Any]) -> BoxResults:
    began = time.perf_counter()
    with as_command(), _spare_threads(threads), open_scene(path, reading) as scene:
        function = unpack(packed, scene)
        opened = time.perf_counter()
        results = list(map(function, items))
        return BoxResults(results, remarks_of(scene), opened - began, time.perf_counter() - opened)


def sees(folder: Path) -> bool:
    return folder.is_dir()


def _open_parts(scene: Scene) -> list[object]:
    return [scene, scene.source, *scene.frames]


def pack(function: Callable[[Any], Any], scene: Scene) -> bytes:
    """The function with all that it holds, but only a number for the scene, its source or a frame. The
    scene's overlays go with it."""
    numbers = {id(part): number for number, part in enumerate(_open_parts(scene))}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            is_copy = isinstance(part, Scene) and part.source is scene.source
            return numbers.get(id(scene if is_copy else part))

    Packer(packed := io.BytesIO()).dump((function, scene.overlays))
    return packed.getvalue()


def unpack(packed: bytes, scene: Scene) -> Callable[[Any], Any]:
    parts = _open_parts(scene)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return parts[number]

    function, overlays = Unpacker(io.BytesIO(packed)).load()
    scene.overlays.update(overlays)
    return function
