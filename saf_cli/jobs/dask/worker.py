"""The tasks that a cluster's workers run. They may run side by side in one process, and again after a crash."""

import contextlib
from pathlib import Path

from saf_cli.compiled.threads import using_threads
from saf_cli.jobs.job import Job
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.scene import Reading, open_scene
from saf_cli.jobs.tiling.boxes import Tile
from saf_cli.models.contract import Model, Prediction
from saf_cli.picture import Picture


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


def predict(model: Model, picture: Picture, tile: Tile, threads: int | None) -> Prediction:
    with _spare_threads(threads):
        return tile.predict(model, picture)


def read_and_predict(model: Model, path: Path, reading: Reading, tile: Tile, threads: int | None) -> Prediction:
    with open_scene(path, reading) as scene:
        return predict(model, tile.read(scene), tile, threads)
