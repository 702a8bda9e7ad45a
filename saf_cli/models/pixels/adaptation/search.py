"""The exposure under which an image looks like the learned ones, whatever the shares of its classes.

Matching an image's mean and spread would even out the shares, which are what users measure. So many guesses are
settled by self-assignment with free shares, each class being matched with itself, and the least surprising one wins.
A guess maps the image's levels to the profile's by gain · level + offset, with both for each band.

The winner is followed only as far as the ground shows it. Stretching dim objects onto a bright class fits the histogram
as well as a true gain does, but only the gain also moves the ground's level and its noise. Any class that is large both
in the learned images and in the new one counts as ground, so the objects may be bright or dark, sparse or crowded.
"""

import itertools
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from saf_cli.clustering.kmeans import explained_by_cuts
from saf_cli.models.pixels.adaptation.profile import ROUNDS, Histogram, Moments, Profile, student, unchanged

_LARGE = 0.5  # of the largest class
_GLOW, _GLOW_NOISE = 0.1, 0.002  # in spans; they keep the objects' halos from moving a dark, quiet ground
_NEAR, _GRAINY = 0.25, 0.25  # in spans: a ground that is in its place, and noise that may be fine objects
# The rest are logarithms of ratios.
_LEVEL_CHANCE, _NOISE_CHANCE, _STILL = 0.04, 0.07, 0.02  # by which fields of one exposure differ, and at most further
_DILUTION = 12.0  # how many times less than the gain the ground may move, since camera offset and read noise stay
_MOST_UNSHOWN = 1.05  # but objects that are three times dimmer than the ground accounts for are dim
_WITH_SHIFT = 0.5  # by which the contrast may change where the ground has moved in any other way
_FADED = 0.5  # by which the noise of a grainy ground may fall more than its level

# How a guess is settled: not at all; by matching all classes; or as one class, whose noise or level gives the gain.
_KNOWN, _MATCHED, _BY_NOISE, _BY_LEVEL, _SAME_SHARES = range(5)
_MOST_ANCHORS, _LEAST_ANCHOR = 6, 0.03  # the largest classes, each of which the image's ground may be
_PRESENT = 8  # pixels, at which a class counts half
_MOST_GAIN = 100.0
_NEGLIGIBLE = 0.005  # the share of the pixels that an exposure must move to another class to be worth following
_LIKE, _FITTING = 0.1, 0.15  # the most that like guesses differ in, and the most surprise of one that fits well
_FEW = 0.002  # of the pixels; a class of fewer is not missed
_BY_SPREAD = 0.6  # the power of a change in the spread that one guess takes for gain; the rest may be the content's

# Standard deviations, of logarithms where the quantity is a ratio.
_GAIN, _BAND_GAIN = 0.7, 0.15  # of all bands together, and of one against the others
_SPREAD_ERROR, _OVERLAP_ERROR, _SLOPE_ERROR = 0.03, 0.35, 0.5  # of the gain, as the spread and the slopes give it
_OFFSET, _LEVEL = 0.1, 0.5  # in units of the profile's level and span
_NOISE, _SAME_NOISE, _WIDTH, _MISPLACED = 0.7, 0.1, 0.7, 0.08  # of a class; the last in spans
# Weights, in nats. Pixels are far from independent, so a mean log-likelihood counts only a few times.
_OWN_FIT, _PROFILE_FIT, _FREE_SHARES, _FIXED_SHARES = 4.0, 1.5, 0.7, 7.0
_ANY_OFFSET, _UNCHANGED, _ALIKE, _PART, _NOT_ALONE = 0.5, 0.5, 1.0, 2.0, 40.0


class Follow(Enum):
    """Which exposures are followed: any, those that the ground shows, or among these only the gains."""

    ANY = auto()
    SHOWN = auto()
    GAINS = auto()

    @classmethod
    def of(cls, adapt: str, dtype: str) -> "Follow":
        """Floats may be heights or temperatures, in which a shift is what is being measured."""
        if adapt == "on":
            return cls.ANY
        return cls.GAINS if np.dtype(dtype).kind == "f" else cls.SHOWN


class _Ground(NamedTuple):
    """Each array has a row for each class of ground, the largest first, and a column for each band.

    `by_level` and `by_noise` are the logarithms of the gains that would bring the image's to the learned ones.
    `prevails` says that the first class is among the largest learned ones, and fills most of the image.
    """

    learned: np.ndarray
    level: np.ndarray
    by_level: np.ndarray
    by_noise: np.ndarray
    prevails: bool

    @classmethod
    def under(cls, exposure: np.ndarray, profile: Profile, histogram: Histogram) -> Self:
        """With the classes that this exposure gives the image."""
        assignments = profile.settle(histogram, exposure)[0]
        pixels = np.array([profile.learned.pixels, assignments @ histogram.counts])
        common = (pixels / pixels.sum(axis=1, keepdims=True)).min(axis=0)
        large = np.argsort(-common)[: np.count_nonzero(common >= _LARGE * common.max())]
        both = profile.seen.medians(profile.assigned[large]), histogram.medians(assignments[large])
        levels, noises = np.stack(both, axis=1)
        by_level = np.log(np.divide(*(np.abs(levels) + _GLOW * profile.span)))
        by_noise = np.log(np.divide(*np.hypot(noises, _GLOW_NOISE * profile.span)))
        prevails = bool((pixels[:, large[0]] > _LARGE * np.array([pixels[0].max(), pixels[1].sum()])).all())
        return cls(levels[0], levels[1], by_level, by_noise, prevails)

    def moved_along(self, direction: np.ndarray | int) -> np.ndarray:
        """How much more than by chance its level or its noise calls for a gain whose logarithm has this sign."""
        moved = np.maximum(direction * self.by_level - _LEVEL_CHANCE, direction * self.by_noise - _NOISE_CHANCE)
        return moved.clip(min=0)

    @property
    def moved(self) -> np.ndarray:
        return np.maximum(self.moved_along(1), self.moved_along(-1))


def as_far_as_shown(exposure: np.ndarray, profile: Profile, histogram: Histogram, follow: Follow) -> np.ndarray:
    """The `exposure` in the bands whose ground has moved with it. The other bands get that of their ground alone."""
    same = unchanged(exposure.shape[1])
    if follow is Follow.ANY or (exposure == same).all():
        return exposure
    # If the usual ground is where it was, no other reading of the classes counts.
    ground = _Ground.under(same, profile, histogram)
    near = np.abs(ground.level - ground.learned)[0].max() < _NEAR * profile.span
    if ground.prevails and near and ground.moved[0].mean() < _STILL:
        return same

    ground, gain = _Ground.under(exposure, profile, histogram), np.log(exposure[0])
    # Objects of a pixel or two pass for noise. Where they have faded, that falls too, but the level does not.
    grainy = profile.learned.noise[profile.learned.pixels.argmax()].mean() > _GRAINY * profile.span
    if grainy and np.mean(ground.by_noise[0] - ground.by_level[0].clip(min=0)) > _FADED:
        return same
    direction = np.sign(gain)
    unshown = np.abs(gain) - np.maximum(direction * ground.by_level, direction * ground.by_noise)
    allowed = (_DILUTION * ground.moved_along(direction)).clip(max=_MOST_UNSHOWN)
    # By itself the ground tells the gain that its level and its noise agree on. Shot noise grows as the gain's root.
    own = np.median([np.zeros_like(unshown), ground.by_level, 2 * ground.by_noise], axis=0)
    if follow is Follow.GAINS:
        shown = (allowed > 0) & (unshown <= allowed) & (np.abs(ground.by_level) < 2 * np.abs(gain))
        moved = np.abs(own) > 2 * _NOISE_CHANCE
    else:
        shown = unshown <= np.maximum(allowed, (_DILUTION * ground.moved).clip(max=_WITH_SHIFT))
        moved = ground.moved > 0
    stillest = ground.moved.mean(axis=1).argmin()
    alone = np.array([np.exp(own), ground.learned - np.exp(own) * ground.level])[:, stillest]
    return np.where(shown.all(axis=0), exposure, np.where(moved[stillest], alone, same))


class Guess(NamedTuple):
    """The winner's `exposure`, as far as it is followed.

    `moved` is the share of the pixels that a known exposure puts in another class. `withheld` is the largest part of a
    class that is lost because the ground does not show the exposure.
    """

    exposure: np.ndarray
    moved: float
    withheld: float


def find_exposure(
    profile: Profile, histogram: Histogram, follow: Follow, known: np.ndarray | None = None, part: float = 1.0
) -> Guess:
    """`known` has the gains and offsets of the learned images, which win unless another guess is clearly better.
    By default it has the one exposure that changes nothing.

    `part` is the image's size over theirs. A small one may be a crop, which differs from the whole by chance.
    """
    known = unchanged(histogram.levels.shape[1])[None] if known is None else known
    starts = [*((_KNOWN, *one) for one in known), *_starts(profile, histogram)]
    kinds, gains, offsets = map(np.array, zip(*starts, strict=True))
    shares, moves = np.tile(profile.shares, (len(kinds), 1)), np.isin(kinds, (_MATCHED, _BY_NOISE, _BY_LEVEL))
    for _ in range(ROUNDS):
        assignments, shares, _ = profile.assign(histogram, gains, offsets, shares)
        moments = Moments(*(part[moves] for part in histogram.moments(assignments)))
        gains[moves], offsets[moves] = match(profile.learned, moments, kinds[moves])
        shares[kinds == _SAME_SHARES] = profile.shares
    assignments, _, likelihoods = profile.assign(histogram, gains, offsets, shares)
    seen = histogram.moments(assignments)
    shares, learned = _shares(seen), _shares(profile.learned)
    surprises = _surprise(profile, seen, gains, offsets)
    change = np.sum((shares - learned) * np.log((shares + 0.003) / (learned + 0.003)), axis=1)  # Jeffreys' divergence
    free = kinds != _KNOWN
    scale, mean = profile.span + np.abs(learned @ profile.learned.level).mean(), histogram.whole.level
    logarithms = np.log(gains) * free[:, None]
    common = logarithms.mean(axis=1)
    # Either the exposure is mostly a gain and the shares may be any, or the shares are alike and the offset may be any.
    by_gain = free * _heavy(offsets / gains / scale / _OFFSET).mean(axis=1)
    by_gain += _FREE_SHARES * np.sum(shares * np.log(shares / learned), axis=1)
    by_offset = _ANY_OFFSET + free * _heavy(((gains - 1) * mean + offsets) / scale / _LEVEL).mean(axis=1)
    costs = np.minimum(by_gain, by_offset + _FIXED_SHARES * change) + surprises
    costs += (common / _GAIN) ** 2 / 2 + _heavy((logarithms - common[:, None]) / _BAND_GAIN).mean(axis=1)
    costs -= _PROFILE_FIT * likelihoods + _OWN_FIT * _own_likelihood(histogram, assignments, seen)
    costs -= ~free * (_UNCHANGED + _PART * np.sqrt(max(1 / part - 1, 0)))
    costs -= (kinds == _SAME_SHARES) * _ALIKE * np.exp(-_FIXED_SHARES * change)
    costs += np.isin(kinds, (_BY_NOISE, _BY_LEVEL)) * _NOT_ALONE * (1 - shares.max(axis=1))
    best, unadapted = int(costs.argmin()), int(np.where(free, np.inf, costs).argmin())
    exposures, parts = np.stack([gains, offsets], axis=1), histogram.counts / histogram.counts.sum()
    apart = np.abs(assignments[:, None] - assignments).sum(axis=2) @ parts / 2  # the share that two guesses differ in
    if kinds[best] == _SAME_SHARES:  # it evens out the shares, so it yields to a like reading whose classes fit well
        fitting = (kinds == _MATCHED) & (surprises < min(surprises[best] / 3, _FITTING)) & (apart[best] < _LIKE)
        best = int(np.where(fitting, costs, np.inf).argmin()) if fitting.any() else best
    moved = apart[best, unadapted]
    if moved < _NEGLIGIBLE and surprises[unadapted] < surprises[best] + _UNCHANGED:
        best = unadapted
    exposure, withheld = as_far_as_shown(exposures[best], profile, histogram, follow), 0.0
    if (exposure != exposures[best]).any():
        wanted, found, fixed = (
            _nearest(profile, histogram, one) for one in (exposures[best], exposure, exposures[unadapted])
        )
        moved = (found != fixed) @ parts
        withheld = np.max(np.bincount(wanted, parts * (found != wanted)) / (np.bincount(wanted, parts) + _FEW))
    return Guess(exposure, moved, withheld)


def _nearest(profile: Profile, histogram: Histogram, exposure: np.ndarray) -> np.ndarray:
    """Each bin's class as the labels will have it. Densities mislead for levels that lie between the classes."""
    levels = exposure[0] * histogram.levels + exposure[1]
    return np.square(levels[:, None] - profile.learned.level).sum(axis=-1).argmin(axis=1)


def _starts(profile: Profile, histogram: Histogram) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Guesses that put one or two landmarks of the image's histogram on classes."""
    levels, whole, unit = profile.learned.level, histogram.whole, np.ones(histogram.levels.shape[1])
    order = np.argsort(histogram.levels.mean(axis=1))
    points = histogram.levels[order].repeat(histogram.counts[order], axis=0)
    count, median = len(points), np.median(points, axis=0)
    tail = slice(count // 400, count // 50 + 1)
    darkest, brightest = points[tail].mean(axis=0), points[::-1][tail].mean(axis=0)

    def through(first: np.ndarray, second: np.ndarray, one: int, other: int) -> tuple[int, np.ndarray, np.ndarray]:
        apart = max(abs(float(np.mean(second - first))), 1e-6 * profile.span)
        gain = np.clip(abs(np.mean(levels[other] - levels[one])) / apart, 0.1, 10) * unit
        return _MATCHED, gain, levels[one] - gain * first

    spread = np.sqrt(profile.seen.whole.variance / whole.variance).clip(1 / _MOST_GAIN, _MOST_GAIN)
    for kind, gain in ((_SAME_SHARES, spread), (_SAME_SHARES, spread**_BY_SPREAD), (_MATCHED, spread)):
        yield kind, gain, profile.seen.whole.level - gain * whole.level
    yield _MATCHED, unit, 0 * unit
    yield _MATCHED, unit, profile.seen.whole.level - whole.level
    large = [label for label in np.argsort(-profile.shares)[:_MOST_ANCHORS] if profile.shares[label] >= _LEAST_ANCHOR]
    by_level = np.argsort(levels.mean(axis=1)).tolist()
    for label in large:
        yield from ((kind, unit, levels[label] - median) for kind in (_MATCHED, _BY_NOISE, _BY_LEVEL))
        ends = ((darkest, by_level[0]), (brightest, by_level[-1]))
        yield from (through(median, end, label, other) for end, other in ends if other != label)
    if count > 1 and len(by_level) > 1:  # the two sides of Otsu's threshold
        cut = 1 + explained_by_cuts(points.mean(axis=1) - points.mean()).argmax()
        for pair in dict.fromkeys([*itertools.pairwise(by_level), (by_level[0], by_level[-1])]):
            yield through(points[:cut].mean(axis=0), points[cut:].mean(axis=0), *pair)


def match(learned: Moments, seen: Moments, kinds: np.ndarray | int = _MATCHED) -> tuple[np.ndarray, np.ndarray]:
    """For each guess, the gain and offset that give the classes as `seen` the mean and spread of the `learned` ones,
    with both at the same shares. Where classes overlap or only one is there, the slopes say more than the spread."""
    lone = np.reshape(kinds != _MATCHED, (-1, 1))
    weights = _common_shares(learned, seen) * (~lone | (seen.pixels == seen.pixels.max(axis=1, keepdims=True)))
    weights = (weights / weights.sum(axis=1, keepdims=True))[..., None]

    def pooled(one: Moments) -> tuple[np.ndarray, ...]:
        level = np.sum(weights * one.level, axis=1)
        between = np.sum(weights * (one.level - level[:, None]) ** 2, axis=1)
        return level, between, *(np.sum(weights * part, axis=1) for part in (one.variance, one.slope, one.noise))

    level, between, within, slope, noise = np.array([pooled(learned), pooled(seen)]).swapaxes(0, 1)
    spread = between + within
    apart = np.min(between / spread, axis=0)
    by_spread = np.minimum(2 * apart, 1) / (_SPREAD_ERROR**2 + (_OVERLAP_ERROR * (1 - apart)) ** 2)
    precision = by_spread + _SLOPE_ERROR**-2
    own = (by_spread * np.log(spread[0] / spread[1]) / 2 + np.log(slope[0] / slope[1]) / _SLOPE_ERROR**2) / precision
    # Each band's gain leans towards that of all, the more so the less certain it is.
    say = 1 / (1 / precision + _BAND_GAIN**2)
    common = np.sum(say * own, axis=1, keepdims=True) / (say.sum(axis=1, keepdims=True) + 1)
    logarithms = (precision * own + common / _BAND_GAIN**2) / (precision + _BAND_GAIN**-2)
    brightness = np.abs(level).mean(axis=-1, keepdims=True) + np.sqrt(within.mean(axis=-1, keepdims=True))
    for kind, ratios in ((_BY_NOISE, noise[0] / noise[1]), (_BY_LEVEL, brightness[0] / brightness[1])):
        logarithms = np.where(np.reshape(kinds == kind, (-1, 1)), np.log(ratios).mean(axis=1)[:, None], logarithms)
    gains = np.exp(logarithms).clip(1 / _MOST_GAIN, _MOST_GAIN)
    return gains, level[0] - gains * level[1]


def _shares(moments: Moments) -> np.ndarray:
    return moments.pixels / moments.pixels.sum(axis=-1, keepdims=True)


def _common_shares(learned: Moments, seen: Moments) -> np.ndarray:
    weights = np.sqrt(_shares(learned) * _shares(seen)) * seen.pixels / (seen.pixels + _PRESENT)
    return weights / weights.sum(axis=-1, keepdims=True)


def _heavy(deviations: np.ndarray) -> np.ndarray:
    """The cost of so many standard deviations, by Student's distribution with 4 degrees of freedom."""
    return 2.5 * np.log1p(deviations**2 / 4)


def _surprise(profile: Profile, seen: Moments, gains: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The cost of classes that are, after each guess, elsewhere, wider or noisier than the learned ones.

    That keeps the noise of a blank image from being stretched into classes.
    """
    learned, weights, gains = profile.learned, _common_shares(profile.learned, seen), gains[:, None]
    misplaced = np.sqrt(np.square(gains * seen.level + offsets[:, None] - learned.level).mean(axis=-1)) / profile.span
    widths = np.log(np.sum(gains**2 * seen.variance, axis=-1) / learned.variance.sum(axis=-1)) / 2
    # Noise may follow the gain, as a detector's does, or stay as it was.
    noise = np.log([np.sum(factor * seen.noise, axis=-1) / learned.noise.sum(axis=-1) for factor in (gains, 1)])
    noise = np.abs(np.sum(weights * noise, axis=-1)).min(axis=0).clip(max=3)
    # A small class in the wrong place says more than its share.
    classes = np.sum(np.sqrt(weights) * _heavy(misplaced / _MISPLACED), axis=1)
    classes += np.sum(weights * _heavy(widths.clip(-3, 3) / _WIDTH), axis=1)
    return classes + _heavy(noise / _NOISE) + 1 - np.exp(-((noise / _SAME_NOISE) ** 2) / 2)


def _own_likelihood(histogram: Histogram, assignments: np.ndarray, seen: Moments) -> np.ndarray:
    """The mean log-likelihood if each guess's classes are fitted to the image alone: whether they are its modes."""
    deviations, bands = histogram.levels - seen.level[:, :, None], histogram.levels.shape[1]
    weights = assignments * histogram.counts / seen.pixels[..., None]
    floor = 1e-3 * histogram.whole.variance.mean() + np.square(0.2 * histogram.whole.noise).mean()
    covariances = (deviations * weights[..., None]).swapaxes(-1, -2) @ deviations + floor * np.eye(bands)
    metrics = np.linalg.inv(np.linalg.cholesky(covariances)).swapaxes(-1, -2)
    heights = _shares(seen) * np.einsum("...ii->...i", metrics).prod(axis=-1)
    densities = np.sum(heights[..., None] * student(np.square(deviations @ metrics).sum(axis=-1), bands), axis=1)
    return np.log(densities + 1e-300) @ histogram.counts / histogram.counts.sum()
