"""How many objects each label has, and how large they are, without bias from those that a border cuts."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from saf_cli.measure.geometry import Geometry
from saf_cli.measure.tables import Table

if TYPE_CHECKING:
    from saf_cli.measure.survey import Survey

PERCENTILES = (10, 50, 90)
_FEW = 10  # fewer objects, such as the pieces of a ground, have no distribution to speak of


@dataclass(frozen=True)
class Population:
    """The objects of one label. `count` allows for those that are cut. The `diameters` are those of the whole ones, in
    ascending order, and each stands for as many objects as its weight says. `specks` counts the objects of
    fewer than 3 × 3 pixels, or 3 × 3 × 3."""

    objects: int
    count: float
    specks: int
    diameters: np.ndarray
    weights: np.ndarray

    def percentile(self, rank: float) -> float | None:
        if not len(self.weights):
            return None
        below = (np.cumsum(self.weights) - self.weights / 2) / self.weights.sum()
        return float(np.interp(rank / 100, below, self.diameters))

    @property
    def mostly_cut(self) -> bool:
        """Whether the sizes rest on less than half of the objects, by Kish's effective sample size."""
        sample = self.weights.sum() ** 2 / np.square(self.weights).sum() if len(self.weights) else 0
        return self.objects >= _FEW and sample < self.objects / 2

    @property
    def mostly_specks(self) -> bool:
        return self.objects >= _FEW and self.specks > self.objects / 2


def populations(survey: "Survey", diameters: np.ndarray, labels: Collection[int]) -> dict[int, Population]:
    """That of each of these labels."""
    parts, found = survey.parts, {}
    weights, order = survey.window.weights(parts.starts, parts.stops), np.lexsort([diameters, parts.labels])
    ordered = parts.labels[order]
    for label in labels:
        rows = order[np.searchsorted(ordered, label) : np.searchsorted(ordered, label, "right")]
        whole, extents = rows[weights[rows] > 0], parts.stops[rows] - parts.starts[rows]
        count = 0.0
        if len(rows):
            usual = np.average(extents, axis=0, weights=weights[rows] if len(whole) else None)
            count = _count(survey.borders[rows], survey.cut_by_mask[rows], usual)
        specks = int(np.count_nonzero(parts.pixels[rows] < 3**survey.geometry.ndim))
        found[label] = Population(len(rows), count, specks, diameters[whole], weights[whole])
    return found


def _count(borders: np.ndarray, cut_by_mask: np.ndarray, extent: np.ndarray) -> float:
    """An object counts half for each border that cuts it, since the next field of view would show it too.

    `borders` says how many it touches along each axis. If the mean `extent` is n pixels, one in n of those that
    touch a border is whole and just ends there.
    """
    loss = (1 - 1 / extent) / 2
    return round(float(((1 - borders * loss).prod(axis=1) * (1 - cut_by_mask * loss.mean())).sum()), 2)


def statistics(found: dict[int, Population], labels: int, area: float, geometry: Geometry) -> dict[str, Any]:
    """For a summary: the units, and lists with an entry for each label, which is None where there is no
    value. `area` is that of all valid pixels."""

    def listed(value: Callable[[Population], float | None]) -> list[float | None]:
        return [value(found[label]) if label in found else None for label in range(1, labels + 1)]

    return {
        "objects": listed(lambda one: one.objects),
        "count": listed(lambda one: one.count),
        "density": listed(lambda one: one.count / area if area else None),
        "density_unit": f"1/{geometry.area_unit}",
        **{f"d{rank}": listed(partial(Population.percentile, rank=rank)) for rank in PERCENTILES},
        "length_unit": geometry.length_unit,
    }


def statistics_table(summed: dict[str, Any], labels: int) -> Table:
    """The `statistics` as columns, with NaN where there is no value."""
    return {
        heading: np.full(labels, value, object) if isinstance(value, str) else np.array(value, float)
        for heading, value in summed.items()
    }
