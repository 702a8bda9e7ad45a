"""Measurements of parts of an image, kept as sums so that parts from different blocks can be joined."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Parts:
    """A row for each part: its label, its number of pixels, the row-major index of the first one, the corners of its
    box (`stops` is exclusive), and the sums of its pixels' positions and values."""

    labels: np.ndarray
    pixels: np.ndarray
    first: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(
        cls, ids: np.ndarray, labels: np.ndarray, values: np.ndarray, corner: Sequence[int], shape: Sequence[int]
    ) -> "Parts":
        """Measure the parts in a block at `corner` of an image of `shape`. `ids` count from 1; 0 is no part."""
        begins = np.ones(ids.shape, bool)  # where a run of one id begins along X; runs are far fewer than pixels
        begins[..., 1:] = ids[..., 1:] != ids[..., :-1]
        firsts = np.flatnonzero(begins)
        inside = ids.ravel()[firsts] > 0
        lengths = np.diff(firsts, append=ids.size)[inside]
        with np.errstate(invalid="ignore", over="ignore"):  # excluded pixels may hold anything
            sums = np.add.reduceat(values.reshape(ids.size, -1), firsts, dtype=float)[inside]
        local = np.unravel_index(firsts[inside], ids.shape)
        members, starts = ids[local].astype(np.intp) - 1, np.column_stack(local) + corner
        stops = starts + 1
        stops[:, -1] += lengths - 1
        first, places = np.ravel_multi_index(tuple(starts.T), shape), lengths[:, None] * (starts + stops - 1) / 2
        return cls(labels[local], lengths, first, starts, stops, places, sums).merged(members)

    @classmethod
    def joined(cls, parts: Sequence["Parts"]) -> "Parts":
        return cls(*(np.concatenate([getattr(one, field.name) for one in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.pixels)

    def take(self, rows: np.ndarray) -> "Parts":
        return Parts(*(getattr(self, field.name)[rows] for field in fields(self)))

    def merged(self, owners: np.ndarray) -> "Parts":
        """The parts after joining: part i becomes a piece of the new part owners[i]."""
        ways = (np.maximum, np.add, np.minimum, np.minimum, np.maximum, np.add, np.add)
        count, columns = int(owners.max(initial=-1)) + 1, (getattr(self, field.name) for field in fields(self))
        return Parts(*(_reduced(way, owners, count, column) for way, column in zip(ways, columns, strict=True)))

    @property
    def centroids(self) -> np.ndarray:
        return self.places / self.pixels[:, None]


def _reduced(way: np.ufunc, members: np.ndarray, count: int, column: np.ndarray) -> np.ndarray:
    result = np.zeros((count, *column.shape[1:]), column.dtype)
    if way is np.minimum:
        result[members] = column
    for into, own in zip(np.atleast_2d(result.T), np.atleast_2d(column.T), strict=True):  # `at` is fast only in 1-D
        way.at(into, members, own)
    return result
