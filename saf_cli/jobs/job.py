"""One input, from its header to its published results."""

import time
from contextlib import ExitStack
from typing import Self

import numpy as np

from saf_cli.compiled.threads import available_cores
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.learn import NOTHING_VALID, learn_scene
from saf_cli.jobs.lesson import Lesson
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.palette import fit_channels
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.results.outputs import Outputs
from saf_cli.jobs.results.resume import provenance
from saf_cli.jobs.results.staging import staging
from saf_cli.jobs.scene import open_scene
from saf_cli.jobs.tiling.budget import plan_memory
from saf_cli.jobs.tiling.prediction import Labelling, Mapper, from_labels, label_scene
from saf_cli.jobs.tiling.sample import SAMPLE_PIXELS

_LIGHT_BYTES = 20_000_000
_WRITING_BYTES = 16  # per pixel, beside copies of its values


class Job:
    """Making one reads the header, and refuses what cannot be done. Then call `compute`, `write` and `close`."""

    def __init__(self, target: Target, request: Request) -> None:
        self.target, self.request = target, request
        with ExitStack() as stack:
            self.scene = scene = stack.enter_context(open_scene(target.source, request.reading))
            self._provenance = provenance(target, request)
            labeller = request.lesson.labeller if request.lesson else None
            if labeller:
                labeller.check(scene.frames[0])
            if request.palette:
                fit_channels(request.palette, scene.frames[0])
            self.budget = plan_memory(scene, request.options, request.max_memory, labeller, request.regions)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def is_light(self) -> bool:
        """Whether it can be read or written while another is computed, without a place in that one's budget."""
        return self.budget.whole and self.scene.pixels * (3 * self.scene.pixel_bytes + _WRITING_BYTES) <= _LIGHT_BYTES

    def compute(self, progress: Progress, elsewhere: Mapper | None = None) -> None:
        self._began = time.perf_counter()
        self._stage = self._resources.enter_context(staging(self.target))
        lesson, labelling = self._label(progress, elsewhere)
        if not labelling.counts[1:].any():
            raise SafError(NOTHING_VALID)
        regions = self._regions(lesson, labelling) if self.request.regions else None
        trace = lesson.trace if self.request.trace else None
        self._outputs = Outputs(self.scene, lesson, labelling, not self.budget.whole, regions, trace)

    def write(self) -> Outcome:
        request = self.request
        self._outputs.write(self._stage, request.threads or available_cores())
        model = request.save_model or (request.lesson and request.origin)
        files = {"mask": request.reading.mask, "palette": request.palette and request.origin, "model": model}
        summary = self._outputs.summary() | {key: str(path) if path else None for key, path in files.items()}
        return self._stage.publish(summary | {"seconds": round(time.perf_counter() - self._began, 3)}, self._provenance)

    def close(self) -> None:
        self._resources.close()

    def _label(self, progress: Progress, elsewhere: Mapper | None) -> tuple[Lesson, Labelling]:
        scene, request, lesson, learning = self.scene, self.request, self.request.lesson, 0.0
        if lesson is None:
            learning = self._share_of_learning()
            lesson, labels = learn_scene(scene, request, self.budget, part_of(progress, 0, learning))
            if request.save_model:
                from saf_cli.jobs.model_file import save_model

                save_model(request.save_model, lesson)
            if labels is not None:
                return lesson, from_labels(scene, lesson, labels)
        rest = part_of(progress, learning, 1)
        return lesson, label_scene(scene, lesson, self.budget, self._stage.folder, rest, elsewhere)

    def _share_of_learning(self) -> float:
        if not self.budget.whole:
            return min(SAMPLE_PIXELS / self.scene.pixels, 0.5)
        return 0.8 if self.request.options.features == "patches" else 1.0

    def _regions(self, lesson: Lesson, labelling: Labelling) -> tuple[list[np.ndarray], str]:
        from saf_cli.jobs.results.region_table import number_through, region_table
        from saf_cli.measure.regions import find_regions  # imports SciPy, which is slow to start

        pictures, labels = self.scene.read_all(), [frame[()] for frame in labelling.labels]
        regions = number_through([find_regions(*frame, lesson.options) for frame in zip(pictures, labels, strict=True)])
        return regions, region_table(self.scene.source, pictures, labels, regions)
