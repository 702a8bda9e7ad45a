"""Learn a dictionary of patches from arrays, and apply it to others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, as_pictures, read_only
from saf_cli.api.boundary import public_call
from saf_cli.api.guarded import guarded_fit, guarded_predict
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.models.patches.dictionary import Dictionary
from saf_cli.options import PATCH_DEFAULTS, OptionKeywords, Options

# The class lies below the API, but this method of it is public, and the command never calls it.
Dictionary.from_arrays = public_call()(Dictionary.from_arrays)  # type: ignore[method-assign]


@dataclass(frozen=True)
class Assignment:
    """The result of `apply_patches`. Its arrays are read-only.

    Label k is the dictionary's `patches[k − 1]`, and 0 marks excluded pixels. `reconstruction` has the image's shape
    and type, and `psnr` is its quality in dB: infinite where it is exact. `fit` is as for a `Segmentation`.
    """

    labels: np.ndarray
    reconstruction: np.ndarray
    psnr: float
    fit: float | None = None


@public_call()
def learn_patches(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    channels_last: bool | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[OptionKeywords],
) -> Dictionary:
    """Learn locally invariant patches by one flow over all the images.

    images: a list of arrays of any sizes, or a single array. `masks` has an entry for each.
    options: as for `segment`, with the defaults c=20, patch=7, s=0 and neigh=3.
    """
    resolved = Options.resolve(**{**PATCH_DEFAULTS, **options, "features": "patches"})
    with using_threads(threads):
        dictionary, _ = guarded_fit(as_pictures(images, masks, channels_last), resolved, None, progress)
    assert isinstance(dictionary, Dictionary)
    read_only(dictionary.patches)
    read_only(dictionary.shares)
    return dictionary


@public_call()
def apply_patches(
    dictionary: Dictionary,
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    channels_last: bool | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Assignment:
    """Label each pixel with one of the dictionary's patches by the supervised flow, and rebuild the image from them."""
    if not isinstance(dictionary, Dictionary):
        raise SafError(f"dictionary must be a Dictionary, not a {type(dictionary).__name__}; a Model has `predict`")
    # The step limit of learning does not apply, since an Assignment could not report that it was hit.
    dictionary = replace(dictionary, options=replace(dictionary.options, max_steps=Options.max_steps))
    with using_threads(threads):
        found = guarded_predict(dictionary, as_picture(image, mask, channels_last), progress)
    assert found.reconstruction is not None and found.error
    rebuilt = found.reconstruction.reshape(np.shape(image))
    return Assignment(read_only(found.labels), read_only(rebuilt), found.error.psnr, found.residuals.fit)
