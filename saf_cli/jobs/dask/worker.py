"""The tasks that a cluster's workers run. They may run side by side in one process, and again after a crash."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saf_cli.compiled.threads import using_threads
from saf_cli.jobs.dask.parcel import unpack
from saf_cli.jobs.job import Job
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.scene import Reading, Scene, open_scene


@dataclass(frozen=True)
class Batch:
    """The results of some boxes, the `warnings_of` the scene afterwards, and the seconds that each stage took."""

    results: list[Any]
    warnings: list[list[str]]
    opening: float
    working: float


def warnings_of(scene: Scene) -> list[list[str]]:
    """The lists that may grow as pixels are read."""
    return [scene.source.warnings, *(mask.source.warnings for mask in scene.masks[:1])]


def _spare_threads(threads: int | None) -> contextlib.AbstractContextManager[None]:
    """Unless `threads` is given, the running tasks share the worker's threads."""
    from distributed import get_worker

    state = get_worker().state
    return using_threads(threads or max(state.nthreads // max(state.executing_count, 1), 1))


def run_file(target: Target, request: Request) -> Outcome | None:
    """Process one input from reading to writing. Returns None if it needs tiles, which the client then arranges."""
    try:
        with _spare_threads(request.threads), Job(target, request) as job:
            if not job.budget.whole:
                return None
            job.compute(lambda done: None)
            return job.write()
    except Exception as error:
        return Outcome.failure(target.path, error)


def run_boxes(path: Path, reading: Reading, threads: int | None, packed: bytes, items: Sequence[Any]) -> Batch:
    began = time.perf_counter()
    with _spare_threads(threads), open_scene(path, reading) as scene:
        function = unpack(packed, scene)
        opened = time.perf_counter()
        results = list(map(function, items))
        return Batch(results, warnings_of(scene), opened - began, time.perf_counter() - opened)


def sees(folder: Path) -> bool:
    return folder.is_dir()
