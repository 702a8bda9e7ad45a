"""A run on one input, from top to bottom: read, plan, fit, label, measure, write.

The command and Python share `plan_run` and `segment`. A `Job` adds the files around them.
"""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.learning import fit_channels, fit_scene
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.measurements import LabelMaps, Measured, Workspace, measure_objects, measure_regions
from saf_cli.jobs.results.outputs import ResultFiles, check_outputs
from saf_cli.jobs.results.resume import FINDING, provenance
from saf_cli.jobs.results.staging import Target, staging
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.context import exclude_overlays
from saf_cli.jobs.tiling.prediction import Result, examine_scene, from_predictions, judge_scene, predict_scene
from saf_cli.jobs.tiling.sample import SAMPLE_PIXELS
from saf_cli.messages import flag, note, unsettled_message
from saf_cli.models import store
from saf_cli.models.contract import Prediction
from saf_cli.models.pixels.outliers import FEW
from saf_cli.models.transfer import Transfer
from saf_cli.picture import NOTHING_VALID

_SMALL_PIXELS = 2**20
_WORK_BYTES = 150_000_000  # of a job, for what does not grow with its pixels: trials, pictures, a pass of a network


@dataclass(frozen=True)
class PlannedRun:
    """An opened input, the request as it applies to that input's channels, and the memory to work in."""

    scene: Scene
    request: Request
    budget: Budget

    def announce(self, stage: str) -> None:
        note(f"{self.scene.source.path.name}: {stage}", "stage")


def plan_run(scene: Scene, request: Request) -> PlannedRun:
    """From the header alone. It refuses what cannot be done."""
    if request.classes.model:
        model = scene.suited(request.classes.model)
        request = request.with_classes(model=model, options=model.file_options)
    request = request.with_classes(options=scene.layout.resolve(request.options), layout=scene.layout)
    if request.classes.palette:
        fit_channels(request.classes.palette, scene.frames[0])
    return PlannedRun(scene, request, request.budget(scene))


def segment(run: PlannedRun, progress: Progress, scratch: Path | None = None) -> Result:
    """The scene gains the notes and doubts. Large results wait in the `scratch` folder."""
    scene, classes, confidence = run.scene, run.request.classes, run.request.outputs.confidence

    # Read.
    exclude_overlays(scene, classes.options)

    # Fit, unless the model is given.
    model, predictions, fitting = classes.model, list[Prediction](), 0.0
    if model is None:
        run.announce("learning")
        fitting = _share_of_fitting(run)
        model, predictions = fit_scene(scene, run.request, run.budget, part_of(progress, 0, fitting))
        if classes.save_model:
            store.save(model, classes.save_model)

    # Label, unless fitting has done so.
    run.announce("labelling")
    transfers = [Transfer()] * len(scene.frames)
    if classes.model or len(scene.frames) > 1:
        transfers = examine_scene(scene, model)
    if predictions and not any(one.adaptation and one.adaptation.changes for one in transfers):
        mosaic = from_predictions(scene, model, predictions, confidence)
    else:
        mosaic = predict_scene(scene, model, transfers, run.budget, scratch, part_of(progress, fitting, 1), confidence)
    if not mosaic.counts[1:].any():
        raise SafError(NOTHING_VALID)

    verdict = judge_scene(scene, model, transfers, mosaic, given=bool(classes.model))
    scene.remarks.doubt(verdict["doubt"], model.doubt)
    if (share := mosaic.outlier_share) > FEW:
        remedy = f"mask that, or raise {flag('c')}"
        scene.remarks.doubt(f"{share:.0%} of it is unlike any class, and has the nearest label; {remedy}")
    if model.runner_up:
        scene.remarks.note(f"chose {flag('c', model.options.c)}; the runner-up is {flag('c', model.runner_up)}")
    return Result(model, mosaic, transfers, verdict)


def _share_of_fitting(run: PlannedRun) -> float:
    if not run.budget.whole:
        return min(SAMPLE_PIXELS / run.scene.pixels, 0.5)
    return 0.8 if run.request.options.features == "patches" else 1.0


def measure(run: PlannedRun, result: Result, labelling: LabelMaps, target: Target, scratch: Path) -> list[Measured]:
    """The regions and objects that were asked for."""
    outputs, measured = run.request.outputs, []
    if outputs.regions:
        run.announce("finding regions")
        measured.append(measure_regions(run.scene, result.model, result.mosaic))
    if outputs.objects:
        run.announce("finding objects")
        space, fields = Workspace(run.budget, scratch), run.request.reading.fields_of(target.source)
        measured.append(measure_objects(run.scene, labelling, space, str(target.path), fields))
    return measured


class Job:
    """A run from a file to its published results. Making one reads the header. Then `finish` it, or `close` it.

    `saf measure` has a `plan` and a `work` of its own. Its target is a file of labels, with the `image` beside it.
    """

    def __init__(self, target: Target, request: Request, image: Path | None = None) -> None:
        self.target, self.image, outputs = target, image or target.source, request.outputs
        with ExitStack() as stack:
            scene = stack.enter_context(request.open(self.image))
            check_outputs(scene, outputs)
            self.run = self.plan(scene, request)
            self._resources = stack.pop_all()

    def plan(self, scene: Scene, request: Request) -> PlannedRun:
        self._provenance = provenance(self.target, request)
        return plan_run(scene, request)

    def most_at_once(self, more_bytes: int) -> int:
        """How many such jobs may run side by side, each with more bytes. A large one keeps all threads busy itself."""
        scene, request, budget = self.run.scene, self.run.request, self.run.budget
        if not budget.whole or request.options.quadratic or scene.pixels > _SMALL_PIXELS:
            return 1
        return max(budget.work // (_WORK_BYTES + more_bytes + scene.pixels * request.cost(scene).bytes), 1)

    def finish(self, progress: Progress) -> Outcome:
        """Do the work, and write its results."""
        run, began = self.run, time.perf_counter()
        with self._resources, staging(self.target) as stage:
            files, own, origin = self.work(progress, stage.folder)
            run.announce("writing")
            files.write(stage, thread_count())
            summary = files.summary() | own | run.scene.all_remarks().summary() | {"doubt": run.scene.remarks.in_doubt}
            return stage.publish(summary, began, origin)

    def work(self, progress: Progress, scratch: Path) -> tuple[ResultFiles, dict[str, Any], dict[str, Any]]:
        """Segment and measure. Returns what to write, further keys of the summary, and its provenance."""
        run, request = self.run, self.run.request
        result = segment(run, progress, scratch)
        if result.mosaic.stop == "max_steps":  # in Python, the result's `stop` says so
            run.scene.remarks.doubt(unsettled_message(result.model.options.step))
        labelling = LabelMaps.of_model(run.scene, result.model, result.mosaic, request)
        measured = measure(run, result, labelling, self.target, scratch)
        summary = self._files_used() | result.verdict | {"fields": request.reading.fields_of(self.image)}
        summary["held_out_accuracy"] = request.classes.held_out.get(self.image)
        finding = {name: getattr(request.outputs, name) for name in FINDING} | {"trusted": labelling.trusted}
        return self.files(labelling, measured, result), summary, self._provenance | {"finding": finding}

    def files(self, labelling: LabelMaps, measured: list[Measured], fitted: Result | None = None) -> ResultFiles:
        run = self.run
        return ResultFiles(run.scene, run.request.outputs, labelling, measured, fitted, run.budget)

    def close(self) -> None:
        self._resources.close()

    def _files_used(self) -> dict[str, Any]:
        reading, classes = self.run.request.reading, self.run.request.classes
        files = {
            "mask": reading.mask_name(self.image),
            "palette": classes.palette and classes.origin,
            "model": classes.save_model or (classes.model and classes.origin),
            "scribbles": reading.scribbles,
        }
        return {key: str(path) if path else None for key, path in files.items()}
