"""Segment an array, or fit a model to some arrays so that it can label others."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, as_pictures
from saf_cli.api.boundary import public_call
from saf_cli.api.guarded import guarded_fit, guarded_predict, prepare
from saf_cli.api.segmentation import Model, Segmentation, as_segmentation
from saf_cli.compiled.threads import using_threads
from saf_cli.flow.callbacks import Progress
from saf_cli.models import store
from saf_cli.options import OptionKeywords


@public_call()
def segment(
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    palette: ArrayLike | None = None,
    scribbles: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    regions: bool = False,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[OptionKeywords],
) -> Segmentation:
    """Label the pixels of an image or volume by a self-assignment flow.

    image: Y × X, Y × X × C, Z × Y × X or Z × Y × X × C, of any real type. NaN and infinity are excluded.
    mask: the image's spatial shape; zero excludes a pixel.
    palette: colours to assign instead of learning them, one row each, in the image's units.
    scribbles: strokes that say what the classes are: ids in the image's spatial shape, with 0 where nothing is drawn;
        or an RGBA layer, or a painted copy of the image.
    names: one for each label, in the order of their ids.
    regions: also find connected regions.
    channels_last: whether the last axis holds channels. Needed only for three axes: a last one of up to 4 is taken
        for channels, and a longer one is ambiguous.
    spacing: a pixel's size along each spatial axis.
    progress: called with the share of the work that is done.
    options: the flags of `saf segment` that decide the labels: s, neigh, c, preset, sigma, rho, step, weights, kernel,
        landmarks, sketch_power, features, patch, seed, max_steps, space, flatten and channels.

    Raises SafError, a ValueError, for an input or an option that cannot be used.
    """
    with using_threads(threads):
        plain = as_picture(image, mask, channels_last, spacing)
        (picture,), resolved, legend = prepare(
            [plain], options, palette, None if scribbles is None else [scribbles], names
        )
        model, found = guarded_fit([picture], resolved, palette, progress, legend)
        prediction = found[0] if found else guarded_predict(model, picture, None)
        return as_segmentation(model, prediction, picture, np.shape(image), regions)


@public_call()
def fit(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    palette: ArrayLike | None = None,
    scribbles: Sequence[ArrayLike | None] | np.ndarray | None = None,
    names: Sequence[str] | None = None,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[OptionKeywords],
) -> Model:
    """Learn one set of labels from all the images together.

    images: a list of arrays of one kind and any sizes, or a single array. `masks` has an entry for each.
    scribbles: an entry for each image, None for one without strokes; or a single array for a single image.

    The other arguments and their defaults are those of `segment`.
    """
    with using_threads(threads):
        drawn = [scribbles] if isinstance(scribbles, np.ndarray) else scribbles
        pictures, resolved, legend = prepare(
            as_pictures(images, masks, channels_last, spacing), options, palette, drawn, names
        )
        return Model(guarded_fit(pictures, resolved, palette, progress, legend)[0])


def load(path: str | os.PathLike[str]) -> Model:
    """Read a file from `Model.save`, `saf segment --save-model` or `saf patches learn`."""
    with public_call(Path(path)):
        return Model(store.load(Path(path)))
