"""Samples that do not depend on chance."""

from collections.abc import Sequence

import numpy as np

from saf_cli.picture import Picture

_GOLDEN = (5**0.5 - 1) / 2
LEAST_SQUARE = 1e-14  # stands for zero in a divisor, just above the rounding error of a squared distance


def spread_indices(n: int, count: int) -> np.ndarray:
    """`count` increasing indices below n, one from each equal stretch; all of them if there are no more.

    The position within a stretch follows the golden ratio, so the sample cannot lock on to columns or stripes.
    """
    if n <= count:
        return np.arange(n)
    starts, turns = np.arange(count + 1) * n // count, np.arange(count) * _GOLDEN
    return starts[:-1] + ((turns - np.floor(turns)) * (starts[1:] - starts[:-1])).astype(np.intp)


def spread_places(where: np.ndarray, count: int) -> np.ndarray:
    """The flat indices of so many entries that are not 0, evenly spread."""
    if where.all():
        return spread_indices(where.size, count)
    places = np.flatnonzero(where)
    return places[spread_indices(len(places), count)]


def sample_rows(pictures: Sequence[Picture], count: int = 6000) -> np.ndarray:
    """The values of about `count` valid pixels, evenly spread, in float64."""
    share = count / sum(np.count_nonzero(picture.mask) for picture in pictures)
    parts = (picture.gather(picture.values) for picture in pictures)
    return np.concatenate([rows[spread_indices(len(rows), int(share * len(rows)) + 1)] for rows in parts], dtype=float)


def count_values(pictures: Sequence[Picture], most: int) -> int:
    """How many different values a sample has, counted no further than `most`."""
    seen = set()
    for row in sample_rows(pictures):
        seen.add(row.tobytes())
        if len(seen) == most:
            break
    return len(seen)


def adjacent_differences(pictures: Sequence[Picture], lag: int = 1, count: int = 12000) -> np.ndarray:
    """The differences of about `count` pairs of valid pixels that lie `lag` apart, one row each."""
    differences = []
    for picture in pictures:
        valid, rows = picture.mask.ravel(), picture.values.reshape(-1, picture.channels)
        sample, (height, width) = spread_places(picture.mask, count // len(pictures) // 2 + 1), picture.shape[-2:]
        # Slices often lie farther apart than pixels, so they would overstate the noise.
        for stride, length in ((width, height), (1, width)):
            here = sample[sample // stride % length >= lag]
            here = here[valid[here - lag * stride]]
            differences.append(rows.take(here, axis=0) - rows.take(here - lag * stride, axis=0))
    return np.concatenate(differences)


def median_difference(pictures: Sequence[Picture], lag: int = 1, count: int = 12000) -> float:
    """The median squared difference of pixels that lie `lag` apart."""
    differences = adjacent_differences(pictures, lag, count)
    squares = np.einsum("ij,ij->i", differences, differences)
    return max(float(np.median(squares)) if len(squares) else 0.0, LEAST_SQUARE)
