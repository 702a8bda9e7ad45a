"""Which kind of model the options ask for. Each is imported on first use, with its kernels."""

import pkgutil
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend
from saf_cli.models.contract import Model, Prediction
from saf_cli.options import Options
from saf_cli.picture import Picture, require_valid


def model_type(options: Options) -> type[Model]:
    name = "patches.dictionary:Dictionary" if options.features == "patches" else "pixels.model:PixelModel"
    return pkgutil.resolve_name(f"saf_cli.models.{name}")


def fitting_bytes_per_pixel(options: Options, channels: int, ndim: int, guided: bool = False) -> int:
    if guided:
        from saf_cli.models.pixels.footprint import guided_bytes_per_pixel

        return guided_bytes_per_pixel(options, channels, ndim, fitting=True)
    return model_type(options).fitting_bytes_per_pixel(options, channels, ndim)


def fit_model(
    pictures: Sequence[Picture],
    options: Options,
    palette: np.ndarray | None = None,
    progress: Progress | None = None,
    legend: Legend | None = None,
) -> tuple[Model, list[Prediction]]:
    """One model for all pictures, and their predictions if fitting found them. `palette` is in the first's units."""
    model_type(options).check_options(options)
    require_valid(pictures)
    if len(counts := sorted({picture.channels for picture in pictures})) > 1:
        raise SafError(f"some images have {counts[0]} channel(s) and some {counts[-1]}; convert them to one kind")
    model, predictions = model_type(options).fit(pictures, options, palette, progress)
    if legend and len(legend.names) in (0, len(model.prototypes)):  # else it is not known which class is missing
        model = replace(model, legend=legend)
    return model, predictions
