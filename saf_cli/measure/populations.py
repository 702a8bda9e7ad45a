"""How many objects each label has, and how large they are, without bias from those that a border cuts."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from saf_cli.measure.geometry import Geometry
from saf_cli.measure.tables import Table
from saf_cli.picture import Box

if TYPE_CHECKING:
    from saf_cli.measure.pieces import Pieces

PERCENTILES = (10, 50, 90)
_FEW = 10  # fewer objects, such as the pieces of a ground, have no distribution to speak of
_MOST_WEIGHT = 4  # times the median one; an object that barely fits, such as a dish's rim, would stand for hundreds
_MOST_CELLS = 2**20
_MOST_TRIALS = 2**15  # positions at which a box is tried


@dataclass(frozen=True)
class Population:
    """The objects of one label. `count` allows for those that are cut. The `diameters` are those of the whole ones, in
    ascending order, and each stands for as many objects as its weight says. `specks` counts the objects of
    fewer than 3 × 3 pixels, or 3 × 3 × 3. They lie in a `slab` if the stack is too thin for most of them."""

    objects: int
    count: float
    specks: int
    diameters: np.ndarray
    weights: np.ndarray
    slab: bool = False

    def percentile(self, rank: float, power: int = 0) -> float | None:
        """By number, or with a `power` of 3 by volume."""
        if not len(self.weights):
            return None
        weights = self.weights * self.diameters**power
        below = (np.cumsum(weights) - weights / 2) / weights.sum()
        return float(np.interp(rank / 100, below, self.diameters))

    @property
    def quantiles(self) -> list[float]:
        """Diameters that each stand for an equal share of the objects, so that images can be pooled."""
        return [float(f"{self.percentile(rank):.4g}") for rank in range(2, 100, 4)] if len(self.weights) else []

    @property
    def mostly_cut(self) -> bool:
        """Whether the sizes rest on less than half of the objects, by Kish's effective sample size."""
        sample = self.weights.sum() ** 2 / np.square(self.weights).sum() if len(self.weights) else 0
        return self.objects >= _FEW and sample < self.objects / 2

    @property
    def mostly_specks(self) -> bool:
        return self.objects >= _FEW and self.specks > self.objects / 2


def population(pieces: "Pieces", diameters: np.ndarray, cut_by_mask: np.ndarray, field: "FieldOfView") -> Population:
    """That of these objects. One counts half for each border that cuts it, since the next field would show it too."""
    if not len(diameters):
        return Population(0, 0.0, 0, diameters, diameters)
    ndim, extents = len(field.shape), pieces.stops - pieces.starts
    borders = (pieces.starts == 0).astype(np.int8) + (pieces.stops == field.shape)
    slab = ndim == 3 and bool(2 * np.median(extents[:, 0]) > field.shape[0] or np.mean(borders[:, 0] > 0) > 2 / 3)
    if slab:
        borders[:, 0] = 0
    weights = field.weights(pieces.starts, pieces.stops, slab)
    whole = np.flatnonzero(weights)
    if len(whole):
        weights = weights.clip(max=_MOST_WEIGHT * np.median(weights[whole]))
    # If the mean extent is n pixels, one in n of those that touch a border is whole and just ends there.
    loss = (1 - 1 / np.average(extents, axis=0, weights=weights if len(whole) else None)) / 2
    cut = np.flatnonzero(borders.any(axis=1) | cut_by_mask)
    shares = (1 - borders[cut] * loss).prod(axis=1) * (1 - cut_by_mask[cut] * loss.mean())
    count, specks = round(len(diameters) - len(cut) + float(shares.sum()), 2), int(np.sum(pieces.pixels < 3**ndim))
    whole = whole[np.argsort(diameters[whole], kind="stable")]
    return Population(len(diameters), count, specks, diameters[whole], weights[whole], slab)


def statistics(
    found: dict[int, Population], labels: int, area: float, geometry: Geometry, **more: np.ndarray
) -> dict[str, Any]:
    """For a summary: the units, and lists with an entry for each label, which is None where there is no
    value. `area` is that of all valid pixels. `more` has further values for each label, from 0 on."""

    def listed(value: Callable[[Population], float | None]) -> list[float | None]:
        return [value(found[label]) if label in found else None for label in range(1, labels + 1)]

    def known(values: np.ndarray) -> list[float | None]:
        return [values.item(at) if at in found and np.isfinite(values[at]) else None for at in range(1, labels + 1)]

    return {
        "objects": listed(lambda one: one.objects),
        "count": listed(lambda one: one.count),
        "density": listed(lambda one: one.count / area if area else None),
        "density_unit": f"1/{geometry.area_unit}",
        **{f"d{rank}": listed(partial(Population.percentile, rank=rank)) for rank in PERCENTILES},
        "length_unit": geometry.length_unit,
        **{f"dv{rank}": listed(partial(Population.percentile, rank=rank, power=3)) for rank in PERCENTILES},
        **{heading: known(values) for heading, values in more.items()},
    }


def statistics_table(summed: dict[str, Any], labels: int) -> Table:
    """The `statistics` as columns, with NaN where there is no value."""
    return {
        heading: np.full(labels, value, object) if isinstance(value, str) else np.array(value, float)
        for heading, value in summed.items()
    }


class FieldOfView:
    """An image less what its mask hides. The mask is kept in cells, which in a large image are coarser than pixels."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = np.array(shape)
        self._cell = _thinning(self.shape, _MOST_CELLS)
        self._hidden = np.zeros(-(-self.shape // self._cell), bool)

    def hide(self, box: Box, hidden: np.ndarray) -> None:
        places = zip(np.nonzero(hidden), box, self._cell, strict=True)
        self._hidden[tuple((along + part.start) // cell for along, part, cell in places)] = True

    def weights(self, starts: np.ndarray, stops: np.ndarray, slab: bool = False) -> np.ndarray:
        """For how many objects of its size each one stands, given their bounding boxes (Miles and Lantuéjoul).

        That is 0 unless the box, with a pixel all around, lies within the field. Otherwise it is the field's size over
        the number of positions at which such a box would. In a `slab`, the first and the last slice cut nothing.
        """
        starts, stops = starts - 1, stops + 1
        if slab:
            starts[:, 0], stops[:, 0] = 0, self.shape[0]
        whole = np.flatnonzero(((starts >= 0) & (stops <= self.shape)).all(axis=1))
        weights, starts, stops = np.zeros(len(starts)), starts[whole], stops[whole]
        if not self._hidden.any():
            weights[whole] = self.shape.prod() / (self.shape + 1 - (stops - starts)).prod(axis=1)
            return weights
        sums = np.pad(self._hidden, (1, 0)).astype(np.int32)
        for axis in range(sums.ndim):
            sums.cumsum(axis, out=sums)
        starts, stops = starts // self._cell, -(-stops // self._cell)
        clear = _hidden_within(sums, starts.T, stops.T) == 0
        sizes, kinds = np.unique((stops - starts)[clear], axis=0, return_inverse=True)
        positions = np.array([_clear_positions(sums, size) for size in sizes])
        weights[whole[clear]] = np.count_nonzero(~self._hidden) / positions[kinds.ravel()]
        return weights


def _thinning(shape: np.ndarray, most: int) -> np.ndarray:
    """A step along each axis that leaves at most this many places. Short axes are thinned last."""
    steps = np.ones(len(shape), int)
    while math.prod((lengths := -(-shape // steps)).tolist()) > most:
        steps[lengths.argmax()] *= 2
    return steps


def _hidden_within(sums: np.ndarray, starts: Sequence | np.ndarray, stops: Sequence | np.ndarray) -> np.ndarray:
    """The number of hidden cells in boxes, from the summed-area table. Corners are an index or slice for each axis."""
    signed = [((start, -1), (stop, 1)) for start, stop in zip(starts, stops, strict=True)]
    corners = (zip(*corner, strict=True) for corner in itertools.product(*signed))
    return np.asarray(sum(math.prod(signs) * sums[index] for index, signs in corners))


def _clear_positions(sums: np.ndarray, size: np.ndarray) -> float:
    """At about how many positions a box of this many cells holds no hidden one. It is known to fit somewhere."""
    room = sums.shape - size
    steps = _thinning(room, _MOST_TRIALS)
    starts = [slice(step // 2, end, step) for end, step in zip(room, steps, strict=True)]
    stops = [slice(side + step // 2, None, step) for side, step in zip(size, steps, strict=True)]
    clear = _hidden_within(sums, starts, stops) == 0
    return max(int(clear.sum()), 1) * math.prod(room.tolist()) / clear.size
