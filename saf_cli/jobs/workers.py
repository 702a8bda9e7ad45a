"""Copies of this process that take small inputs. Threads would spend much of such a run waiting for Python's lock."""

import contextlib
import logging.handlers
import multiprocessing
import queue
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection

from saf_cli.flow.callbacks import Progress
from saf_cli.jobs.inputs import Outcome
from saf_cli.messages import LOGGER

Task = Callable[[int, int, Progress], Outcome]
"""Takes the index of an input, and a number of threads."""


class Workers:
    """They are forked, and so begin at once, with the libraries and any model. Where none is idle, the caller works."""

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
