"""Fit and predict on whole arrays, behind the memory guard."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_numbers, as_palette
from saf_cli.api.boundary import reworded, warn
from saf_cli.api.strokes import with_strokes
from saf_cli.features.channels import channel_indices
from saf_cli.features.layouts import ChannelLayout, Conversion, conversion, shared_layout
from saf_cli.features.overlays import few_channels
from saf_cli.features.overlays.places import Overlays, locate_overlays
from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend, parse_names
from saf_cli.memory import require_memory
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.findings import Finding, describe_adaptation, examine, find_doubt, zoom_of
from saf_cli.models.fit import fit_model
from saf_cli.models.merging import check_merging
from saf_cli.models.pixels.adaptation.probe import array_pixel_size, with_probe
from saf_cli.models.pixels.outliers import FEW
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.prototypes import in_label_order
from saf_cli.notices import doubt_message, outliers_message, overlays_message
from saf_cli.options import Options, split_count
from saf_cli.picture import Picture, count_valid, require_valid
from saf_cli.scribbles.classes import options_for

_USE_TILES = "use the `saf` command, which works in tiles"


def without_overlays(picture: Picture, options: Options) -> tuple[Picture, Overlays | None]:
    """The picture with its overlays excluded, if the options say so, and those."""
    if not options.excludes_overlays:
        return picture, None
    channels = channel_indices(ChannelLayout.of(picture).resolve(options).channels, picture.channels)
    if not (found := locate_overlays(picture.shape, lambda box: few_channels(picture.crop(box), channels))):
        return picture, None
    logging.getLogger("saf_cli").info("An image: %s.", reworded(overlays_message(found.share)))
    return found.exclude(picture), found


def prepare(
    pictures: Sequence[Picture],
    given: Mapping[str, Any],
    palette: ArrayLike | None,
    scribbles: Sequence[ArrayLike | None] | None,
    names: Sequence[str] | None,
    merge_names: bool,
) -> tuple[Sequence[Picture], Sequence[Overlays | None], Options, Legend, bool]:
    """The pictures with their strokes, their overlays, the resolved options, the labels' legend, and whether to count
    the classes."""
    legend, listed = Legend(), parse_names(names)
    given, counts = split_count(given, bool(listed) or palette is not None or scribbles is not None)
    options = Options.resolve(**given)
    if merge_names:
        check_merging(bool(listed), options.features)
    pictures, overlays = zip(*(without_overlays(picture, options) for picture in pictures), strict=True)
    if scribbles is not None:
        options = plan_for(options, palette is not None, strokes=True).options
        legend, pictures = with_strokes(pictures, scribbles)
        options = options_for(options, legend, given.get("c"))
    elif listed and (given.get("c") is None or palette is not None):
        options = replace(options, c=len(listed))
    return pictures, overlays, options, replace(legend, merge=bool(merge_names)).named(listed, options.c), counts


def guarded_fit(
    pictures: Sequence[Picture],
    options: Options,
    palette: ArrayLike | None,
    progress: Progress | None,
    legend: Legend | None = None,
    counts: bool = False,
) -> tuple[Model, list[Prediction]]:
    layouts = [ChannelLayout.of(one) for one in sorted(pictures, key=lambda picture: not picture.strokes)]
    rows = None if palette is None else np.atleast_1d(as_numbers(palette, "palette"))
    drawn = sum(bool(picture.strokes) for picture in pictures)
    layout = shared_layout(layouts, options, drawn, rows)
    found = [(one, _noted(conversion(ChannelLayout.of(one), layout, options))) for one in pictures]
    pictures = [way.to_model(one) for one, way in found if layout.learns_from(ChannelLayout.of(one), drawn > 0)]
    channels, ndim, pixels = layout.count, len(pictures[0].shape), count_valid(pictures)
    colours: np.ndarray | None = None
    if palette is not None:
        colours = as_palette(palette, channels)
        options = options.for_palette(len(colours))
        legend = legend and legend.named(in_label_order(legend.names, colours), len(colours))
    options = layout.resolve(options)
    plan = plan_for(options, palette is not None, any(picture.strokes for picture in pictures))
    dense = 8 * pixels**2 if options.kernel == "exact" else 0
    needed = pixels * plan.cost(channels, ndim).bytes + dense
    require_memory(needed, f"{pixels:,} pixels", "use kernel='nystrom'" if dense else _USE_TILES)
    if plan.needs_reference:
        indices = channel_indices(options.channels, channels)
        pictures = [with_probe(picture, indices, plan.needs_light) for picture in pictures]
    model, predictions = fit_model(pictures, plan, colours, progress, legend, layout, counts=counts)
    if model.doubt:
        warn(doubt_message(model.doubt), stacklevel=3)
    return model, predictions


def suited(model: Model, picture: Picture) -> Model:
    """The model for this picture's channels."""
    model = model.for_channels(ChannelLayout.of(picture))
    if model.conversion.order:  # that an array has no names is not worth a note
        _noted(model.conversion)
    return model


def _noted(converted: Conversion) -> Conversion:
    for note in converted.notes:
        logging.getLogger("saf_cli").info("An image: %s.", note)
    return converted


class Predicted(NamedTuple):
    """The picture as it was labelled, and the result. `adaptation` and `doubt` are as in a summary."""

    picture: Picture
    prediction: Prediction
    adaptation: dict[str, Any] | None = None
    doubt: str | None = None


def guarded_predict(model: Model, picture: Picture, progress: Progress | None) -> Predicted:
    require_valid([picture])
    model.check(picture.channels, len(picture.shape), picture.values.dtype)
    zoom = zoom_of(model, array_pixel_size(picture))
    if model.reference:
        probed = with_probe(model.conversion.to_model(picture), model.reference.lens.channels, model.flattens, zoom)
        picture = replace(probed, values=picture.values)
    finding, pixels = examine(model, picture.probe), count_valid([picture])
    require_memory(pixels * model.cost(len(picture.shape), zoom).bytes, f"{pixels:,} pixels", _USE_TILES)
    prediction = model.predict(picture := replace(picture, adaptation=finding.adaptation), progress=progress)
    return judged(model, picture, prediction, finding, stacklevel=4)


def judged(model: Model, picture: Picture, prediction: Prediction, finding: Finding, stacklevel: int) -> Predicted:
    """Warns of any doubt."""
    pixels = count_valid([picture])
    doubt = find_doubt(model, finding, prediction.residuals, np.bincount(prediction.labels.ravel())[1:])
    if doubt:
        warn(doubt_message(doubt.reason), stacklevel)
    if prediction.outliers > FEW * pixels:
        warn(outliers_message(prediction.outliers / pixels), stacklevel)
    return Predicted(picture, prediction, describe_adaptation([finding]), reworded(doubt.reason) if doubt else None)
