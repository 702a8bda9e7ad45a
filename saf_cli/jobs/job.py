"""One input, from its header to its published results."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.write import check_format
from saf_cli.jobs.duration import announce_stage
from saf_cli.jobs.fit_inputs import fit_scene
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.palette import fit_channels
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.exports import Exports
from saf_cli.jobs.results.measurements import Measured, ObjectChoices, measure_objects, measure_regions
from saf_cli.jobs.results.names import Target
from saf_cli.jobs.results.outputs import Outputs
from saf_cli.jobs.results.preview import displayed_channels
from saf_cli.jobs.results.resume import provenance
from saf_cli.jobs.results.staging import staging
from saf_cli.jobs.tiling.overlays import exclude_overlays
from saf_cli.jobs.tiling.prediction import Mosaic, examine_scene, from_predictions, judge_scene, predict_scene
from saf_cli.jobs.tiling.sample import SAMPLE_PIXELS
from saf_cli.models import store
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.findings import Finding
from saf_cli.models.pixels.outliers import FEW
from saf_cli.notices import outliers_message, unsettled_message
from saf_cli.picture import NOTHING_VALID

_SMALL_PIXELS = 2**20
_WORK_BYTES = 150_000_000  # of a job, for what does not grow with its pixels: trials, pictures, a pass of a network


class Job:
    """Making one reads the header, and refuses what cannot be done. Then call `compute`, `write` and `close`."""

    def __init__(self, target: Target, request: Request) -> None:
        self.target, self.request = target, request
        with ExitStack() as stack:
            self.scene = scene = stack.enter_context(request.open(target.source))
            check_format(scene.source, request.output_format)
            self._displayed = displayed_channels(scene, request.display)
            self._exports = Exports(scene, request.export, request.polygons, request.output_format, self._displayed)
            self._provenance = provenance(target, request)
            if request.model:
                model = scene.suited(request.model)
                request = replace(request, model=model, options=model.file_options)
            self.request = request = replace(
                request, options=scene.resolve_channels(request.options), layout=scene.layout
            )
            if request.palette:
                fit_channels(request.palette, scene.frames[0])
            self.budget = request.budget(scene)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def most_at_once(self) -> int:
        """How many such jobs may run side by side. A large one keeps all threads busy by itself."""
        if not self.budget.whole or self.request.options.quadratic or self.scene.pixels > _SMALL_PIXELS:
            return 1
        return max(self.budget.work // (_WORK_BYTES + self.scene.pixels * self.request.cost(self.scene).bytes), 1)

    def compute(self, progress: Progress) -> None:
        self._began = time.perf_counter()
        self._stage = self._resources.enter_context(staging(self.target))
        exclude_overlays(self.scene, self.request.options)
        model, mosaic = self._fit_and_predict(progress)
        if not mosaic.counts[1:].any():
            raise SafError(NOTHING_VALID)
        trace = model.trace if self.request.trace else None
        if mosaic.stop == "max_steps":
            self.scene.doubts.append(unsettled_message(model.options.step))
        if (share := mosaic.outliers / int(mosaic.counts[1:].sum())) > FEW:
            self.scene.doubts.append(outliers_message(share))
        if model.runner_up:
            self.scene.source.notes.append(f"chose --c {model.options.c}; the runner-up is --c {model.runner_up}")
        measured = self._measure(model, mosaic)
        tiled = not self.budget.whole
        self._outputs = Outputs(
            self.scene,
            model,
            mosaic,
            tiled,
            measured,
            self._exports,
            trace,
            self.request.output_format,
            self._displayed,
        )

    def write(self) -> Outcome:
        request = self.request
        announce_stage(self.target.path.name, "writing")
        self._outputs.write(self._stage, thread_count())
        model = request.save_model or (request.model and request.origin)
        mask = request.reading.mask_of(self.target.source)
        files = {"mask": mask, "palette": request.palette and request.origin, "model": model}
        files["scribbles"] = request.reading.scribbles
        summary = self._outputs.summary() | {key: str(path) if path else None for key, path in files.items()}
        summary |= self.scene.remarks()
        summary |= judge_scene(
            self.scene, self._outputs.model, self._findings, self._outputs.mosaic, bool(request.model)
        )
        doubts = dict.fromkeys(filter(None, (summary["doubt"], self._outputs.model.doubt, *self.scene.doubts)))
        summary |= {"doubt": "; also, ".join(doubts) or None}
        summary["held_out_accuracy"] = request.held_out.get(self.target.source)
        return self._stage.publish(summary | {"seconds": round(time.perf_counter() - self._began, 3)}, self._provenance)

    def close(self) -> None:
        self._resources.close()

    def _fit_and_predict(self, progress: Progress) -> tuple[Model, Mosaic]:
        scene, request, model, fitting = self.scene, self.request, self.request.model, 0.0
        predictions: list[Prediction] = []
        if model is None:
            fitting = self._share_of_fitting()
            announce_stage(self.target.path.name, "learning")
            model, predictions = fit_scene(scene, request, self.budget, part_of(progress, 0, fitting))
            if request.save_model:
                store.save(model, request.save_model)
        announce_stage(self.target.path.name, "labelling")
        self._findings = findings = [Finding()] * len(scene.frames)
        if request.model or len(scene.frames) > 1:
            self._findings = findings = examine_scene(scene, model)
        if predictions and not any(one.adaptation and one.adaptation.changes for one in findings):
            return model, from_predictions(scene, model, predictions, request.confidence)
        folder, rest = self._stage.folder, part_of(progress, fitting, 1)
        return model, predict_scene(scene, model, findings, self.budget, folder, rest, request.confidence)

    def _share_of_fitting(self) -> float:
        if not self.budget.whole:
            return min(SAMPLE_PIXELS / self.scene.pixels, 0.5)
        return 0.8 if self.request.options.features == "patches" else 1.0

    def _measure(self, model: Model, mosaic: Mosaic) -> list[Measured]:
        request, scene, measured = self.request, self.scene, []
        if request.regions:
            announce_stage(self.target.path.name, "finding regions")
            measured.append(measure_regions(scene, model, mosaic))
        if request.objects:
            announce_stage(self.target.path.name, "finding objects")
            name, scratch = str(self.target.path), None if self.budget.whole else self._stage.folder
            least, work = request.min_size or 1, self.budget.work
            choices = ObjectChoices(request.objects_of, request.legend, least, request.split, request.diagonal, work)
            measured.append(measure_objects(scene, model, mosaic, name, scratch, choices))
        return measured
