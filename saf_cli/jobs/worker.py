"""The tasks that a cluster's workers run. They may run side by side in one process, and again after a crash.

An open file cannot travel, so a worker opens the input for itself.
"""

import contextlib
import io
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saf_cli.compiled.threads import using_threads
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.run import Job
from saf_cli.jobs.scene import ReadOptions, Scene, open_scene
from saf_cli.messages import Remarks, as_command


@dataclass(frozen=True)
class Batch:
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
    from distributed import get_worker

    state = get_worker().state
    return using_threads(threads or max(state.nthreads // max(state.executing_count, 1), 1))


def run_file(target: Target, request: Request) -> Outcome | None:
    """Process one input from reading to writing. Returns None if it needs tiles, which the client then arranges."""
    try:
        with as_command(), _spare_threads(request.threads), contextlib.closing(Job(target, request)) as job:
            return job.finish(lambda done: None) if job.run.budget.whole else None
    except Exception as error:
        return Outcome.failure(target.path, error)


def run_boxes(path: Path, reading: ReadOptions, threads: int | None, packed: bytes, items: Sequence[Any]) -> Batch:
    began = time.perf_counter()
    with as_command(), _spare_threads(threads), open_scene(path, reading) as scene:
        function = unpack(packed, scene)
        opened = time.perf_counter()
        results = list(map(function, items))
        return Batch(results, remarks_of(scene), opened - began, time.perf_counter() - opened)


def sees(folder: Path) -> bool:
    return folder.is_dir()


def _open_parts(scene: Scene) -> list[object]:
    return [scene, scene.source, *scene.frames]


def pack(function: Callable[[Any], Any], scene: Scene) -> bytes:
    """The function with all that it holds, but only a number for the scene, its source or a frame. The
    scene's overlays go with it."""
    import cloudpickle  # it comes with Dask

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
