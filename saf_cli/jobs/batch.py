"""All inputs of one command: find them, name their results, learn a shared model if asked to, and run them."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from saf_cli.compiled.threads import using_threads
from saf_cli.files.work_folder import remove_abandoned
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.duration import announce_duration, announce_stage
from saf_cli.jobs.fit_inputs import fit_together
from saf_cli.jobs.inputs import find_inputs
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.pipeline import run_here
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import Target, plan_names
from saf_cli.jobs.results.resume import finished
from saf_cli.models import store


def run_batch(paths: Sequence[Path], request: Request, progress: Progress) -> Iterator[Outcome]:
    """One outcome for each input. An input that fails does not stop the others."""
    inputs, failures, reading = find_inputs(paths, request.recursive, request.reading)
    request = replace(request, reading=reading)
    tag = f"-frame{reading.frame}" if reading.frame else ""
    targets = plan_names(inputs, request.folder, (reading.mask, request.origin, request.save_model), tag)
    with contextlib.ExitStack() as stack:
        run = run_here
        if request.scheduler:
            from saf_cli.jobs.dask.cluster import connect

            run = stack.enter_context(connect(request.scheduler)).run
        stack.enter_context(using_threads(request.threads))
        for folder in {target.folder for target in targets}:
            remove_abandoned(folder)
            stack.callback(remove_abandoned, folder)  # a worker may be killed meanwhile
        yield from failures
        if request.save_model and len(targets) > 1:
            learning = max(1 / len(targets), 0.2)
            request, targets, failures = _share_model(targets, request, part_of(progress, 0, learning))
            progress = part_of(progress, learning, 1)
            yield from failures
        pending = []
        for target in targets:
            # A single input's model is saved as it is labelled.
            if request.skip_existing and not request.save_model and (outcome := finished(target, request)):
                yield outcome
            else:
                pending.append(target)
        if not request.scheduler:
            announce_duration([target.source for target in pending], request)
        yield from run(pending, request, progress)


def _share_model(
    targets: list[Target], request: Request, progress: Progress
) -> tuple[Request, list[Target], list[Outcome]]:
    """The request to label with one model that is learned from all, the targets that remain, and the failures."""
    announce_stage(f"{len(targets):,} inputs", "learning")
    model, errors = fit_together([target.source for target in targets], request, progress)
    if model and request.save_model:
        store.save(model, request.save_model)
        request = replace(request, model=model, palette=None, origin=request.save_model, save_model=None)
    failures = [Outcome.failure(target.path, errors[target.source]) for target in targets if target.source in errors]
    return request, [target for target in targets if target.source not in errors], failures
