"""An exposure is followed only as far as the ground shows it.

Stretching dim objects onto a bright class fits the histogram as well as a true gain does, but only the gain also moves
the ground's level and its noise. Any class that is large both in the learned images and in the new one counts as
ground, so it does not matter whether the objects are bright or dark, sparse or crowded.
"""

from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from saf_cli.models.pixels.adaptation.profile import Histogram, Profile, unchanged

_LARGE = 0.5  # of the largest class
_GLOW, _GLOW_NOISE = 0.1, 0.002  # in spans; they keep the objects' halos from moving a dark, quiet ground
_NEAR = 0.25  # in spans
# The rest are logarithms of ratios.
_LEVEL_CHANCE, _NOISE_CHANCE, _STILL = 0.04, 0.07, 0.02  # by which fields of one exposure differ, and at most further
_DILUTION = 12.0  # how many times less than the gain the ground may move, since camera offset and read noise stay
_MOST_UNSHOWN = 1.05  # but objects that are three times dimmer than the ground accounts for are dim
_WITH_SHIFT = 0.5  # by which the contrast may change where the ground has moved in any other way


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
