"""Inputs one after another in this process, reading the next and writing the last while one is computed."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.job import Job
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target


def _open(target: Target, request: Request) -> Job:
    job = Job(target, request)
    if job.is_light:
        with contextlib.suppress(SafError):  # computing meets the error again
            job.scene.read_all()
    return job


def _finish(job: Job) -> Outcome:
    with job:
        try:
            return job.write()
        except Exception as error:
            return Outcome.failure(job.target.path, error)


def run_here(targets: Sequence[Target], request: Request, progress: Progress) -> Iterator[Outcome]:
    """At most three inputs are open at a time, and only one that is large."""
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        openings = (reader.submit(_open, target, request) for target in targets)
        upcoming = next(openings, None)
        writing: list[Future[Outcome]] = []
        for done, target in enumerate(targets):
            opening, upcoming = upcoming, next(openings, None)
            assert opening
            computed = _compute(opening, target, part_of(progress, done / len(targets), (done + 1) / len(targets)))
            if writing:
                with _closing_on_error(computed):
                    yield writing.pop().result()
            if isinstance(computed, Outcome):
                yield computed
            elif computed.is_light and upcoming:
                writing.append(writer.submit(_finish, computed))
            else:
                yield _finish(computed)
            del opening, computed


def _compute(opening: Future[Job], target: Target, progress: Progress) -> Job | Outcome:
    try:
        job = opening.result()
        with _closing_on_error(job):
            job.compute(progress)
    except Exception as error:
        return Outcome.failure(target.path, error)
    return job


@contextlib.contextmanager
def _closing_on_error(job: Job | Outcome) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if isinstance(job, Job):
            job.close()
        raise
