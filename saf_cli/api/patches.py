"""Learn a dictionary of patches from arrays, and apply it to others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, read_only
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.models.patches import Dictionary, assign, learn, squared_error
from saf_cli.options import PATCH_DEFAULTS, Options


@dataclass(frozen=True)
class Assignment:
    """The result of `apply_patches`. Its arrays are read-only.

    Label k is the dictionary's `patches[k − 1]`, and 0 marks excluded pixels. `reconstruction` has the image's shape
    and type, and `psnr` is its quality in dB: infinite where it is exact.
    """

    labels: np.ndarray
    reconstruction: np.ndarray
    psnr: float


def learn_patches(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    channels_last: bool | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Dictionary:
    """Learn locally invariant patches by one flow over all the images.

    images: a list of arrays of any sizes, or a single array. `masks` has an entry for each.
    options: as for `segment`, with the defaults c=20, patch=7, s=0 and neigh=3.
    """
    resolved = Options.resolve(**PATCH_DEFAULTS | options | {"features": "patches"})
    arrays = [images] if isinstance(images, np.ndarray) else images
    if masks is not None and len(masks) != len(arrays):
        raise SafError(f"masks must have an entry for each of the {len(arrays)} image(s), not {len(masks)}")
    pairs = zip(arrays, [None] * len(arrays) if masks is None else masks, strict=True)
    pictures = [as_picture(image, mask, channels_last) for image, mask in pairs]
    with using_threads(threads):
        dictionary = learn(pictures, resolved, progress).dictionary
    read_only(dictionary.patches)
    read_only(dictionary.shares)
    return dictionary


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
    picture = as_picture(image, mask, channels_last)
    if not picture.mask.any():
        raise SafError("no pixel is valid: all are masked or NaN; check the image and its mask")
    with using_threads(threads):
        assigned = assign(dictionary, picture, progress)
    psnr = squared_error(picture, assigned.reconstruction, dictionary.scaling).psnr
    return Assignment(read_only(assigned.labels), read_only(assigned.reconstruction.reshape(np.shape(image))), psnr)
