"""Segment one image for every combination of some options, and write the contact sheet."""

import itertools
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import least_settled
from saf_cli.io.images.axes import box_shape, describe_shape
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import find_input
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.names import plan_names
from saf_cli.jobs.results.preview import scene_display
from saf_cli.jobs.results.staging import staging
from saf_cli.jobs.scene import Scene, open_scene, without_bands
from saf_cli.jobs.tiling.overlays import exclude_overlays
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.pixels.default import decide
from saf_cli.models.pixels.fitting import fit_extractors, fit_segmenter
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.prototypes import as_type
from saf_cli.options import Options
from saf_cli.picture import NOTHING_VALID, Box, Picture
from saf_cli.render.colours import Display
from saf_cli.render.contact_sheet import Panel, contact_sheet, thumbnail
from saf_cli.render.key import Key
from saf_cli.render.overlay import tinted


def run_sweep(path: Path, grid: dict[str, list[Any]], request: Request, progress: Progress) -> Outcome:
    """`grid` lists the values of space, c, neigh and s. `request.options` are those that need the most memory."""
    began = time.perf_counter()
    try:
        item, reading = find_input(path, request.reading)
        path = item.path
        # The tag keeps the sheet from replacing the results of `saf segment`.
        tag = f"-frame{reading.frame}.sweep" if reading.frame else ".sweep"
        with open_scene(path, reading) as scene:
            options = scene.resolve_channels(request.options)
            request = replace(request, options=without_bands(options, scene.source.dead_bands, scene.source.channels))
            (picture, box), display = _read(path, scene, request), scene_display(scene)
            remarks = scene.remarks()
        (target,) = plan_names([item], request.folder, reading.layers, tag)
        with staging(target) as stage, using_threads(request.threads):
            sheet, summary = _compare(picture, display, grid, request, progress)
            write_png(stage.path("sheet", "png"), sheet)
            shape = scene.frames[0].shape
            crop = None if picture.shape == shape else [[part.start, part.stop] for part in box]
            summary = {"shape": list(shape), "crop": crop, **summary, **remarks}
            return stage.publish(summary | {"seconds": round(time.perf_counter() - began, 3)})
    except (SafError, OSError, MemoryError) as error:
        return Outcome.failure(path, error)


def _read(path: Path, scene: Scene, request: Request) -> tuple[Picture, Box]:
    """The first frame, or as much of its centre as fits in memory: scaling it down would change what neigh means."""
    say = logging.getLogger("saf_cli").info
    if len(scene.frames) > 1:
        say("%s: sweeping the first of %d frames; pick another with --frame", path, len(scene.frames))
        scene = replace(scene, source=replace(scene.source, frames=scene.frames[:1]), masks=scene.masks[:1])
    exclude_overlays(scene, request.options)
    budget = request.budget(scene)
    room = scene.pixels if budget.whole else budget.work // request.cost(scene).bytes
    box = _centre(scene.frames[0].shape, room)
    picture = scene.read(0, box)
    if not budget.whole:
        say("%s: sweeping its central %s; raise --max-memory for more", path, describe_shape(box_shape(box)))
    if not picture.mask.any():
        cropped = "its centre, which is all that fits in memory, is excluded; raise --max-memory or crop the image"
        raise SafError(NOTHING_VALID if budget.whole else cropped)
    return picture, box


def _centre(shape: tuple[int, ...], pixels: int) -> Box:
    """The central box of at most that many pixels that is as near to a square or cube as the shape allows."""
    sides = list(shape)
    if math.prod(shape) > pixels:
        for done, axis in enumerate(np.argsort(shape).tolist()):
            sides[axis] = min(shape[axis], max(int(pixels ** (1 / (len(shape) - done))), 1))
            pixels //= sides[axis]
    return tuple(slice((full - side) // 2, (full + side) // 2) for full, side in zip(shape, sides, strict=True))


def _runs(
    picture: Picture, grid: dict[str, list[Any]], options: Options, progress: Progress
) -> Iterator[tuple[Model, list[Prediction]]]:
    """The result of each combination. Those that differ only in s or the window share their features."""
    count, done = math.prod(map(len, grid.values())), 0
    for space, c in itertools.product(grid["space"], grid["c"]):
        decision = decide([picture], plan_for(replace(options, space=space, c=c)))
        extracted, given = fit_extractors([picture], decision), decision.plan.options
        for neigh, s in itertools.product(grid["neigh"], grid["s"]):
            within, done = part_of(progress, done / count, (done + 1) / count), done + 1
            yield fit_segmenter(extracted, plan_for(replace(given, s=s, neigh=neigh)), None, within)


def _compare(
    picture: Picture, display: Display, grid: dict[str, list[Any]], request: Request, progress: Progress
) -> tuple[np.ndarray, dict[str, Any]]:
    """The sheet, and the part of the summary that describes the runs."""
    dtype, depth = picture.values.dtype, _middle_slice(picture)
    plane = slice(None) if depth is None else depth
    valid, varied = picture.mask[plane], [name for name in reversed(grid) if len(grid[name]) > 1]
    panels, runs = [], list[dict[str, Any]]()
    for model, (prediction,) in _runs(picture, grid, request.options, progress):
        options = model.options
        labels, colours = prediction.labels, display(as_type(model.prototypes, dtype))
        run = {name: getattr(options, name) for name in reversed(grid)}
        named = (run[name] if name == "space" else f"{name} = {run[name]:g}" for name in varied or ("s", "neigh"))
        caption = f"{', '.join(named)}: {len(colours)} label{'s' * (len(colours) != 1)}"
        caption += " (unsettled)" * (model.stop == "max_steps")
        shown = colours[labels[plane].clip(min=1) - 1]
        if model.plan.extractors:  # such classes may all have one mean colour, so they are tinted instead
            key = Key.of(model.legend, np.ones(len(colours)))
            colours = key.colours
            shown = np.asarray(tinted(display(picture.values[plane]), labels[plane], key))[..., :3]
        panels.append(Panel(caption, thumbnail(shown, valid), colours, options.c))
        run |= {"clusters": len(colours), "sizes": np.bincount(labels.ravel())[1:].tolist()}
        run |= {"prototypes": model.prototypes.tolist(), "steps": model.steps, "stop": model.stop}
        runs.append(run | {"fit": prediction.residuals.fit, "choice": model.choice, "method": model.plan.method.name})
    title = f"c = {options.c}, " * ("c" not in varied) + f"preset {options.preset}"
    title += "" if depth is None else f", slice {depth}"
    columns = 1 if varied in ([], ["neigh"]) else len(grid[varied[0]])
    sheet = contact_sheet(title, thumbnail(display(picture.values[plane]), valid), panels, columns)
    listed = {name: values if name in ("s", "neigh", *varied) else values[0] for name, values in grid.items()}
    stop = least_settled(run["stop"] for run in runs)
    return sheet, {"options": asdict(options) | listed, "slice": depth, "runs": runs, "stop": stop}


def _middle_slice(picture: Picture) -> int | None:
    """Of a volume's slices that are not wholly excluded, the middle one."""
    if len(picture.shape) == 2:
        return None
    slices = np.flatnonzero(picture.mask.any(axis=(1, 2)))
    return int(slices[len(slices) // 2])
