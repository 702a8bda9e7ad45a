"""Scribbles that are handed in as arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_numbers
from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.legend import Legend
from saf_cli.picture import Picture
from saf_cli.scribbles.classes import find_classes
from saf_cli.scribbles.marks import Drawing, Marks, as_rgba, find_marks
from saf_cli.scribbles.nearness import nearness_steps, with_nearness


def with_strokes(pictures: Sequence[Picture], scribbles: Sequence[ArrayLike | None]) -> tuple[Legend, list[Picture]]:
    """`scribbles` has an entry for each picture. Nearness counts only where a single one is drawn on."""
    if len(scribbles) != len(pictures):
        raise SafError(f"scribbles must have an entry for each of the {len(pictures)} image(s), not {len(scribbles)}")
    with naming("scribbles"):
        legend, strokes = find_classes(list(map(_marks, pictures, scribbles)))
    drawn, lone = [], sum(map(bool, strokes)) == 1
    for source, (picture, one) in enumerate(zip(pictures, strokes, strict=True)):
        if one and lone:
            steps = nearness_steps(picture.shape)
            one = with_nearness(one, picture.crop(tuple(slice(0, None, n) for n in steps)), steps)
        drawn.append(replace(picture, strokes=one and replace(one, source=source)))
    return legend, drawn


def _marks(picture: Picture, scribbles: ArrayLike | None) -> Marks:
    if scribbles is None:
        return Marks(np.empty((0, len(picture.shape)), np.int32))
    array = as_numbers(scribbles, "it")
    array = array[..., None] if array.shape == picture.shape else array
    if array.shape[:-1] != picture.shape or array.shape[-1] > 4:
        raise SafError(f"it must have the image's spatial shape {picture.shape}, not {np.shape(scribbles)}")
    white = 65535 if array.dtype == np.uint16 else 1 if array.dtype.kind == "f" and np.nanmax(array) <= 1 else 255
    boxes = [tuple(slice(0, length) for length in picture.shape)]
    drawn = Picture(array, np.isfinite(array).all(axis=-1) if array.dtype.kind == "f" else None)
    return find_marks(Drawing(picture.shape, boxes, drawn.crop, lambda box: as_rgba(array[box], white), picture.crop))
