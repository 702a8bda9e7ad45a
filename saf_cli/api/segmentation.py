"""Segment an array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_palette, as_picture, read_only
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.models import patches as dictionary
from saf_cli.models.memory import BASE_BYTES, available_bytes, run_bytes
from saf_cli.models.pixels.fitting import Problem
from saf_cli.models.prototypes import reconstruct
from saf_cli.options import Options
from saf_cli.picture import Picture


@dataclass(frozen=True)
class Segmentation:
    """The result of `segment`. Its arrays are read-only.

    `labels` run from 1 to `clusters`, darkest prototype first, and are 0 at excluded pixels. `prototypes` has a row,
    or a patch, for each label, in the image's units. `reconstruction` has the image's shape and type. `regions` is
    None unless it was asked for. `stop` is "converged", or "max_steps" if the step limit ended the flow.
    """

    labels: np.ndarray
    prototypes: np.ndarray
    reconstruction: np.ndarray
    regions: np.ndarray | None
    steps: int
    stop: Stop
    options: Options
    trace: Trace

    @property
    def clusters(self) -> int:
        return len(self.prototypes)

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels with each label."""
        return np.bincount(self.labels.ravel(), minlength=self.clusters + 1)[1:]


def segment(
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    palette: ArrayLike | None = None,
    regions: bool = False,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Segmentation:
    """Label the pixels of an image or volume by a self-assignment flow.

    image: Y × X, Y × X × C, Z × Y × X or Z × Y × X × C, of any real type. NaN and infinity are excluded.
    mask: the image's spatial shape; zero excludes a pixel.
    palette: colours to assign instead of learning them, one row each, in the image's units.
    regions: also find connected regions.
    channels_last: whether the last axis holds channels. Needed only for three axes: a last one of up to 4 is taken
        for channels, and a longer one is ambiguous.
    spacing: a pixel's size along each spatial axis.
    progress: called with the share of the work that is done.
    options: the flags of `saf segment` that decide the labels: s, neigh, c, preset, sigma, rho, step, weights, kernel,
        landmarks, sketch_power, features, patch, seed and max_steps.

    Raises SafError, a ValueError, for an input or an option that cannot be used.
    """
    resolved = Options.resolve(**options)
    picture = as_picture(image, mask, channels_last, spacing)
    colours = None if palette is None else as_palette(palette, picture.channels)
    if colours is not None:
        resolved = resolved.for_palette(len(colours))
    _require_memory(picture, resolved)
    with using_threads(threads):
        if resolved.features == "patches":
            result = _by_patches(picture, resolved, progress)
        else:
            result = _by_pixels(picture, resolved, colours, progress)
        if regions:
            from saf_cli.measure.regions import find_regions  # imports SciPy, which is slow to start

            result = replace(result, regions=read_only(find_regions(picture, result.labels, result.options)))
    read_only(result.labels)
    read_only(result.prototypes)
    return replace(result, reconstruction=read_only(result.reconstruction.reshape(np.shape(image))))


def _by_pixels(
    picture: Picture, options: Options, palette: np.ndarray | None, progress: Progress | None
) -> Segmentation:
    fit = Problem([picture], options, palette).solve(progress)
    reconstruction = reconstruct(fit.labels[0], fit.prototypes, picture.values.dtype)
    return Segmentation(
        fit.labels[0], fit.prototypes, reconstruction, None, fit.steps, fit.stop, fit.options, fit.trace
    )


def _by_patches(picture: Picture, options: Options, progress: Progress | None) -> Segmentation:
    learned = dictionary.learn([picture], options, progress)
    assigned = dictionary.assign(learned.dictionary, picture, max_steps=options.max_steps)
    patches, resolved = learned.dictionary.patches, replace(options, sigma=learned.dictionary.options.sigma)
    return Segmentation(
        assigned.labels, patches, assigned.reconstruction, None, learned.steps, learned.stop, resolved, learned.trace
    )


def _require_memory(picture: Picture, options: Options) -> None:
    pixels = int(np.count_nonzero(picture.mask))
    needed = run_bytes(options, pixels, picture.channels, len(picture.shape)) - BASE_BYTES
    if needed > BASE_BYTES and needed > (free := available_bytes()):
        remedy = "kernel='nystrom'" if options.kernel == "exact" else "`saf segment`, which works in tiles"
        raise SafError(
            f"{pixels:,} pixels need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free; use {remedy}"
        )
