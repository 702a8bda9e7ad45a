"""Inputs on this machine: small ones side by side, each on its share of the threads, and large ones one at a time."""

import collections
import contextlib
import logging.handlers
import multiprocessing
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from fractions import Fraction
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from saf_cli.compiled.threads import available_cores, thread_count, using_threads
from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.inputs import Outcome, attempt
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.staging import Target
from saf_cli.jobs.run import Job
from saf_cli.jobs.scene import open_scene
from saf_cli.messages import LOGGER, LONG_SECONDS, long_run_notice, note

_MANY = 8  # inputs, from which copies of the process pay
_COPY_BYTES = 100_000_000  # of such a copy, beyond what it shares with this one
_TICK = 0.2  # seconds between reports of progress
_HEADERS = 8  # inputs that stand for a batch
_START = 0.5  # seconds for each input

Task = Callable[[int, int, Progress], Outcome]
"""Takes the index of an input, and a number of threads."""


def run_here(
    targets: Sequence[Target], request: Request, progress: Progress, start: Callable[[Target, Request], Job] = Job
) -> Iterator[Outcome]:
    """The outcomes come in the order of the targets."""
    threads, stopping = thread_count(), threading.Event()
    started = collections.deque[tuple[Future[Outcome], Fraction]]()  # with their shares of the machine
    advanced = [0.0] * len(targets)

    def advance(index: int, done: float) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        advanced[index] = done

    def make_room(share: Fraction) -> Iterator[Outcome]:
        while True:
            busy = {future: own for future, own in started if not future.done()}
            while started and started[0][0] not in busy:
                yield started.popleft()[0].result()
            if sum(busy.values()) + share <= 1:
                return
            wait(busy, _TICK, FIRST_COMPLETED)
            progress(sum(advanced) / len(targets))

    def aside(index: int, own_threads: int, within: Progress) -> Outcome:
        with using_threads(own_threads):
            return attempt(targets[index].path, lambda: start(targets[index], request).finish(within))

    workers = ForkedWorkers(aside)
    may_fork = sys.platform == "linux" and len(targets) >= _MANY and not request.options.network
    with ThreadPoolExecutor(threads, "saf-input") as pool:
        try:
            for done, target in enumerate(targets):
                job = attempt(target.path, start, target, request)
                if isinstance(job, Outcome):
                    (failed := Future[Outcome]()).set_result(job)
                    started.append((failed, Fraction(0)))
                    advance(done, 1)
                    continue
                at_once, copies = (min(threads, len(targets), job.most_at_once(more)) for more in (0, _COPY_BYTES))
                with contextlib.closing(job):
                    if copies < len(workers):  # it needs their memory
                        yield from make_room(Fraction(1))
                        workers.stop()
                    at_once = len(workers) or at_once
                    yield from make_room(Fraction(1, at_once))
                    if at_once == 1:
                        within = part_of(progress, done / len(targets), (done + 1) / len(targets))
                        yield attempt(target.path, job.finish, within)
                        advance(done, 1)
                        continue
                if may_fork and copies > 1:
                    workers.start(copies)
                    at_once = copies
                may_fork = False  # it is safe only while no other thread is at work
                future = pool.submit(copy_context().run, workers.run, done, threads // at_once, partial(advance, done))
                started.append((future, Fraction(1, at_once)))
            yield from make_room(Fraction(1))
        finally:
            stopping.set()  # after Ctrl-C, those that are running remove their scratch files
            workers.stop()


class ForkedWorkers:
    """Copies of this process that take small inputs, where threads would spend much time waiting for Python's lock.

    They begin at once, with the libraries and any model. Where none is idle, the caller works.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._idle = task, queue.SimpleQueue[Connection]()
        self._started: dict[Connection, multiprocessing.process.BaseProcess] = {}

    def __len__(self) -> int:
        return len(self._started)

    def start(self, count: int) -> None:
        with contextlib.suppress(OSError):  # the system allows no more
            for _ in range(count):
                ours, theirs = multiprocessing.Pipe()
                with theirs:
                    process = multiprocessing.get_context("fork").Process(target=self._serve, args=(theirs, ours))
                    process.start()
                self._started[ours] = process
                self._idle.put(ours)

    def run(self, index: int, threads: int, progress: Progress) -> Outcome:
        """The input of a worker that dies is done again here."""
        try:
            pipe = self._idle.get_nowait()
            pipe.send((index, threads))
            outcome, records = pipe.recv()
        except (queue.Empty, EOFError, OSError):
            progress(0)  # raises if the workers were told to stop
            return self._task(index, threads, progress)
        self._idle.put(pipe)
        for record in records:
            LOGGER.handle(record)
        progress(1)
        return outcome

    def stop(self) -> None:
        """Those that are at work remove their scratch files first."""
        for pipe in self._started:
            with contextlib.suppress(OSError):
                pipe.send(None)
        while self._started:
            self._started.popitem()[1].join()

    def _serve(self, pipe: Connection, other_end: Connection) -> None:
        for one in (other_end, *self._started):  # so that the pipe ends with the parent
            one.close()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        records = queue.SimpleQueue[logging.LogRecord]()
        LOGGER.handlers, LOGGER.propagate = [logging.handlers.QueueHandler(records)], False

        def progress(done: float) -> None:
            if pipe.poll():
                raise KeyboardInterrupt

        with contextlib.suppress(EOFError, OSError, KeyboardInterrupt):
            for index, threads in iter(pipe.recv, None):
                outcome = self._task(index, threads, progress)
                pipe.send((outcome, [records.get() for _ in range(records.qsize())]))


def announce_duration(paths: Sequence[Path], request: Request) -> None:
    """Say so if these inputs will take long, judging by the headers of a few."""
    seconds = []
    for index in spread_indices(len(paths), _HEADERS):
        with contextlib.suppress(SafError, OSError), open_scene(paths[index], request.reading) as scene:
            seconds.append(_START + scene.pixels * request.cost(scene).seconds)
    cores = min(request.threads or available_cores(), available_cores())
    if seconds and (total := sum(seconds) / len(seconds) * len(paths) / cores) > LONG_SECONDS:
        note(long_run_notice(total), "duration")
