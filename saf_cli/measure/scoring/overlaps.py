"""The sparse contingency table of two label images."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Overlaps:
    """A row for each pair of a `found` and a `truth` value that share `pixels`."""

    found: np.ndarray
    truth: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, found: np.ndarray, truth: np.ndarray) -> "Overlaps":
        """Labels come in runs, and sorting those is much quicker than sorting the pixels."""
        found, truth = found.ravel(), truth.ravel()
        starts = np.flatnonzero(np.append(True, (found[1:] != found[:-1]) | (truth[1:] != truth[:-1])))
        return cls.summed(found[starts], truth[starts], np.diff(starts, append=len(found)))

    @classmethod
    def summed(cls, found: np.ndarray, truth: np.ndarray, pixels: np.ndarray) -> "Overlaps":
        """From rows in which a pair may occur more than once."""
        (labels, rows), (classes, columns) = (np.unique(side, return_inverse=True) for side in (found, truth))
        keys, sums = totals(rows * len(classes) + columns, pixels)
        return cls(labels[keys // len(classes)], classes[keys % len(classes)], sums)

    @classmethod
    def joined(cls, parts: Iterable["Overlaps"]) -> "Overlaps":
        columns = zip(*((part.found, part.truth, part.pixels) for part in parts), strict=True)
        return cls.summed(*map(np.concatenate, columns))

    @property
    def total(self) -> int:
        return int(self.pixels.sum())

    def where(self, rows: np.ndarray) -> "Overlaps":
        return Overlaps(self.found[rows], self.truth[rows], self.pixels[rows])

    def dense(self, classes: Sequence[int], labels: Sequence[int]) -> np.ndarray:
        """A row for each true class and a column for each found label. Both lists are sorted and complete."""
        table = np.zeros((len(classes), len(labels)), np.int64)
        table[np.searchsorted(classes, self.truth), np.searchsorted(labels, self.found)] = self.pixels
        return table


def totals(keys: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of `pixels` for each."""
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(places, pixels, len(distinct)).astype(np.int64)
