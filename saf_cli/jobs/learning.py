"""Fit a model to one input or to several: whole where the memory allows, and otherwise to a sample."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from saf_cli.errors import SafError, UnlikeError
from saf_cli.features.layouts import ChannelLayout, channel_indices, conversion, shared_layout
from saf_cli.features.sampling import spread_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.io.images.source import Frame
from saf_cli.jobs.request import Classes, Outputs, Request
from saf_cli.jobs.scene import Scene, without_bands
from saf_cli.jobs.tiling.budget import Budget
from saf_cli.jobs.tiling.context import exclude_overlays
from saf_cli.jobs.tiling.passes import ClusterError
from saf_cli.jobs.tiling.sample import (
    LEAST_CROP_PIXELS,
    SAMPLE_PIXELS,
    crop_pixels,
    frame_probe,
    guided_sample,
    take_sample,
    whole_frames,
)
from saf_cli.memo import digest
from saf_cli.messages import Remarks, note
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.fit import fit_model
from saf_cli.models.pixels.plan import Plan
from saf_cli.picture import Picture, count_valid, require_valid

if TYPE_CHECKING:
    from saf_cli.io.palette import Palette

_MOST_PROBED = 128  # inputs whose exposures are compared; their probes are all held at once
_SAMPLED_PART = 8  # of an image, from which plain values are learned
_WHITES = (1, 255, 65535)
_OVERSHOOT = 2  # filtered and high-range images pass their nominal white


class Shared(NamedTuple):
    """The model, unless all inputs failed; why some did; and how well the others predict each one's strokes."""

    model: Model | None
    failures: dict[Path, Exception]
    held_out: dict[Path, float | None]


def fit_scene(scene: Scene, request: Request, budget: Budget, progress: Progress) -> tuple[Model, list[Prediction]]:
    """The model, and a prediction for each frame if fitting has found them."""
    if not request.classes.palette:
        options = without_bands(request.options, scene.source.dead_bands, scene.source.channels)
        request = request.with_classes(options=options)
    if request.classes.save_model or request.reading.arrays or len(scene.frames) > 1:  # the model may be used again
        scene = probed_in_common(scene, request)
    if budget.whole:
        return _fit(whole_frames(scene, request.plan, alone=True), scene.frames[0], request, progress)
    plan, room = request.plan, budget.work // request.cost(scene).bytes
    crop = crop_pixels(pixels := min(SAMPLE_PIXELS, room), plan, scene.ndim)
    needs_wide_crops = plan.extractors or (plan.finds_classes and scene.ndim == 2)
    if plan.method.samples_large and not needs_wide_crops:
        pixels = min(pixels, max(scene.pixels // _SAMPLED_PART, SAMPLE_PIXELS // 2))
    reproduces = plan.method.samples_large and not (plan.needs_reference or plan.needs_light or plan.extractors)
    if reproduces and room >= SAMPLE_PIXELS:
        pixels, crop = pixels // 2, crop // 2  # a palette needs many places, but few pixels of each
    crops = _take(scene, plan, pixels, room, crop)
    crops = [_stacked(crops)] if reproduces and len({one.shape for one in crops}) == 1 else crops
    return _fit_inputs([crops], scene.frames[0], request, progress, sampled=True), []


def fit_together(paths: Sequence[Path], request: Request, progress: Progress, remarks: Remarks | None = None) -> Shared:
    """One model from all inputs that are of the first one's kind. `remarks` gains theirs."""
    failures: dict[Path, Exception] = {}
    sizes, first, room, request = _measure(paths, request, failures)
    if first is None:
        return Shared(None, failures, {})
    # By name, so that the order in which they were given has no say.
    sizes = {path: sizes[path] for path in request.classes.strokes or sorted(sizes) if path in sizes}
    total = sum(sizes.values())
    whole = request.reading.arrays or (len(sizes) == 1 and total <= room)
    pixels = total if whole else min(total, room, SAMPLE_PIXELS)
    crop = crop_pixels(pixels, request.plan, len(first.shape))
    inputs: dict[Path, list[Picture]] = {}
    if request.classes.strokes and pixels < total:
        shares = dict.fromkeys(sizes, pixels // len(sizes))
    else:
        shares = _shares(sizes, pixels, _MOST_PROBED if request.plan.needs_reference else len(sizes))
    for phase, (path, share) in enumerate(shares.items()):
        try:
            with request.open(path) as scene:
                exclude_overlays(scene, as_read(scene, request).options)
                # Small shares are cut finer, so that each input is seen in several places.
                size = min(crop, max(share // 4, LEAST_CROP_PIXELS))
                taken = _take(probed_in_common(scene, request), as_read(scene, request).plan, share, room, size, phase)
                taken = in_common(taken, scene, request)
                if remarks is not None:
                    remarks.add(scene.all_remarks(), str(path))
            require_valid(taken)
            inputs[path] = taken
        except ClusterError:
            raise
        except SafError as error:
            failures[path] = error
    if lost := [path for path in request.classes.strokes if path in failures]:
        raise SafError(f"{lost[0]} has strokes, but {failures[lost[0]]}")
    if not inputs:
        return Shared(None, failures, {})
    model = _fit_inputs([*inputs.values()], first, request, progress, sampled=pixels < total)
    return Shared(
        model, failures, {path: model.held_out_accuracy(at) for at, path in enumerate(request.classes.strokes)}
    )


def _take(scene: Scene, plan: Plan, pixels: int, room: int, crop: int, phase: int | None = None) -> list[Picture]:
    """The frames, or crops of about this many pixels in all. The memory has `room` for so many at once.

    Among several inputs, each has a `phase`, and so has its crops in other places.
    """
    if scene.strokes:
        return guided_sample(scene, plan, pixels, room)
    if pixels >= scene.pixels:
        return whole_frames(scene, plan)
    if phase is not None and plan.needs_reference and (probe := frame_probe(scene, 0, plan.options, plan.needs_light)):
        phase = digest(probe.stats)[0]  # an input keeps its crops under any name
    return take_sample(scene, plan, pixels, crop, phase or 0)


def _stacked(crops: Sequence[Picture]) -> Picture:
    """One picture with an excluded line after each crop, since each of hundreds of pictures has an overhead."""

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([one for part in parts for one in (part, np.zeros_like(part[:1]))])

    return Picture(joined([one.values for one in crops]), joined([one.mask for one in crops]), crops[0].spacing)


def _measure(
    paths: Sequence[Path], request: Request, failures: dict[Path, Exception]
) -> tuple[dict[Path, int], Frame | None, int, Request]:
    """From the headers: the pixels of each usable input, the first frame, how many pixels the memory holds, and the
    request with their common layout."""
    headers, sizes, rooms = dict[Path, Header](), dict[Path, int](), dict[Path, int]()
    # Those with strokes say what kind counts.
    for path in sorted(paths, key=lambda path: path not in request.classes.strokes):
        try:
            with request.open(path) as scene:
                rooms[path] = replace(request, outputs=Outputs()).budget(scene).work // request.cost(scene).bytes
                headers[path], sizes[path] = Header.of(scene, request), scene.pixels
        except SafError as error:
            failures[path] = error
    request, first = agree(headers, request, failures) if headers else (request, None)
    for path, header in headers.items():
        if path in failures or (
            request.classes.layout
            and not request.classes.layout.learns_from(header.layout, bool(request.classes.strokes))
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


def _fit(pictures: list[Picture], frame: Frame, request: Request, progress: Progress) -> tuple[Model, list[Prediction]]:
    classes, palette = request.classes, _palette(request.classes, frame, pictures)
    return fit_model(pictures, request.plan, palette, progress, classes.legend, classes.layout, counts=classes.counts)


def _fit_inputs(
    inputs: list[list[Picture]], frame: Frame, request: Request, progress: Progress, *, sampled: bool
) -> Model:
    """`inputs` has the frames or the crops of each input."""
    pictures = list(itertools.chain(*inputs))
    if sampled and (pixels := count_valid(pictures)):
        note(f"Learning from a sample of {pixels:,} pixels.")
    model, predictions = _fit(pictures, frame, request, progress)
    if predictions:  # the baseline is that of a typical input, not of a typical crop
        residuals = (prediction.residuals for prediction in predictions)
        totals = [sum(itertools.islice(residuals, len(parts)), Residuals()) for parts in inputs]
        model = replace(model, baseline=Baseline.of(totals))
    return replace(model, sample=pixels) if sampled else model


@dataclass(frozen=True)
class Header:
    """What is kept of an input until all have been seen. Its `frame` cannot be read."""

    layout: ChannelLayout
    frame: Frame
    dead_bands: tuple[int, ...]

    @classmethod
    def of(cls, scene: Scene, request: Request) -> "Header":
        if scene.source.channels > 1:  # a grey one may yet be repeated into the channels that are asked for
            scene.layout.resolve(request.options)
        # The decoder would keep the whole parsed file alive.
        return cls(scene.layout, replace(scene.frames[0], decode=_closed, dead_bands=tuple), scene.source.dead_bands)


def _closed(box: object) -> Picture:
    raise AssertionError("the input is closed")


def agree(headers: Mapping[Path, Header], request: Request, failures: dict[Path, Exception]) -> tuple[Request, Frame]:
    """The request with the common layout and with its channels as numbers, and the first frame in that layout.

    The inputs with strokes come first. `failures` gains those that cannot take part.
    """
    first, dead, alike = next(iter(headers.values())).frame, set[int](), dict[Path, Header]()
    units = shared_layout([one.layout for one in headers.values()], request.options)
    for path, header in headers.items():  # an input that is refused has no say in the channels
        try:
            if (this := len(header.frame.shape)) != (that := len(first.shape)):
                raise SafError(f"it is {this}-D, but the first input is {that}-D; learn from images of one kind")
            if not units.shares_units(header.layout):
                Scaling(0.0, 1.0, units.dtype).unit(header.frame.dtype)
            alike[path] = header
        except SafError as error:
            failures[path] = UnlikeError(str(error))
    drawn = sum(path in request.classes.strokes for path in alike)
    palette = request.classes.palette.colours if request.classes.palette else None
    layout = shared_layout([one.layout for one in alike.values()], request.options, drawn, palette)
    for path, header in alike.items():
        try:
            order = conversion(header.layout, layout, layout.resolve(request.options)).order or range(layout.count)
            dead.update(own for own, band in enumerate(order) if band in header.dead_bands)
        except SafError as error:
            failures[path] = UnlikeError(str(error))
    if not (request.classes.palette or failures.keys() >= headers.keys()):
        request = request.with_classes(
            options=without_bands(layout.resolve(request.options), sorted(dead), layout.count)
        )
    return request.with_classes(layout=layout), replace(first, channels=layout.count, dtype=np.dtype(layout.dtype))


def in_common(pictures: list[Picture], scene: Scene, request: Request) -> list[Picture]:
    """Pictures of this scene in the request's layout. The scene gains the remarks on that."""
    assert request.classes.layout
    converted = conversion(scene.layout, request.classes.layout, request.options)
    scene.remarks.add(Remarks(converted.notes, converted.warnings))
    pictures = list(map(converted.to_model, pictures))
    if request.classes.layout.shares_units(scene.layout):
        return [replace(one, values=one.values.astype(request.classes.layout.dtype, copy=False)) for one in pictures]
    return pictures


def as_read(scene: Scene, request: Request) -> Request:
    """The request with this scene's own numbers for the channels."""
    assert request.classes.layout
    converted = conversion(scene.layout, request.classes.layout, request.options)
    return request.with_classes(options=converted.file_options(request.options))


def probed_in_common(scene: Scene, request: Request) -> Scene:
    """The scene, so that what is learned from it brings the probes of its frames, in the request's layout."""
    assert request.classes.layout
    channels = channel_indices(request.options.channels, request.classes.layout.count)
    return replace(scene, as_probed=lambda picture: in_common([picture], scene, request)[0].pick(channels))


def fit_channels(palette: "Palette", frame: Frame) -> np.ndarray:
    """Greys serve grey and colour images alike."""
    colours = palette.colours
    if colours.shape[1] == frame.channels:
        return colours
    if (colours.shape[1], frame.channels) in ((1, 3), (3, 1)) and (colours == colours[:, :1]).all():
        return colours[:, :1].repeat(frame.channels, axis=1)
    remedy = "give greys only" if frame.channels == 1 else "give one number for each channel"
    raise SafError(f"it has {frame.channels} channel(s), but the palette's colours have {colours.shape[1]}; {remedy}")


def _palette(classes: Classes, frame: Frame, pictures: Sequence[Picture]) -> np.ndarray | None:
    """Hex codes are scaled to the image's white. Where its type does not say what that is, its values do."""
    if not (palette := classes.palette):
        return None
    require_valid(pictures)
    colours = fit_channels(palette, frame)
    if not palette.display:
        return colours
    if frame.peak and frame.dtype.itemsize <= 2:
        return colours * frame.peak / 255
    scaling = Scaling.fit(pictures)
    top = scaling.offset + scaling.scale
    return colours * next((white for white in _WHITES if top <= _OVERSHOOT * white), top) / 255
