"""Arrays as the inputs of a run. They take the command's way through jobs/run.py, but with no limit on memory."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_numbers, as_palette
from saf_cli.errors import SafError, UnlikeError
from saf_cli.files.guard import naming
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.images.axes import whole_box
from saf_cli.io.palette import Palette
from saf_cli.jobs.learning import fit_together
from saf_cli.jobs.request import Classes, Request
from saf_cli.jobs.run import plan_run, segment
from saf_cli.jobs.scene import ReadOptions, Scene
from saf_cli.jobs.strokes import with_marks
from saf_cli.jobs.tiling.context import exclude_overlays
from saf_cli.jobs.tiling.prediction import Result
from saf_cli.limits import require_memory
from saf_cli.messages import doubt_message, note, warn
from saf_cli.models.contract import Model
from saf_cli.models.pixels.extractors.cues import caching_cues
from saf_cli.picture import Picture, count_valid
from saf_cli.scribbles.marks import Drawing, Marks, as_rgba, find_marks


def request_for(pictures: Sequence[Picture], classes: Classes) -> Request:
    """Each picture gets a made-up path. These sort as the pictures do."""
    arrays = {Path(f"image {number:06}"): picture for number, picture in enumerate(pictures, 1)}
    return Request(classes, ReadOptions(arrays=arrays))


def request_to_learn(
    pictures: Sequence[Picture],
    given: Mapping[str, Any],
    palette: ArrayLike | None = None,
    scribbles: Sequence[ArrayLike | None] | None = None,
    names: Sequence[str] | None = None,
    merge_names: bool = False,
) -> Request:
    """`scribbles` has an entry for each picture."""
    colours = None if palette is None else Palette(as_palette(palette, pictures), display=False)
    request = request_for(pictures, Classes.to_learn(given, names, merge_names, colours, scribbles is not None))
    if scribbles is None:
        return request
    if len(scribbles) != len(pictures):
        raise SafError(f"scribbles must have an entry for each of the {len(pictures)} image(s), not {len(scribbles)}")
    marks = {}
    for path, drawing in zip(request.reading.arrays, scribbles, strict=True):
        if drawing is not None:
            with request.open(path) as scene:
                exclude_overlays(scene, request.options)
                with naming("scribbles"):
                    marks[path] = [_marks(scene.read(0), drawing)]
    return with_marks(request, marks, "scribbles")


def segment_array(request: Request, progress: Progress | None) -> tuple[Scene, Result]:
    """For a request with one array. It warns of any doubt."""
    (path,) = request.reading.arrays
    with request.open(path) as scene:
        run = plan_run(scene, request)
        if run.budget.whole:
            _require_room(run.request)
        with caching_cues() if run.budget.whole else contextlib.nullcontext():
            result = segment(run, part_of(progress, 0, 1))
        for text in scene.all_remarks().notes:
            note(f"An image: {text}.")
    if doubt := scene.remarks.in_doubt:
        warn(doubt_message(doubt))
    return scene, result


def fit_arrays(request: Request, progress: Progress | None) -> Model:
    """An image without valid pixels is passed over, unless all are."""
    _require_room(request)
    model, failures, _ = fit_together(list(request.reading.arrays), request, part_of(progress, 0, 1))
    for error in failures.values():
        if model is None or isinstance(error, UnlikeError):
            raise error
    assert model
    if model.doubt:
        warn(doubt_message(model.doubt))
    return model


def _require_room(request: Request) -> None:
    arrays = request.reading.arrays
    pixels = count_valid(list(arrays.values()))
    with request.open(next(iter(arrays))) as scene:
        needed = pixels * request.cost(scene).bytes
    remedy = "use the `saf` command, which works in tiles"
    require_memory(needed, f"{pixels:,} pixels", remedy)


def _marks(picture: Picture, scribbles: ArrayLike) -> Marks:
    array = as_numbers(scribbles, "it")
    array = array[..., None] if array.shape == picture.shape else array
    if array.shape[:-1] != picture.shape or array.shape[-1] > 4:
        raise SafError(f"it must have the image's spatial shape {picture.shape}, not {np.shape(scribbles)}")
    white = 65535 if array.dtype == np.uint16 else 1 if array.dtype.kind == "f" and np.nanmax(array) <= 1 else 255
    boxes = [whole_box(picture.shape)]
    drawn = Picture(array, np.isfinite(array).all(axis=-1) if array.dtype.kind == "f" else None)
    return find_marks(Drawing(picture.shape, boxes, drawn.crop, lambda box: as_rgba(array[box], white), picture.crop))
