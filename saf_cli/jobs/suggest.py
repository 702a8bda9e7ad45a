"""Find several readings of an image or a folder, and write their sheet."""

import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.clustering.kmeans import distances_among, farthest_first
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Input, Outcome, find_inputs
from saf_cli.jobs.learning import fit_together
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import plan_names
from saf_cli.jobs.results.staging import staging
from saf_cli.jobs.tiling.context import read_overview
from saf_cli.jobs.views import View
from saf_cli.legend import Legend
from saf_cli.models.pixels.refitting import Run
from saf_cli.models.pixels.suggestions import Reading, as_flags, hungriest, plain, suggest
from saf_cli.options import Options
from saf_cli.picture import require_valid
from saf_cli.render.colours import display_steps
from saf_cli.render.contact_sheet import Panel, contact_sheet, most_disputed, with_close_up
from saf_cli.render.text import Key

_MOST_SHOWN, _MOST_SURVEYED, _COLUMNS = 3, 24, 3

Summary = dict[str, Any]


def run_suggest(paths: Sequence[Path], request: Request, common: list[str], progress: Progress) -> Iterator[Outcome]:
    """The inputs that could not be read, and then the sheet. `common` are the flags that all suggestions have."""
    began = time.perf_counter()
    inputs, failures, reading = find_inputs(paths, request.recursive, request.reading)
    request, files = replace(request, reading=reading), [item.path for item in inputs]
    with ExitStack() as stack:
        stack.enter_context(using_threads(request.threads))
        views = _open_unlike(files, request, stack, failures)
        yield from failures
        if not views:
            return
        item = Input(paths[0] if paths[0].is_dir() else files[0].parent) if len(inputs) > 1 else inputs[0]
        tag = f"-frame{reading.frame}.suggest" if reading.frame else ".suggest"
        try:
            (target,) = plan_names([item], request.outputs.folder, (*files, *reading.layers), tag)
            stage = stack.enter_context(staging(target))
            readings = _suggest(views, files, request, progress)
            # The names that are made up for a merge must not bring in shared classes.
            apart = ["--separately"] if len(files) > 1 and not request.shares else []
            flags = [as_flags(one.settings) + (apart if "names" in one.settings else []) + common for one in readings]
            sheet, summary = _show(views, readings, flags)
            write_png(stage.path("sheet", "png"), sheet)
            outcome = stage.publish(summary | {"seconds": round(time.perf_counter() - began, 3)})
        except (SafError, OSError, MemoryError) as error:
            outcome = Outcome.failure(item.path, error)
    yield outcome


def _open_unlike(files: Sequence[Path], request: Request, stack: ExitStack, failures: list[Outcome]) -> list[View]:
    """The most typical input, and those whose values are spread least like it."""
    if len(files) > _MOST_SHOWN:
        spreads = {}
        for path in (files[index] for index in spread_indices(len(files), _MOST_SURVEYED)):
            try:
                with request.open(path) as scene:
                    require_valid([overview := read_overview(scene, 0, display_steps(scene.frames[0].shape))])
                spread = np.quantile(overview.gather(overview.values).astype(float), np.linspace(0.01, 0.99, 25))
                spreads[path] = np.append(spread, 1e9 * overview.channels)  # other channels may rule out some flags
            except (SafError, OSError) as error:
                failures.append(Outcome.failure(path, error))
        if not spreads:
            return []
        distances = distances_among(np.array([*spreads.values()]))
        typical = min(range(len(spreads)), key=lambda index: np.sqrt(distances(index)).sum())
        chosen = typical, *farthest_first(distances, distances(typical), _MOST_SHOWN - 1)
        files = [list(spreads)[index] for index in chosen]
    views, request = [], request.with_classes(options=hungriest(request.options))
    for path in files:
        try:
            views.append(View(path, stack.enter_context(request.open(path)), request))
        except (SafError, OSError, MemoryError) as error:
            failures.append(Outcome.failure(path, error))
    return views


def _suggest(views: Sequence[View], files: Sequence[Path], request: Request, progress: Progress) -> list[Reading]:
    def run(options: Options, within: Progress | None) -> list[Run]:
        parts = [part_of(within, done / len(views), (done + 1) / len(views)) for done in range(len(views))]
        if not (request.shares and len(files) > 1):
            return [view.run(options, part) for view, part in zip(views, parts, strict=True)]
        model, errors, _ = fit_together(files, request.with_classes(options=options, legend=Legend()), parts[0])
        if unlike := [view.path for view in views if view.path in errors]:
            raise SafError(f"{unlike[0]}: {errors[unlike[0]]}, or give -c in place of --names")
        assert model
        return [view.label(view.scene.suited(model)) for view in views]

    options = request.options
    if request.classes.counts:  # an image may lack a class
        options = replace(options, c=max(view.learn(plain(options), None, counts=True).options.c for view in views))
    return suggest(run, options, request.classes.legend.names, progress)


def _show(views: Sequence[View], readings: Sequence[Reading], flags: list[list[str]]) -> tuple[np.ndarray, Summary]:
    """The sheet and the summary."""
    original, panels, lines = Panel("Input", ["The yellow square is enlarged"]), [], list[Summary]()
    for rank, (reading, words) in enumerate(zip(readings, flags, strict=True), 1):
        panels.append(Panel(f"{rank}. {reading.title}", [shlex.join(words)]))
        lines.append({"title": reading.title, "flags": words, "results": []})
    summary: Summary = {"suggestions": lines, "shown": [], "notes": [], "warnings": []}
    for index, view in enumerate(views):
        results = [reading.result(index) for reading in readings]
        box = most_disputed([labels[view.plane] for _, labels in results])
        place = ", first frame" if len(view.scene.frames) > 1 else ""
        place += "" if view.depth is None else f", slice {view.depth}"
        original.parts.extend([with_close_up(view.image, box, view.valid, None), view.path.name + place])
        for (model, labels), line, panel in zip(results, lines, panels, strict=True):
            sizes = np.bincount(labels.ravel(), minlength=len(model.prototypes) + 1)[1:]
            key = Key.of(model.legend, sizes)
            panel.parts.append(with_close_up(view.image, box, labels[view.plane], key))
            line["results"].append({"input": str(view.path), "sizes": sizes.tolist(), "shares": key.shares.tolist()})
        summary["shown"].append({"input": str(view.path), **view.summary()})
        for kind, texts in view.scene.remarks().items():
            summary[kind] += [f"{view.path.name}: {text}" for text in texts] if len(views) > 1 else texts
    return contact_sheet(original, panels, min(len(panels), _COLUMNS)), summary
