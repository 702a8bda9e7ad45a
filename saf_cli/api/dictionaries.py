"""Learn a dictionary of patches from arrays, and apply it to others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, as_pictures, read_only
from saf_cli.api.running import fit_arrays, request_for, request_to_learn, segment_array
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.jobs.request import Classes
from saf_cli.models.patches.dictionary import Dictionary
from saf_cli.options import PATCH_DEFAULTS, Options


@dataclass(frozen=True)
class Assignment:
    """The result of `apply_patches`. Its arrays are read-only.

    Attributes
    ----------
    labels : ndarray
        Each pixel's patch: label k is the dictionary's `patches[k - 1]`. It is 0 at excluded pixels.
    reconstruction : ndarray
        The image rebuilt from the patches, in its own shape and type.
    psnr : float
        The reconstruction's peak signal-to-noise ratio in dB. Higher is closer, and it is infinite for an exact one.
    fit : float or None
        The share of the image's variance that the patches explain.

    Examples
    --------
    >>> import saf_cli
    >>> image = [[40, 40, 200, 200]] * 4
    >>> saf_cli.apply_patches(saf_cli.learn_patches([image], c=2, patch=3), image).reconstruction.shape
    (4, 4)
    """

    labels: np.ndarray
    reconstruction: np.ndarray
    psnr: float
    fit: float | None = None


def learn_patches(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    channels_last: bool | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Dictionary:
    """Learn a few small patches that are typical of the images. Turned and mirrored copies count as the same patch.

    Parameters
    ----------
    images : sequence of array_like, or ndarray
        Images of one kind and of any sizes, or a single image.
    masks : sequence, optional
        An entry for each image: an array that is zero at the pixels to exclude, or None.
    channels_last, threads, progress
        As for `segment`.
    **options
        As for `segment`, but the defaults are c=20 patches of the width patch=7, with s=0 and neigh=3.

    Returns
    -------
    Dictionary
        The patches, for `apply_patches`.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.learn_patches([[[40, 40, 200, 200]] * 4], c=2, patch=3).patches.shape
    (2, 3, 3, 1)
    """
    given = {**PATCH_DEFAULTS, **options, "features": "patches"}
    with using_threads(threads):
        dictionary = fit_arrays(request_to_learn(as_pictures(images, masks, channels_last), given), progress)
    assert isinstance(dictionary, Dictionary)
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
    """Label each pixel with one of a dictionary's patches, and rebuild the image from them.

    Parameters
    ----------
    dictionary : Dictionary
        From `learn_patches` or `Dictionary.from_arrays`.
    image : array_like
        With the same channels as the images that the dictionary was learned from.
    mask, channels_last, threads, progress
        As for `segment`.

    Returns
    -------
    Assignment
        The labels and the rebuilt image.

    Examples
    --------
    >>> import saf_cli
    >>> image = [[40] * 4 + [200] * 4] * 8
    >>> saf_cli.apply_patches(saf_cli.learn_patches([image], c=2, patch=3), image).labels[0].tolist()
    [1, 1, 1, 1, 2, 2, 2, 2]
    """
    if not isinstance(dictionary, Dictionary):
        raise SafError(f"dictionary must be a Dictionary, not a {type(dictionary).__name__}; a Model has `predict`")
    # The step limit of learning does not apply, since an Assignment could not report that it was hit.
    dictionary = replace(dictionary, options=replace(dictionary.options, max_steps=Options.max_steps))
    with using_threads(threads):
        request = request_for([as_picture(image, mask, channels_last)], Classes.of(dictionary))
        found = segment_array(request, progress)[1].mosaic
    assert found.error
    rebuilt = found.reconstruction[0].reshape(np.shape(image))
    return Assignment(read_only(found.labels[0]), read_only(rebuilt), found.error.psnr, found.residuals.fit)
