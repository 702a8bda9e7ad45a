"""Objects that are found in some channels of an image, and measured in all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from saf_cli.measure.objects import Labelled, Objects


def found_in(channels: Sequence[int] | None, image: Labelled, find: Callable[[Labelled], Objects]) -> Objects:
    """`find` sees only these channels, counted from 0; None means all."""
    if channels is None:
        return find(image)
    found = find(replace(image, values=lambda box: image.values(box).take(channels, axis=-1)))

    def sums(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = numbers[numbers > 0] - 1
        return np.column_stack([np.bincount(rows, channel, len(found.parts)) for channel in values[numbers > 0].T])

    totals = sum(sums(found.numbers[found.ids[box]], image.values(box)) for box in image.boxes)
    return replace(found, parts=replace(found.parts, values=np.asarray(totals, float)))
