"""`saf sweep` and `saf suggest`: label an input under several settings, and write the results side by side."""

import itertools
import math
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.clustering.kmeans import distances_among, farthest_first
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.flow.driver import least_settled
from saf_cli.io.images.axes import box_shape, describe_shape
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Input, Outcome, attempt, find_input, find_inputs
from saf_cli.jobs.learning import fit_scene, fit_together
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.pictures import scene_display
from saf_cli.jobs.results.staging import plan_names, staging
from saf_cli.jobs.scene import Scene, without_bands
from saf_cli.jobs.tiling.context import exclude_overlays, read_overview
from saf_cli.jobs.tiling.prediction import examine_scene, furnished
from saf_cli.jobs.tiling.tiles import Tile
from saf_cli.legend import Legend
from saf_cli.messages import Remarks, counted, note
from saf_cli.models.contract import Model
from saf_cli.models.pixels.fitting import CachedFit, Fit
from saf_cli.models.pixels.suggestions import Proposal, as_flags, hungriest, plain, suggest
from saf_cli.models.prototypes import as_type
from saf_cli.options import Options
from saf_cli.picture import NOTHING_VALID, Box, require_valid
from saf_cli.render.colours import display_steps
from saf_cli.render.contact_sheet import Panel, contact_sheet, most_disputed, palette_strips, thumbnail, with_close_up
from saf_cli.render.overlay import tinted
from saf_cli.render.text import Key

_MOST_CENTRE_PIXELS = 2**21
_MOST_SHOWN, _MOST_SURVEYED, _COLUMNS = 3, 24, 3

Sheet = tuple[np.ndarray, dict[str, Any]]  # the picture and its summary


class View:
    """The first frame, or its centre if it is large: scaling it down would change what neigh means.

    The classes are learned from all of the scene, as `saf segment` learns them. `request.options` are those that need
    the most memory. Of a volume, `image` is the middle one of the slices that are not wholly excluded.
    """

    def __init__(self, path: Path, scene: Scene, request: Request) -> None:
        self.path, self.scene, self._request = path, scene, request.with_classes(layout=scene.layout)
        exclude_overlays(scene, request.options)
        shape, budget = scene.frames[0].shape, request.budget(scene)
        room = scene.pixels if budget.whole else min(budget.work // request.cost(scene).bytes, _MOST_CENTRE_PIXELS)
        self._cropped = room < math.prod(shape)
        self._context, self._box = _centre(shape, room), _centre(shape, room // 2 if self._cropped else room)
        picture, self.display = scene.read(0, self._box), scene_display(scene)
        if self._cropped:
            note(f"{path}: showing its central {describe_shape(box_shape(self._box))}")
        if not picture.mask.any():
            remedy = "its centre, which is all that is shown, is excluded; raise --max-memory or crop the image"
            raise SafError(remedy if self._cropped else NOTHING_VALID)
        slices = np.flatnonzero(picture.mask.any(axis=(-2, -1)))
        self.depth = int(slices[len(slices) // 2]) if scene.ndim == 3 else None
        self.plane = slice(None) if self.depth is None else self.depth
        self.image, self.valid = self.display(picture.values[self.plane]), picture.mask[self.plane]
        self._refit = CachedFit(picture) if len(scene.frames) == 1 and budget.whole else None

    def summary(self) -> dict[str, Any]:
        crop = [[part.start, part.stop] for part in self._box] if self._cropped else None
        return {"shape": list(self.scene.frames[0].shape), "crop": crop, "slice": self.depth}

    def run(self, options: Options, progress: Progress | None) -> Fit:
        source, options = self.scene.source, self.scene.layout.resolve(options)
        if self._refit:
            return self._refit(without_bands(options, source.dead_bands, source.channels), progress)
        return self.label(self.learn(options, progress))

    def learn(self, options: Options, progress: Progress | None, counts: bool = False) -> Model:
        request = self._request.with_classes(options=self.scene.layout.resolve(options), counts=counts)
        scene = replace(self.scene, probes={})  # they depend on the options
        return fit_scene(scene, request, request.budget(scene), part_of(progress, 0, 1))[0]

    def label(self, model: Model) -> Fit:
        scene = replace(_first_frame(self.scene), probes={})
        (transfer,) = examine_scene(scene, model)
        tile = furnished(Tile(0, self._box, self._context), scene, model, transfer)
        return model, tile.predict(model, tile.read(scene))


def _first_frame(scene: Scene) -> Scene:
    return replace(scene, source=replace(scene.source, frames=scene.frames[:1]), masks=scene.masks[:1])


def _centre(shape: tuple[int, ...], pixels: int) -> Box:
    """The central box of at most that many pixels that is as near to a square or cube as the shape allows."""
    sides = list(shape)
    if math.prod(shape) > pixels:
        for done, axis in enumerate(np.argsort(shape).tolist()):
            sides[axis] = min(shape[axis], max(int(pixels ** (1 / (len(shape) - done))), 1))
            pixels //= sides[axis]
    return tuple(slice((full - side) // 2, (full + side) // 2) for full, side in zip(shape, sides, strict=True))


def _publish_sheet(
    item: Input, kind: str, request: Request, read: Sequence[Path], draw: Callable[[], Sheet], began: float
) -> Outcome:
    """The `kind` in its name keeps the sheet from replacing the results of `saf segment`."""
    tag = f"-frame{request.reading.frame}.{kind}" if request.reading.frame else f".{kind}"
    with staging(*plan_names([item], request.outputs.folder, (*read, *request.reading.layers), tag)) as stage:
        sheet, summary = draw()
        write_png(stage.path("sheet", "png"), sheet)
        return stage.publish(summary, began)


def run_sweep(path: Path, grid: dict[str, list[Any]], request: Request, progress: Progress) -> Outcome:
    """`grid` lists the values of space, c, neigh and s. `request.options` are those that need the most memory."""
    began = time.perf_counter()
    try:
        item, reading = find_input(path, request.reading)
        path, request = item.path, replace(request, reading=reading)
        with request.open(path) as scene, using_threads(request.threads):
            if len(scene.frames) > 1:
                note(f"{path}: sweeping the first of {len(scene.frames)} frames; pick another with --frame")
            draw = partial(_compare, View(path, _first_frame(scene), request), grid, request.options, progress)
            return _publish_sheet(item, "sweep", request, (), draw, began)
    except (SafError, OSError, MemoryError) as error:
        return Outcome.failure(path, error)


def _compare(view: View, grid: dict[str, list[Any]], given: Options, progress: Progress) -> Sheet:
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
    summary = {"options": asdict(options) | listed, "runs": runs, "stop": stop}
    return sheet, view.summary() | summary | view.scene.all_remarks().summary()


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
        draw = partial(_suggest, views, files, request, common, progress)
        outcome = attempt(item.path, _publish_sheet, item, "suggest", request, files, draw, began)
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


def _suggest(
    views: Sequence[View], files: Sequence[Path], request: Request, common: list[str], progress: Progress
) -> Sheet:
    def run(options: Options, within: Progress | None) -> list[Fit]:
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
    readings = suggest(run, options, request.classes.legend.names, progress)
    # The names that are made up for a merge must not bring in shared classes.
    apart = ["--separately"] if len(files) > 1 and not request.shares else []
    flags = [as_flags(one.settings) + (apart if "names" in one.settings else []) + common for one in readings]
    return _show(views, readings, flags)


def _show(views: Sequence[View], readings: Sequence[Proposal], flags: list[list[str]]) -> Sheet:
    original, panels, lines = Panel("Input", ["The yellow square is enlarged"]), [], list[dict[str, Any]]()
    for rank, (reading, words) in enumerate(zip(readings, flags, strict=True), 1):
        panels.append(Panel(f"{rank}. {reading.title}", [shlex.join(words)]))
        lines.append({"title": reading.title, "flags": words, "results": []})
    shown, remarks = [], Remarks()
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
        shown.append({"input": str(view.path), **view.summary()})
        remarks.add(view.scene.all_remarks(), view.path.name if len(views) > 1 else "")
    sheet = contact_sheet(original, panels, min(len(panels), _COLUMNS))
    return sheet, {"suggestions": lines, "shown": shown, **remarks.summary()}
