"""`score`, for arrays, results and files."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_numbers, as_picture
from saf_cli.api.segmentation import Segmentation
from saf_cli.errors import SafError
from saf_cli.io.listing import is_folder
from saf_cli.jobs.label_files import Given, ResultFile
from saf_cli.jobs.scoring import Score, all_warnings, parse_ignore
from saf_cli.jobs.scoring.run import Scoring, score_pairs, score_paths
from saf_cli.legend import hex_code
from saf_cli.messages import LOGGER

Labels = ArrayLike | Segmentation | str | os.PathLike[str]


def score(
    found: Labels, truth: Labels, *, objects: bool = False, match: bool = False, ignore: int | str | None = None
) -> Score:
    """Compare found labels with true ones, as `saf score` does.

    Parameters
    ----------
    found : array, Segmentation or path
        The labels of an image or a volume, or a folder of them. In a `Segmentation` and in saf's own files, 0 marks
        excluded pixels, which are not scored. In any other array or file it is a label.
    truth : array, Segmentation or path
        The true ids in the same shape, or 8-bit colours along one more axis. Folders are paired by name. 0 is a
        class, unless the truth is as sparse as strokes are. NaN and masked entries are never scored.
    objects : bool
        Also match objects, at an IoU above one half. A mask or a map of classes is taken by its connected parts.
        A true point matches the object that it lies in.
    match : bool
        First pair labels with classes so that the most pixels agree.
    ignore : int or str, optional
        The value of the truth that is not scored, or a colour such as "#ff0000". 0 is then a class, unless it is
        that value. With "none", every value is a class.

    Returns
    -------
    Score
        Its `notes` say how the values were read. Its `warnings` are also logged, and name any pair of a folder that
        could not be scored.

    Examples
    --------
    >>> import saf_cli
    >>> result = saf_cli.score([[1, 1, 2, 2, 2]], [[1, 1, 1, 2, 2]])
    >>> result.pixels, result.accuracy, result.confusion
    (5, 0.8, ((2, 1), (0, 2)))
    """
    failures: list[str] = []
    try:
        scoring = Scoring(objects, match, parse_ignore(ignore), failures.append)
        if isinstance(found, str | os.PathLike) and isinstance(truth, str | os.PathLike):
            total = score_paths(Path(found), Path(truth), scoring)
        else:
            total = score_pairs([(_given("found", found, truth), _given("truth", truth, found))], scoring)
    except SafError as error:
        raise type(error)(failures[0] if failures else str(error)) from None
    warnings = (*failures, *all_warnings(total))
    for warning in warnings:
        LOGGER.warning("%s", warning)
    return replace(total, warnings=warnings)


def _given(name: str, labels: Any, other: Any) -> Given:
    if isinstance(labels, str | os.PathLike):
        if is_folder(Path(labels)):
            raise SafError(f"{name} is a folder, whose files are paired by name; give paths for found and truth")
        return Given.file(Path(labels))
    if isinstance(labels, Segmentation):
        names = dict(zip(labels.ids, labels.names or (), strict=False))
        colours = dict(zip(labels.ids, map(hex_code, labels.colours.tolist()), strict=True))
        result = ResultFile(name, "labels", names=names, colours=colours)
        return Given(name, result, as_picture(labels.labels, channels_last=False))
    array = np.atleast_2d(as_numbers(labels, name))
    painted = array.ndim > 2 and array.shape[-1] in (3, 4) and _is_painted(array, other)
    if array.ndim - painted > 3 or not array.size:
        raise SafError(f"{name} must be an image or a volume with no empty axis, not of shape {array.shape}")
    if not painted:
        return Given(name, picture=as_picture(np.ma.array(array, mask=np.ma.getmask(labels)), channels_last=False))
    if array.dtype.kind == "f" or array.min() < 0 or array.max() > 255:
        raise SafError(f"the colours of {name} must be whole numbers from 0 to 255; convert them, or give ids")
    colours_only = array[..., :3].astype(np.uint8)
    opaque = array[..., 3] > 0 if array.shape[-1] == 4 else None
    return Given(name, picture=as_picture(colours_only, opaque, channels_last=True))


def _is_painted(array: np.ndarray, other: Any) -> bool:
    """Whether a last axis of 3 or 4 holds colours, and is not the width of a tiny volume."""
    other = other.labels if isinstance(other, Segmentation) else other
    return array.shape[:-1] == getattr(other, "shape", None) or array.ndim == 4 or min(array.shape[:2]) > 16
