"""Segment one image for every combination of some options, and write the contact sheet."""

import itertools
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import least_settled
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Outcome, find_input
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import plan_names
from saf_cli.jobs.results.staging import staging
from saf_cli.jobs.scene import open_scene
from saf_cli.jobs.views import View, first_frame
from saf_cli.messages import counted, note
from saf_cli.models.prototypes import as_type
from saf_cli.options import Options
from saf_cli.render.contact_sheet import Panel, contact_sheet, palette_strips, thumbnail
from saf_cli.render.overlay import tinted
from saf_cli.render.text import Key


def run_sweep(path: Path, grid: dict[str, list[Any]], request: Request, progress: Progress) -> Outcome:
    """`grid` lists the values of space, c, neigh and s. `request.options` are those that need the most memory."""
    began = time.perf_counter()
    try:
        item, reading = find_input(path, request.reading)
        path = item.path
        # The tag keeps the sheet from replacing the results of `saf segment`.
        tag = f"-frame{reading.frame}.sweep" if reading.frame else ".sweep"
        with open_scene(path, reading) as scene, using_threads(request.threads):
            if len(scene.frames) > 1:
                note(f"{path}: sweeping the first of {len(scene.frames)} frames; pick another with --frame")
            view = View(path, first_frame(scene), request)
            (target,) = plan_names([item], request.outputs.folder, reading.layers, tag)
            with staging(target) as stage:
                sheet, summary = _compare(view, grid, request.options, progress)
                write_png(stage.path("sheet", "png"), sheet)
                summary = view.summary() | summary | view.scene.remarks()
                return stage.publish(summary | {"seconds": round(time.perf_counter() - began, 3)})
    except (SafError, OSError, MemoryError) as error:
        return Outcome.failure(path, error)


def _compare(
    view: View, grid: dict[str, list[Any]], given: Options, progress: Progress
) -> tuple[np.ndarray, dict[str, Any]]:
    """The sheet, and the part of the summary that describes the runs."""
    varied = [name for name in reversed(grid) if len(grid[name]) > 1]
    settings = [replace(given, **dict(zip(grid, one, strict=True))) for one in itertools.product(*grid.values())]
    captions, pictures, palettes, runs = [], [], [], list[dict[str, Any]]()
    for done, asked in enumerate(settings):
        model, prediction = view.run(asked, part_of(progress, done / len(settings), (done + 1) / len(settings)))
        options, labels = model.options, prediction.labels[view.plane]
        colours = view.display(as_type(model.prototypes, view.scene.source.dtype))
        run = {name: getattr(options, name) for name in reversed(grid)}
        named = (run[name] if name == "space" else f"{name} = {run[name]:g}" for name in varied or ("s", "neigh"))
        caption = f"{', '.join(named)}: {counted(len(colours), 'label')}"
        captions.append(f"{caption} (unsettled)" if model.stop == "max_steps" else caption)
        shown = colours[labels.clip(min=1) - 1]
        if model.plan.extractors:  # such classes may all have one mean colour, so they are tinted instead
            key = Key.of(model.legend, np.ones(len(colours)))
            colours, shown = key.colours, np.asarray(tinted(view.image, labels, key))[..., :3]
        pictures.append(thumbnail(shown, view.valid))
        palettes.append(colours)
        run |= {"clusters": len(colours), "sizes": np.bincount(prediction.labels.ravel())[1:].tolist()}
        run |= {"prototypes": model.prototypes.tolist(), "steps": model.steps, "stop": model.stop}
        runs.append(run | {"fit": prediction.residuals.fit, "choice": model.choice, "method": model.plan.method.name})
    title = f"preset {options.preset}" if "c" in varied else f"c = {options.c}, preset {options.preset}"
    title += "" if view.depth is None else f", slice {view.depth}"
    strips = palette_strips(palettes, [one.c for one in settings], pictures[0].width)
    panels = [Panel(text, [picture, strip]) for text, picture, strip in zip(captions, pictures, strips, strict=True)]
    columns = 1 if varied in ([], ["neigh"]) else len(grid[varied[0]])
    sheet = contact_sheet(Panel("Input", [thumbnail(view.image, view.valid), title]), panels, columns)
    listed = {name: values if name in ("s", "neigh", *varied) else values[0] for name, values in grid.items()}
    stop = least_settled(run["stop"] for run in runs)
    return sheet, {"options": asdict(options) | listed, "runs": runs, "stop": stop}
