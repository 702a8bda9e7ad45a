"""All inputs of one command: find them, name their results, learn a shared model if asked to, and run them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import OptionError, SafError, UnlikeError
from saf_cli.files.replacement import remove_abandoned
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.inputs import Outcome, find_inputs, is_own_folder
from saf_cli.jobs.learning import fit_together
from saf_cli.jobs.pipeline import announce_duration, run_here
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.batch_summary import reported
from saf_cli.jobs.results.batch_tables import check_tables
from saf_cli.jobs.results.resume import finished
from saf_cli.jobs.results.staging import Target, plan_names
from saf_cli.messages import listed, note
from saf_cli.models import store


def run_batch(paths: Sequence[Path], request: Request, progress: Progress) -> Iterator[Outcome]:
    """One outcome for each input. An input that fails does not stop the others."""
    check_tables(request.outputs, (request.classes.save_model, request.classes.origin))
    targets, failures, found = _find_targets(paths, request)
    classes = request.classes
    alike = bool(classes.model or classes.palette or request.shares or classes.separately)
    return reported(_run_all(targets, failures, found, progress), request, alike, [target.path for target in targets])


def _run_all(targets: list[Target], failures: list[Outcome], request: Request, progress: Progress) -> Iterator[Outcome]:
    with contextlib.ExitStack() as stack:
        run: Callable[[Sequence[Target], Request, Progress], Iterator[Outcome]] = run_here
        if request.scheduler:
            from saf_cli.jobs.cluster import connect

            request.plan.announce()  # what the workers log does not reach the user
            run = stack.enter_context(connect(request.scheduler, request)).run
        stack.enter_context(using_threads(request.threads))
        for folder in {target.folder for target in targets}:
            stack.callback(remove_abandoned, folder)  # a worker may be killed meanwhile
        yield from failures
        if request.shares and len(targets) > 1:
            learning = max(1 / len(targets), 0.2)
            request, targets, failures = _share_model(targets, request, part_of(progress, 0, learning))
            progress = part_of(progress, learning, 1)
            yield from failures
        pending = []
        # A lone input's model is saved as it is labelled.
        may_skip = request.skip_existing and not request.classes.save_model
        for target in targets:
            if may_skip and (outcome := finished(target, request)):
                yield outcome
            else:
                pending.append(target)
        if not request.scheduler:
            announce_duration([target.source for target in pending], request)
        yield from run(pending, request, progress)


def _find_targets(paths: Sequence[Path], request: Request) -> tuple[list[Target], list[Outcome], Request]:
    """The inputs with the names of their results; the paths that failed; and the request with masks and strokes."""
    scribbles = request.reading.scribbles
    # A scan passes over the folder of strokes, unless that is the images' own.
    apart = None if scribbles and is_own_folder(scribbles, paths) else scribbles
    inputs, failures, reading = find_inputs(paths, request.recursive, replace(request.reading, scribbles=apart))
    request = replace(request, reading=replace(reading, scribbles=scribbles))
    if scribbles and inputs:
        from saf_cli.jobs.strokes import with_strokes

        inputs, request = with_strokes(inputs, request)
    read = (*request.reading.layers, request.classes.origin, request.classes.save_model)
    tag = f"-frame{reading.frame}" if reading.frame else ""
    return plan_names(inputs, request.outputs.folder, read, tag), failures, request


def _share_model(
    targets: list[Target], request: Request, progress: Progress
) -> tuple[Request, list[Target], list[Outcome]]:
    """The request to label with one model that is learned from all, the targets that remain, and the failures."""
    if request.options.quadratic:
        raise OptionError("a kernel over all pairs of pixels cannot share its classes; add --separately to --names")
    note(f"{len(targets):,} inputs: learning", "stage")
    model, errors, held_out = fit_together([target.source for target in targets], request, progress)
    if scored := sorted((share, path.name) for path, share in held_out.items() if share is not None):
        shares = [f"{name} {share:.0%}" for share, name in scored]
        note(f"Strokes that the other images' strokes predict: {listed(shares, 8)}.")
    if model and request.classes.save_model:
        store.save(model, request.classes.save_model)
    if not (request.classes.save_model or request.classes.strokes):  # the names alone have asked for one set of classes
        errors |= {
            path: SafError(f"{one}, or add --separately")
            for path, one in errors.items()
            if isinstance(one, UnlikeError)
        }
    request = request.with_classes(
        model=model, palette=None, origin=request.classes.save_model, save_model=None, held_out=held_out
    )
    failures = [Outcome.failure(target.path, errors[target.source]) for target in targets if target.source in errors]
    return request, [target for target in targets if target.source not in errors], failures
