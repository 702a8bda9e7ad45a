"""Segment an array."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import as_palette, as_picture, read_only
from .compiled.threads import using_threads
from .errors import OptionError, SafError
from .flow.driver import Stop
from .flow.watch import Progress, Trace
from .learning import Problem
from .memory import BASE_BYTES, available_bytes, run_bytes
from .options import Options, require_integer
from .picture import Picture
from .prototypes import reconstruct


@dataclass(frozen=True)
class Segmentation:
    """The result of `segment`. Its arrays are read-only.

    `labels` run from 1 to `clusters`, darkest prototype first, and are 0 at excluded pixels. `prototypes` has a row
    for each label, in the image's units. `reconstruction` has the image's shape and type. `regions` is None unless it
    was asked for. `stop` is "converged", or "max_steps" if the step limit ended the flow.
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
    resolved = resolve_keywords(options, threads)
    picture = as_picture(image, mask, channels_last, spacing)
    colours = None if palette is None else as_palette(palette, picture.channels)
    if colours is not None:
        resolved = resolved.for_palette(len(colours))
    _require_memory(picture, resolved)
    with using_threads(threads):
        fit = Problem([picture], resolved, colours).solve(progress)
        labels = fit.labels[0]
        reconstruction = reconstruct(labels, fit.prototypes, picture.values.dtype).reshape(np.shape(image))
        found = None
        if regions:
            from .regions import find_regions  # imports SciPy, which is slow to start

            found = read_only(find_regions(picture, labels, fit.options))
    labels, prototypes, reconstruction = map(read_only, (labels, fit.prototypes, reconstruction))
    return Segmentation(labels, prototypes, reconstruction, found, fit.steps, fit.stop, fit.options, fit.trace)


def resolve_keywords(options: dict[str, Any], threads: int | None) -> Options:
    known = [field.name for field in fields(Options)]
    if unknown := sorted(set(options) - set(known)):
        raise OptionError(f"there is no option {unknown[0]!r}; choose from {', '.join(known)}")
    if threads is not None:
        require_integer("threads", threads, 1)
    return Options.resolve(**options)


def _require_memory(picture: Picture, options: Options) -> None:
    pixels = int(np.count_nonzero(picture.mask))
    needed = run_bytes(options, pixels, picture.channels, len(picture.shape)) - BASE_BYTES
    if needed > BASE_BYTES and needed > (free := available_bytes()):
        remedy = "kernel='nystrom'" if options.kernel == "exact" else "`saf segment`, which works in tiles"
        raise SafError(
            f"{pixels:,} pixels need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free; use {remedy}"
        )
