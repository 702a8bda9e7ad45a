"""Segment an array, or fit a model to some arrays so that it can label others."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, as_pictures
from saf_cli.api.running import fit_arrays, request_to_learn, segment_array
from saf_cli.api.segmentation import Model, Segmentation, as_segmentation
from saf_cli.compiled.threads import using_threads
from saf_cli.flow.callbacks import Progress
from saf_cli.models import store


def segment(
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    palette: ArrayLike | None = None,
    scribbles: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    merge_names: bool = False,
    regions: bool = False,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Segmentation:
    """Divide an image or a volume into classes of similar pixels.

    Parameters
    ----------
    image : array_like
        Y × X, Y × X × C, Z × Y × X or Z × Y × X × C, of any real type. Pixels that are NaN or infinite are excluded.
    mask : array_like, optional
        In the image's spatial shape. Pixels at which it is zero are excluded.
    palette : array_like, optional
        Colours to assign instead of learning them: a row for each, in the image's units.
    scribbles : array_like, optional
        Strokes that mark examples of each class. Give ids in the image's spatial shape, with 0 where nothing is drawn;
        or an RGBA layer; or a painted copy of the image.
    names : sequence of str, optional
        A name for each label, in the order of their ids, or of the rows of `palette`.
    merge_names : bool, default False
        Make one class of the labels that share a name.
    regions : bool, default False
        Also find the connected regions.
    channels_last : bool, optional
        Whether the last axis holds channels. It matters only for three axes. A last axis of up to 4 is taken for
        channels; for a longer one, say True for bands or False for a volume.
    spacing : sequence of float, optional
        A pixel's size along each spatial axis.
    threads : int, optional
        The number of threads; by default, one for each core. The result does not depend on it.
    progress : callable, optional
        Is called with the share of the work that is done, from 0 to 1.
    **options
        The flags of `saf segment` that decide the labels. The commonest are `c`, the most labels to find or "auto",
        and `neigh`, the width of the window within which labels are smoothed. The others are s, preset, sigma, rho,
        step, weights, kernel, landmarks, sketch_power, features, patch, seed, max_steps, space, flatten, channels,
        adapt, network and overlays.

    Returns
    -------
    Segmentation
        The labels, and what can be measured from them.

    Raises
    ------
    SafError
        If an input or an option cannot be used.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.segment([[40, 40, 200, 200]], c=2).labels[0].tolist()
    [1, 1, 2, 2]
    """
    with using_threads(threads):
        picture, drawn = as_picture(image, mask, channels_last, spacing), None if scribbles is None else [scribbles]
        request = request_to_learn([picture], options, palette, drawn, names, merge_names)
        scene, result = segment_array(request, progress)
        return as_segmentation(scene, result, np.shape(image), regions, shared=scribbles is not None)


def fit(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    palette: ArrayLike | None = None,
    scribbles: Sequence[ArrayLike | None] | np.ndarray | None = None,
    names: Sequence[str] | None = None,
    merge_names: bool = False,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Learn one set of labels from all the images together.

    Parameters
    ----------
    images : sequence of array_like, or ndarray
        Images of one kind and of any sizes, or a single image. Grey and colour ones may be mixed.
    masks, scribbles : sequence, optional
        An entry for each image, as for `segment`, or None for an image that has none. The scribbles of a single image
        may also be a single array.
    palette, names, merge_names, channels_last, spacing, threads, progress, **options
        As for `segment`.

    Returns
    -------
    Model
        Labels these images and others of their kind.

    Examples
    --------
    >>> import saf_cli
    >>> dark, bright = [[40, 40, 40, 200]] * 4, [[40, 200, 200, 200]] * 4
    >>> saf_cli.fit([dark, bright], c=2).prototypes.round().tolist()
    [[40.0], [200.0]]
    """
    with using_threads(threads):
        drawn = [scribbles] if isinstance(scribbles, np.ndarray) else scribbles
        pictures = as_pictures(images, masks, channels_last, spacing)
        return Model(fit_arrays(request_to_learn(pictures, options, palette, drawn, names, merge_names), progress))


def load(path: str | os.PathLike[str], *, network: str | os.PathLike[str] | None = None) -> Model:
    """Read a model from a file.

    Parameters
    ----------
    path : str or path-like
        A file from `Model.save`, `saf segment --save-model` or `saf patches learn`.
    network : str or path-like, optional
        For a model of pretrained features: another folder or name under which its network's weights are found.

    Returns
    -------
    Model
        Gives the same labels as the model that was saved.

    Examples
    --------
    >>> import tempfile
    >>> import saf_cli
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     saf_cli.segment([[40, 40, 200, 200]], c=2).model.save(f"{folder}/model.npz")
    ...     saf_cli.load(f"{folder}/model.npz")
    <saf_cli.Model of pixels with 2 labels>
    """
    model = store.load(Path(path))
    return Model(model if network is None else model.with_network(os.fspath(network)))
