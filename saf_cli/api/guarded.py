"""Fit and predict on whole arrays, behind the memory guard."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_palette
from saf_cli.api.memory import require_memory
from saf_cli.features.channels import channel_numbers
from saf_cli.flow.callbacks import Progress
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.dispatch import fit_model, model_type
from saf_cli.notices import poor_fit_message
from saf_cli.options import Options
from saf_cli.picture import Picture, count_valid, require_valid

_USE_TILES = "use the `saf` command, which works in tiles"


def guarded_fit(
    pictures: Sequence[Picture], options: Options, palette: ArrayLike | None, progress: Progress | None
) -> tuple[Model, list[Prediction]]:
    channels, ndim, pixels = pictures[0].channels, len(pictures[0].shape), count_valid(pictures)
    colours: np.ndarray | None = None
    if palette is not None:
        colours = as_palette(palette, channels)
        options = options.for_palette(len(colours))
    if options.channels:
        options = replace(options, channels=channel_numbers(options.channels, channels))
    model_type(options).check_options(options)
    dense = 8 * pixels**2 if options.kernel == "exact" else 0
    needed = pixels * model_type(options).fitting_bytes_per_pixel(options, channels, ndim) + dense
    require_memory(needed, f"{pixels:,} pixels", "use kernel='nystrom'" if dense else _USE_TILES)
    return fit_model(pictures, options, colours, progress)


def guarded_predict(model: Model, picture: Picture, progress: Progress | None) -> Prediction:
    require_valid([picture])
    pixels = count_valid([picture])
    require_memory(pixels * model.bytes_per_pixel, f"{pixels:,} pixels", _USE_TILES)
    prediction = model.predict(picture, progress=progress)
    if prediction.residuals.is_poor(model.baseline):
        warnings.warn(poor_fit_message(model.kind), stacklevel=3)
    return prediction
