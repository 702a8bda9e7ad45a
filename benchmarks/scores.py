"""How good a segmentation is."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from saf_cli.measure import agreement

NOT_SCORED = 255


class RegionScores(NamedTuple):
    covering: float
    rand_index: float
    variation_of_information: float


def adjusted_rand_index(labels: np.ndarray, truth: np.ndarray) -> float:
    """Hubert and Arabie's index, over the pixels that the truth scores."""
    scored = truth != NOT_SCORED
    return agreement.adjusted_rand_index(_overlaps(labels[scored], truth[scored]))


def region_scores(photos: Iterable[tuple[np.ndarray, Sequence[np.ndarray]]]) -> RegionScores:
    """BSDS500's scores of (regions, human segmentations) pairs.

    As in that benchmark, covering is pooled over all human segmentations, while the other two are averaged within
    each photo first.
    """
    tables = [[_overlaps(regions, human) for human in humans] for regions, humans in photos]
    pooled = [table for photo in tables for table in photo]
    return RegionScores(
        float(sum(map(_covered_area, pooled)) / sum(table.sum() for table in pooled)),
        float(np.mean([np.mean([_rand_index(table) for table in photo]) for photo in tables])),
        float(np.mean([np.mean([_variation_of_information(table) for table in photo]) for photo in tables])),
    )


def psnr(reconstruction: np.ndarray, image: np.ndarray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / np.mean((reconstruction.astype(float) - image) ** 2)))


def boundary_length(labels: np.ndarray) -> float:
    """Label changes per pixel: the pairs of neighbours along any axis that differ, over the number of pixels."""
    return float(sum(np.count_nonzero(np.diff(labels, axis=axis)) for axis in range(labels.ndim)) / labels.size)


def _overlaps(labels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The contingency table: a row for each label that occurs, a column for each true class."""
    rows, columns = (np.unique(array.ravel(), return_inverse=True)[1] for array in (labels, truth))
    height, width = rows.max() + 1, columns.max() + 1
    return np.bincount(rows * width + columns, minlength=height * width).reshape(height, width).astype(float)


def _pair_counts(table: np.ndarray) -> list[float]:
    """The pairs of pixels that are together in both partitions, in the first, in the second, and all pairs."""
    return [float(np.sum(n * (n - 1)) / 2) for n in (table, table.sum(1), table.sum(0), table.sum())]


def _rand_index(table: np.ndarray) -> float:
    both, in_labels, in_truth, total = _pair_counts(table)
    return 1 - (in_labels + in_truth - 2 * both) / total


def _covered_area(table: np.ndarray) -> float:
    """The true regions' areas, each weighted by its best intersection over union."""
    return float(table.sum(0) @ agreement.ious(table).max(0))


def _variation_of_information(table: np.ndarray) -> float:
    return 2 * _entropy(table) - _entropy(table.sum(0)) - _entropy(table.sum(1))


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-shares @ np.log2(shares))
