"""The default's test for --features lines: do things stand out from a ground on which no threshold would find them?

It looks at a sample at half the resolution, and takes the cheapest steps first. In doubt it says no.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.clustering.kmeans import explained_by_cuts
from saf_cli.features.contrast import (
    RADII,
    Relief,
    edge_shares,
    find_ground,
    halved,
    mean_grey,
    skewness,
    threshold_for,
)
from saf_cli.features.filters import soften
from saf_cli.features.illumination import Flattening, all_with_illumination
from saf_cli.features.layouts import channel_indices
from saf_cli.features.sampling import sample_crops, sample_rows, spread_indices, subsample, upright
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import FeatureTransform
from saf_cli.options import Options
from saf_cli.picture import Picture, count_valid

_LEAST_PIXELS = 4096
_PIXELS = 2**20  # a smaller sample has crops that are too narrow to show the ground under wide things
_ONE_SIDED = 0.35  # skewness
_SHARES = (0.005, 0.3)  # of the pixels; fewer are specks, and more leave no ground
_TWO_MODES = 0.85  # the share of the variance that a split explains; it is 0.64 for a Gaussian, 0.75 for a ramp
_GROUND_EDGES = 0.4  # of the image's edges
_RIM = 4  # pixels along a mask, which seldom follows the edge of the field exactly
# The F1 score of the best threshold at which the values will do. More than two classes can share the work.
_FOUND_BY_TWO, _FOUND_BY_MORE = 0.8, 0.35
_SLACK = 0.1  # by how much that score may exceed the skewness
_GAP = 0.25  # of the rarer mode's pixels
_SAMPLE = 10_000


def calls_for_lines(pictures: Sequence[Picture], options: Options) -> bool:
    channels = channel_indices(options.channels, pictures[0].channels)
    pictures = list(map(upright, pictures))
    crops = [crop.pick(channels) for crop in sample_crops(pictures, _PIXELS)]
    if count_valid(crops) < _LEAST_PIXELS:
        return False
    scaling = Scaling.fit(crops, robust=True)
    if not (small := halved([scaling.apply(crop) for crop in crops])):
        return False
    unit = mean_grey(small)
    if abs(skew := _skewness(small)) < _ONE_SIDED or _split(_hues(small, unit)) > _TWO_MODES:
        return False
    reliefs = [Relief.of(one, unit, bright=skew > 0) for one in small]
    grounds = find_ground(reliefs, RADII[len(small[0].shape)][:-1])[1]
    greys, inner = [one.soft for one in reliefs], list(map(_without_rim, reliefs))
    if _split(_rows(reliefs, grounds)) > _TWO_MODES or edge_shares(greys, [grounds], inner)[0] > _GROUND_EDGES:
        return False  # the ground has classes of its own
    strengths = list(map(Relief.strength, reliefs, grounds))
    trimmed = list(map(Relief.trimmed, reliefs, strengths, grounds))
    things = _rows(reliefs, trimmed) > threshold_for(_rows(reliefs, strengths))
    # The better a threshold does, the clearer the things must be.
    enough = min(abs(skew) + _SLACK, _FOUND_BY_TWO if options.c == 2 else _FOUND_BY_MORE)
    if not _SHARES[0] < things.mean() < _SHARES[1] or _best_f1(_rows(reliefs, greys), things) >= enough:
        return False
    # Where it is the light that varies, the values will do once that is corrected.
    evened = FeatureTransform(scaling, channels, Flattening())
    lit = sample_crops(all_with_illumination(pictures, options))
    return not _has_gap(sample_rows(list(map(evened, lit))).mean(axis=1))


def _skewness(pictures: Sequence[Picture]) -> float:
    """That of a logarithm favours dark things, so the negative has its say too."""
    top = sample_rows(pictures).max()
    negatives = [replace(one, values=top - one.values) for one in pictures]
    return max(skewness(pictures, mean_grey(pictures)), -skewness(negatives, mean_grey(negatives)), key=abs)


def _rows(reliefs: Sequence[Relief], planes: Sequence[np.ndarray]) -> np.ndarray:
    """A plane for each relief, at a sample of the valid pixels."""
    parts = [one.picture.gather(plane) for one, plane in zip(reliefs, planes, strict=True)]
    return subsample(np.concatenate(parts), _SAMPLE)


def _hues(pictures: Sequence[Picture], unit: float) -> np.ndarray:
    """The main way in which the ratios of the channels vary. The grey cannot see classes that differ in these."""
    logarithms = np.log(sample_rows(pictures, 2000).clip(min=0) + 0.1 * unit)
    ratios = logarithms - logarithms.mean(axis=1, keepdims=True)
    ratios = ratios[:, spread_indices(ratios.shape[1], 16)]
    ratios -= ratios.mean(axis=0)
    return ratios @ np.linalg.eigh(ratios.T @ ratios)[1][:, -1]


def _otsu(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, centred and sorted, and the variance that a cut after each one explains."""
    ordered = np.sort(values - values.mean(dtype=float))
    return ordered, explained_by_cuts(ordered)


def _split(values: np.ndarray) -> float:
    """The share of their variance that the best cut explains; 0 if they hardly vary."""
    ordered, explained = _otsu(values)
    return float(explained.max(initial=0) / (ordered.var() + 1e-6))


def _has_gap(values: np.ndarray) -> bool:
    """Whether few values lie in the middle third between the means of the two sides of the best cut."""
    ordered, explained = _otsu(values)
    low, high = np.split(ordered, [explained.argmax() + 1])
    first, last = np.searchsorted(ordered, np.linspace(low.mean(), high.mean(), 4)[1:3])
    return bool(last - first < _GAP * min(len(low), len(high)))


def _without_rim(relief: Relief) -> np.ndarray:
    if relief.valid.all():
        return relief.valid
    near = soften((~relief.valid).astype(np.float32), np.ones_like(relief.valid), relief.in_pixels(_RIM))
    return near == 0


def _best_f1(values: np.ndarray, things: np.ndarray) -> float:
    """How well the values below some threshold match the things."""
    hits = np.cumsum(things[np.argsort(values)])
    return float((2 * hits / (np.arange(1, len(hits) + 1) + hits[-1])).max())
