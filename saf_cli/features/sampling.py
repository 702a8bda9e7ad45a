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
    stretch = np.arange(count)
    first = stretch * n // count
    return first + (stretch * _GOLDEN % 1 * ((stretch + 1) * n // count - first)).astype(np.intp)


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
        mask = picture.mask
        places = np.flatnonzero(mask)
        sample = np.unravel_index(places[spread_indices(len(places), count // len(pictures) // 2 + 1)], mask.shape)
        for axis in (-2, -1):  # slices often lie farther apart than pixels, so they would overstate the noise
            here = np.array(sample)[:, sample[axis] >= lag]
            before = here.copy()
            before[axis] -= lag
            differences.append((picture.values[tuple(here)] - picture.values[tuple(before)])[mask[tuple(before)]])
    return np.concatenate(differences)


def median_difference(pictures: Sequence[Picture], lag: int = 1) -> float:
    """The median squared difference of pixels that lie `lag` apart."""
    differences = adjacent_differences(pictures, lag)
    return max(float(np.median(np.square(differences).sum(axis=1))) if len(differences) else 0.0, LEAST_SQUARE)
