"""All inputs of one command: find them, name their results, learn a shared model if asked to, and run them."""

import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import OptionError, SafError, UnlikeError
from saf_cli.files.replacement import remove_abandoned, replace_changed, work_folder
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.listing import located
from saf_cli.jobs.duration import announce_duration, announce_stage
from saf_cli.jobs.fit_inputs import fit_together
from saf_cli.jobs.guided.learning import announce_held_out
from saf_cli.jobs.inputs import find_inputs
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.pipeline import run_here
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.batch_objects import OBJECT_HEADINGS, own_table, write_object_table
from saf_cli.jobs.results.batch_summary import LABEL_HEADINGS, gravest_first, write_contact_sheets, write_table
from saf_cli.jobs.results.names import Target, plan_names
from saf_cli.jobs.results.resume import finished
from saf_cli.jobs.results.table_place import check_table_place
from saf_cli.models import store
from saf_cli.notices import warn

# What the table and the contact sheets need of a summary. The rest may be large, and is not kept.
_KEPT = "frames clusters ids names colours sizes areas object_statistics fit doubt doubt_score shape preview outputs"
_KEPT += " expected_accuracy"
_MOST_NAMED = 3  # one or two more drawings often mend the rest


def run_batch(paths: Sequence[Path], request: Request, progress: Progress) -> Iterator[Outcome]:
    """One outcome for each input. An input that fails does not stop the others."""
    _check_tables(request, (request.save_model, request.origin))
    order: dict[Path, int] = {}
    outcomes = []
    for outcome in _run_inputs(paths, request, progress, order):
        yield outcome
        kept = {key: outcome.summary[key] for key in _KEPT.split() if key in outcome.summary}
        outcomes.append(replace(outcome, summary=kept))
    _report(sorted(outcomes, key=lambda outcome: order.get(outcome.path, -1)), request)


def _check_tables(request: Request, taken: Iterable[Path | None]) -> None:
    """Refuse a place that cannot be written to, that is `taken`, or that holds anything but such a table."""
    used = {path.resolve() for path in taken if path}
    tables = (
        ("--table", request.table, LABEL_HEADINGS),
        ("--object-table", request.object_table, OBJECT_HEADINGS),
    )
    for flag, path, headings in tables:
        if path:
            if path.resolve() in used:
                raise OptionError(f"{path} is taken by another flag or a result; give {flag} the name of a new file")
            check_table_place(path, f"saf's {flag}", headings, flag)
            used.add(path.resolve())


def _write_tables(request: Request, done: Sequence[Outcome]) -> None:
    _check_tables(request, map(own_table, done))  # a result may have taken a table's name
    with contextlib.ExitStack() as stack:
        moves = {}
        for path, write in ((request.table, write_table), (request.object_table, write_object_table)):
            if path:
                new = stack.enter_context(work_folder(path.parent)) / path.name
                write(new, done)
                moves[new] = path
        replace_changed(moves)


def _report(outcomes: Sequence[Outcome], request: Request) -> None:
    """Write what covers the whole batch."""
    done = [outcome for outcome in outcomes if not outcome.error]
    if (table := request.table or request.object_table) and done:
        _write_tables(request, done)
        if len(done) > 1 and not (request.model or request.palette or request.shares or request.separately):
            warn(
                f"each input found its own labels, so in {table} a label may mean another class from one to "
                "the next; add --names or --save-model to learn one set for all"
            )
    if len(outcomes) > 1 and (doubted := [one for one in gravest_first(done) if one.summary["doubt"]]):
        # Strokes cannot steer a palette or patches.
        steered = (
            request.model.reference if request.model else request.plan.needs_reference or request.reading.scribbles
        )
        names = ", ".join(str(one.path) for one in doubted[:_MOST_NAMED])
        advice = "draw next on" if steered else "check first"
        if "--features pretrained" in doubted[0].summary["doubt"]:
            advice = "try --features pretrained, and check first"
        message = f"{len(doubted):,} in doubt: {advice} {names}"
        logging.getLogger("saf_cli").info("%s", message, extra={"closing": True})
    if len(outcomes) > 1 and done and (sheets := write_contact_sheets(request.folder, outcomes)):
        logging.getLogger("saf_cli").info("look at %s", sheets[0], extra={"closing": True})


def _run_inputs(
    paths: Sequence[Path], request: Request, progress: Progress, order: dict[Path, int]
) -> Iterator[Outcome]:
    """`order` gains the position of each input, since a cluster finishes them in any."""
    scribbles = request.reading.scribbles
    # A scan passes over the folder of strokes, unless that is the images' own.
    own = {folder for path in map(located, paths) for folder in (path, path.parent) if folder.is_dir()}
    apart = None if scribbles and located(scribbles) in own else scribbles
    inputs, failures, reading = find_inputs(paths, request.recursive, replace(request.reading, scribbles=apart))
    reading = replace(reading, scribbles=scribbles)
    request = replace(request, reading=reading)
    if reading.scribbles and inputs:
        from saf_cli.jobs.guided.reading import with_strokes

        inputs, request = with_strokes(inputs, request)
    tag = f"-frame{reading.frame}" if reading.frame else ""
    targets = plan_names(inputs, request.folder, (*reading.layers, request.origin, request.save_model), tag)
    order.update((target.path, index) for index, target in enumerate(targets))
    with contextlib.ExitStack() as stack:
        run = run_here
        if request.scheduler:
            from saf_cli.jobs.dask.cluster import connect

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
    if request.options.quadratic:
        raise OptionError("a kernel over all pairs of pixels cannot share its classes; add --separately to --names")
    announce_stage(f"{len(targets):,} inputs", "learning")
    model, errors, held_out = fit_together([target.source for target in targets], request, progress)
    announce_held_out(held_out)
    if model and request.save_model:
        store.save(model, request.save_model)
    if not (request.save_model or request.strokes):  # the names alone have asked for one set of classes
        errors |= {
            path: SafError(f"{one}, or add --separately")
            for path, one in errors.items()
            if isinstance(one, UnlikeError)
        }
    request = replace(request, model=model, palette=None, origin=request.save_model, save_model=None, held_out=held_out)
    failures = [Outcome.failure(target.path, errors[target.source]) for target in targets if target.source in errors]
    return request, [target for target in targets if target.source not in errors], failures
