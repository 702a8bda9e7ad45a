"""Inputs in this process: small ones side by side, each on its share of the threads, and large ones one at a time."""

import collections
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from fractions import Fraction
from functools import partial

from saf_cli.compiled.threads import thread_count, using_threads
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.job import Job
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target

_TICK = 0.2  # seconds between reports of progress


def run_here(targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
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

    with ThreadPoolExecutor(threads, "saf-input") as pool:
        try:
            for done, target in enumerate(targets):
                try:
                    job = Job(target, request)
                except Exception as error:
                    (failed := Future[Outcome]()).set_result(Outcome.failure(target.path, error))
                    started.append((failed, Fraction(0)))
                    advance(done, 1)
                    continue
                at_once = min(threads, len(targets), job.most_at_once)
                try:
                    yield from make_room(Fraction(1, at_once))
                except BaseException:
                    job.close()
                    raise
                if at_once == 1:
                    yield _run(job, part_of(progress, done / len(targets), (done + 1) / len(targets)), threads)
                    advance(done, 1)
                else:
                    future = pool.submit(copy_context().run, _run, job, partial(advance, done), threads // at_once)
                    started.append((future, Fraction(1, at_once)))
            yield from make_room(Fraction(1))
        finally:
            stopping.set()  # after Ctrl-C, those that are running remove their scratch files


def _run(job: Job, progress: Progress, threads: int) -> Outcome:
    with job, using_threads(threads):
        try:
            job.compute(progress)
            return job.write()
        except Exception as error:
            return Outcome.failure(job.target.path, error)
