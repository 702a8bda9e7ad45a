"""Fit a model to one input or to several: whole where the memory allows, and otherwise to a sample."""

import itertools
import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.io.images.source import Frame
from saf_cli.jobs.common_layout import Header, agree, as_read, in_common, probed_in_common
from saf_cli.jobs.guided.learning import add_nearness, guided_sample, held_out_accuracy
from saf_cli.jobs.palette import palette_for
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene, without_bands
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.overlays import exclude_overlays
from saf_cli.jobs.tiling.passes import ClusterError
from saf_cli.jobs.tiling.sample import LEAST_CROP_PIXELS, SAMPLE_PIXELS, crop_pixels, take_sample, whole_frames
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.fit import fit_model
from saf_cli.models.pixels.plan import Plan
from saf_cli.picture import Picture, count_valid, require_valid

_MOST_PROBED = 128  # inputs whose exposures are compared; their probes are all held at once
_GUIDED_OTHERS = 8  # inputs without strokes that take part in learning


class Shared(NamedTuple):
    """The model, unless all inputs failed; why some did; and how well the others predict each one's strokes."""

    model: Model | None
    failures: dict[Path, Exception]
    held_out: dict[Path, float | None]


def fit_scene(scene: Scene, request: Request, budget: Budget, progress: Progress) -> tuple[Model, list[Prediction]]:
    """The model, and a prediction for each frame if fitting has found them."""
    if not request.palette:
        options = without_bands(request.options, scene.source.dead_bands, scene.source.channels)
        request = replace(request, options=options)
    if request.save_model or len(scene.frames) > 1:
        scene = probed_in_common(scene, request)
    if scene.strokes:
        add_nearness(scene)
    if budget.whole:
        return _fit(whole_frames(scene, request.plan), scene.frames[0], request, progress)
    room = budget.work // request.cost(scene).bytes
    pixels = min(SAMPLE_PIXELS, room)
    crops = _take(scene, request.plan, pixels, room, crop_pixels(pixels, request.plan, scene.ndim))
    return _fit_inputs([crops], scene.frames[0], request, progress, sampled=True), []


def fit_together(
    paths: Sequence[Path], request: Request, progress: Progress, remarks: dict[str, list[str]] | None = None
) -> Shared:
    """One model from all inputs that are of the first one's kind.

    `remarks` gains the inputs' notes and warnings.
    """
    failures: dict[Path, Exception] = {}
    sizes, first, room, request = _measure(paths, request, failures)
    if first is None:
        return Shared(None, failures, {})
    total = sum(sizes.values())
    pixels = total if len(sizes) == 1 and total <= room else min(total, room, SAMPLE_PIXELS)
    crop = crop_pixels(pixels, request.plan, len(first.shape))
    inputs: dict[Path, list[Picture]] = {}
    most = _MOST_PROBED if request.plan.needs_reference else len(sizes)
    shares = _guided_shares(sizes, pixels, request.strokes) if request.strokes else _shares(sizes, pixels, most)
    for phase, (path, share) in enumerate(shares.items()):
        try:
            with request.open(path) as scene:
                exclude_overlays(scene, as_read(scene, request).options)
                # Small shares are cut finer, so that each input is seen in several places.
                size = min(crop, max(share // 4, LEAST_CROP_PIXELS))
                taken = _take(probed_in_common(scene, request), as_read(scene, request).plan, share, room, size, phase)
                taken = in_common(taken, scene, request)
                if remarks is not None:
                    for kind, texts in scene.remarks().items():
                        remarks[kind] += [f"{path}: {text}" for text in texts]
            require_valid(taken)
            inputs[path] = taken
        except ClusterError:
            raise
        except SafError as error:
            failures[path] = error
    if lost := [path for path in request.strokes if path in failures]:
        raise SafError(f"{lost[0]} has strokes, but {failures[lost[0]]}")
    if not inputs:
        return Shared(None, failures, {})
    checked = 0.25 if len(request.strokes) > 1 else 1.0
    model = _fit_inputs([*inputs.values()], first, request, part_of(progress, 0, checked), sampled=pixels < total)
    if checked == 1:
        return Shared(model, failures, {})
    return Shared(
        model, failures, held_out_accuracy(inputs, request.plan, request.legend, part_of(progress, checked, 1))
    )


def _take(scene: Scene, plan: Plan, pixels: int, room: int, crop: int, phase: int = 0) -> list[Picture]:
    """The frames, or crops of about this many pixels in all. The memory has `room` for so many at once."""
    if scene.strokes:
        return guided_sample(scene, plan, pixels, room)
    return whole_frames(scene, plan) if pixels >= scene.pixels else take_sample(scene, plan, pixels, crop, phase)


def _measure(
    paths: Sequence[Path], request: Request, failures: dict[Path, Exception]
) -> tuple[dict[Path, int], Frame | None, int, Request]:
    """From the headers: the pixels of each usable input, the first frame, how many pixels the memory holds, and the
    request with their common layout."""
    headers, sizes, rooms = dict[Path, Header](), dict[Path, int](), dict[Path, int]()
    for path in sorted(paths, key=lambda path: path not in request.strokes):  # those with strokes say what kind counts
        try:
            with request.open(path) as scene:
                rooms[path] = replace(request, regions=False).budget(scene).work // request.cost(scene).bytes
                headers[path], sizes[path] = Header.of(scene, request), scene.pixels
        except SafError as error:
            failures[path] = error
    request, first = agree(headers, request, failures) if headers else (request, None)
    for path, header in headers.items():
        if path in failures or (
            request.layout and not request.layout.learns_from(header.layout, bool(request.strokes))
        ):
            del sizes[path]
    return sizes, first if sizes else None, min((rooms[path] for path in sizes), default=0), request


def _shares(sizes: dict[Path, int], pixels: int, most: int) -> dict[Path, int]:
    """The pixels to take from each of at `most` inputs: equally many, unless it has fewer."""
    if pixels >= sum(sizes.values()):
        return sizes
    paths = list(sizes)
    paths = [paths[index] for index in spread_indices(len(paths), min(most, pixels // LEAST_CROP_PIXELS))]
    shares = dict.fromkeys(paths, 0)
    for done, path in enumerate(sorted(paths, key=sizes.__getitem__)):
        shares[path] = min(sizes[path], pixels // (len(paths) - done))
        pixels -= shares[path]
    return shares


def _guided_shares(sizes: dict[Path, int], pixels: int, drawn: Collection[Path]) -> dict[Path, int]:
    """Most for the inputs with strokes, and the rest for a few of the others."""
    others = [path for path in sizes if path not in drawn]
    shares = {path: pixels // len(drawn) for path in sizes if path in drawn}
    seen = [others[index] for index in spread_indices(len(others), _GUIDED_OTHERS)]
    return shares | {path: pixels // (2 * len(seen)) for path in seen}


def _fit_inputs(
    inputs: list[list[Picture]], frame: Frame, request: Request, progress: Progress, *, sampled: bool
) -> Model:
    """`inputs` has the frames or the crops of each input."""
    pictures = list(itertools.chain(*inputs))
    if sampled and (pixels := count_valid(pictures)):
        logging.getLogger("saf_cli").info("Learning from a sample of %s pixels.", f"{pixels:,}")
    model, predictions = _fit(pictures, frame, request, progress)
    if predictions:  # the baseline is that of a typical input, not of a typical crop
        residuals = (prediction.residuals for prediction in predictions)
        totals = [sum(itertools.islice(residuals, len(parts)), Residuals()) for parts in inputs]
        model = replace(model, baseline=Baseline.of(totals))
    return replace(model, sample=pixels) if sampled else model


def _fit(pictures: list[Picture], frame: Frame, request: Request, progress: Progress) -> tuple[Model, list[Prediction]]:
    require_valid(pictures)
    palette = palette_for(request.palette, frame, pictures) if request.palette else None
    return fit_model(pictures, request.plan, palette, progress, request.legend, request.layout, counts=request.counts)
