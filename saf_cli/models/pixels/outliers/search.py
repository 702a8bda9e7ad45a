"""Finds the outliers of some pictures. Pixels count as such only if the classes have a better use for their label.

A few far pixels may be dust, or the very pores that the user is after. So they are judged by what the rest holds: if
that falls into c clear classes without them, they are outliers. Classes are clear if they are modes of the values, or
large regions that meet at edges. What was drawn over the image needs less proof.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saf_cli.clustering.kmeans import nearest_centres
from saf_cli.clustering.search import search_centres
from saf_cli.features.orientation import upright
from saf_cli.features.sampling import LEAST_SQUARE, adjacent_differences, spread_indices
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import FeatureTransform
from saf_cli.flow.planar.averaging import average
from saf_cli.models.pixels.outliers.drawn import find_drawn
from saf_cli.models.pixels.outliers.places import FEW, share_and_aside
from saf_cli.models.pixels.outliers.rule import MOST_OUTLIERS, Outliers
from saf_cli.models.pixels.selection import SMOOTHING, Choice, Trials, fit_transform, sample_crops
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import Options
from saf_cli.picture import Picture, gather_all

_ROUNDS = 4  # each takes away one class of suspects
_APART = 4.0  # standard deviations of the nearest class, beyond which a pixel may be an outlier
# Ashman's D. The halves of a Gaussian have 2.65, and those of an even ramp of light 3.46.
_ONE_MODE, _TWO_MODES = 3.0, 3.6
_DISTINCT = 3.0  # times the D that is left with one more class
# The class that gets the suspects' label must be so many times larger than they are, within these shares of the pixels.
# Otherwise it may be just the dimmer ones of the same objects, their halo, or the tail of the noise.
_LARGER, _SHARES = 10.0, (0.05, 0.15)
_LETTERS = 0.003  # of the pixels
_WIDER = (4, 8)  # further dilations of averaging, which bring out the modes of a grainy image
# The edge contrast of criterion.py. The contours of a smooth random field have 0.5 to 1, and those of a texture more.
_ON_EDGES = 1.6
_LARGE = 0.5  # of an equal share
_SAMPLE = 3000


def find_outliers(pictures: Sequence[Picture], options: Options, drawn: Outliers | None = None) -> Outliers:
    """Other features than the values have classes that these cannot show, so only what is `drawn` counts there."""
    rule = drawn = find_drawn(pictures, options) if drawn is None else drawn
    if not options.by_value:
        return drawn
    none, pictures = replace(drawn, colours=()), list(map(upright, pictures))
    found, far = none, 0.0
    for _ in range(_ROUNDS):
        rest = rule.clear_of(pictures)
        classes = _Classes(none, rest, options.c)
        if rule and (classes.are_clear(np.clip(_LARGER * far, *_SHARES)) if far else not classes.spare_a_label()):
            found = rule
        for cut in classes.cuts():
            share, aside = share_and_aside(replace(none, cuts=(cut,)), rest)
            if aside or 0 < share < FEW:
                # Thin letters have no pixel of their full colour, but lie on its side of the cut.
                letters = aside and share < _LETTERS and any(np.append(one, 1) @ cut > 0 for one in drawn.colours)
                rule, far = replace(rule, cuts=(*rule.cuts, cut)), far + share * (not letters)
                break
        else:
            break
        if share_and_aside(rule, pictures)[0] > MOST_OUTLIERS:
            break
    return found


class _Pair(NamedTuple):
    """Two classes: Ashman's D (Ashman et al. 1994), the smaller one's share, and the step between their centres."""

    separation: float
    share: float
    step: np.ndarray


class _Classes:
    """The classes with which the flow would start, on the raw values of some crops."""

    def __init__(self, none: Outliers, pictures: Sequence[Picture], c: int) -> None:
        self._none, self._crops, self._c = none, sample_crops(pictures), c
        scaling = Scaling.fit([crop.pick(none.channels) for crop in self._crops], robust=True)
        self._base = FeatureTransform(scaling, none.channels)
        _, self._features = fit_transform(self._base, self._crops, Choice(), c)
        self._lattice = lattice = Lattice(self._crops, CALIBRATION_NEIGH, max(_WIDER))
        rows = gather_all(self._features)
        self._x = average(lattice, lattice.planes(rows, rows[0]), SMOOTHING["light"][0])[0]
        self._centres = search_centres(self._x, c)[0]

    def cuts(self) -> list[np.ndarray]:
        """For each class that lies far outside the larger ones, a cut that parts it from them. The smallest first."""
        labels = self._lattice.gather(nearest_centres(self._x, self._centres)[0])
        rows, cuts = gather_all(self._crops), []
        members = sorted(filter(len, (np.flatnonzero(labels == label) for label in range(self._c))), key=len)
        samples = [self._none.in_units(rows[one[spread_indices(len(one), _SAMPLE)]]) for one in members]
        for rank, sample in enumerate(samples[:-1]):
            if len(members[rank]) <= MOST_OUTLIERS * len(rows) and len(cut := _cut(sample, samples[rank + 1 :])):
                cuts.append(cut)
        return cuts

    def are_clear(self, least_share: float) -> bool:
        """Whether there are c classes, any two of which are two modes, and the most alike have this share each.

        Phases whose values overlap have no modes, so large ones may show by their edges instead.
        """
        wide = average(self._lattice, self._x, _WIDER)[0]
        views = (self._x, self._centres), (wide, search_centres(wide, self._c)[0])
        closest = [self._closest(*view) for view in views if len(view[1]) == self._c]
        if any(pair.separation > _TWO_MODES and pair.share > least_share for pair in closest):
            return True
        if not closest or closest[-1].share < _LARGE / self._c:
            return False
        return Trials(self._base, self._crops, self._c)(Choice(smoothing="strong")).log_contrast > np.log(_ON_EDGES)

    def spare_a_label(self) -> bool:
        """Whether the last class is needless: it is missing, splits the noise, or divides distinct classes further."""
        if len(self._centres) < self._c:
            return True
        separation, _, step = self._closest(self._x, self._centres)
        noise = np.square(adjacent_differences(self._features) @ step)
        if separation < _ONE_MODE and 2 * (step @ step) ** 2 * len(noise) < noise.sum():
            return True
        fewer = search_centres(self._x, self._c - 1)[0] if self._c > 2 else np.empty(0)
        return len(fewer) > 1 and self._closest(self._x, fewer).separation > _DISTINCT * max(separation, _ONE_MODE)

    def _closest(self, x: np.ndarray, centres: np.ndarray) -> _Pair:
        return min(self._pairs(x, centres), key=lambda pair: pair.separation)

    def _pairs(self, x: np.ndarray, centres: np.ndarray) -> list[_Pair]:
        labels, pairs = nearest_centres(x, centres)[0][self._lattice.sample], []
        points = x[1:, self._lattice.sample].T.astype(np.float64)
        for first, second in itertools.combinations(range(len(centres)), 2):
            step = centres[first] - centres[second]
            along = [(points[labels == label] - centres[label]) @ step for label in (first, second)]
            variance = sum(np.square(one).clip(max=(step @ step) ** 2).sum() / max(len(one), 1) for one in along) / 2
            separation = float(step @ step / np.sqrt(variance + LEAST_SQUARE**2))
            pairs.append(_Pair(separation, min(map(len, along)) / len(points), step))
        return pairs


@np.errstate(all="ignore")
def _cut(suspects: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """A plane between the suspects and the nearest class that is well clear of all classes; empty if there is none."""
    middle = np.median(suspects, axis=0)
    step = min((middle - np.median(one, axis=0) for one in classes), key=lambda step: step @ step)
    # The quantiles at 0 and 2 standard deviations, since the classes may still hold other outliers.
    centres, upper = np.array([np.sort(one @ step)[[len(one) // 2, int(0.977 * len(one))]] for one in classes]).T
    edge = np.max(centres + _APART * (upper - centres) / 2)
    cut = np.append(step, -max(edge, (centres.max() + middle @ step) / 2))
    return cut if edge < middle @ step and np.isfinite(cut).all() else np.empty(0)
