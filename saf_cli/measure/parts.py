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
        inside = ids > 0
        members, count = ids[inside].astype(np.intp) - 1, int(ids.max(initial=0))
        places = [along + start for along, start in zip(np.nonzero(inside), corner, strict=True)]
        return cls(
            _reduced(np.maximum, members, count, labels[inside]),
            np.bincount(members, minlength=count),
            _reduced(np.minimum, members, count, np.ravel_multi_index(places, shape)),
            np.column_stack([_reduced(np.minimum, members, count, along) for along in places]),
            np.column_stack([_reduced(np.maximum, members, count, along) + 1 for along in places]),
            np.column_stack([np.bincount(members, along, count) for along in places]),
            np.column_stack([np.bincount(members, plane[inside], count) for plane in np.moveaxis(values, -1, 0)]),
        )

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
    way.at(result, members, column)
    return result
