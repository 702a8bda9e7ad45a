"""Things on a ground that varies: how far each pixel stands out, and what an image says about its things.

Whether they are dark or bright, how wide they are and what counts as standing out are all measured.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.features.filters import closing, ridges, soften
from saf_cli.features.sampling import sample_rows, subsample
from saf_cli.picture import Picture

# Fixed by format 3. The radii of the boxes that may find the ground, and of the segments; a volume's halo costs more.
RADII = {2: (5, 10, 20, 40), 3: (5, 10)}
_SEGMENT = {2: 5, 3: 3}
_PEDESTAL = 0.3  # of the mean, as for --space log

_SURROUNDINGS = (2, 4, 8, 16, 32)  # blurs, each on top of the one before
_EDGES_LEFT = 0.08  # of the image's edges; a wider box must clear more than this from the ground
_OUTLINE = 0.5  # of the things' median strength
_LEAST_THRESHOLD = 1e-3
_RIPPLE = 0.03  # of the brightness, at most
_SAMPLE = 50_000

Planes = Sequence[np.ndarray]  # one for each picture


@dataclass(frozen=True)
class Relief:
    """A picture's grey as a `plane` in which the things lie lower than their ground."""

    plane: np.ndarray
    picture: Picture

    @classmethod
    def of(cls, picture: Picture, unit: float, *, bright: bool) -> Self:
        """Dark things take away a share of the light, so for them it is a logarithm. Bright things add to it."""
        grey = np.where(picture.mask, np.einsum("...i->...", picture.values), 0) / np.float32(picture.channels * unit)
        return cls(-grey if bright else np.log(grey.clip(min=0) + np.float32(_PEDESTAL)), picture)

    def in_pixels(self, length: int) -> tuple[int, ...]:
        return _in_pixels(length, self.picture)

    @functools.cached_property
    def valid(self) -> np.ndarray:
        return self.picture.mask

    @functools.cached_property
    def soft(self) -> np.ndarray:
        return soften(self.plane, self.valid, self.in_pixels(1))

    def ground(self, radius: int) -> np.ndarray:
        return closing(self.soft, self.valid, self.in_pixels(radius))

    def strength(self, ground: np.ndarray) -> np.ndarray:
        """Half of a pixel's depth below the ground (the top-hat), plus the ridge of those depths."""
        depth = (ground - self.soft) * self.valid
        return np.minimum(depth / 2 + ridges(depth, self.valid, self.in_pixels(_SEGMENT[depth.ndim])), 1.5 * depth)

    def trimmed(self, strength: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """At most the pixel's own depth, since the blur and the segments that cross a line would widen it."""
        return np.minimum(strength, (ground - self.plane).clip(min=0))


def _in_pixels(length: int, picture: Picture) -> tuple[int, ...]:
    """A length along the finest axis, as pixels along each axis."""
    sizes = picture.spacing or (1.0,) * len(picture.shape)
    return tuple(int(length * min(sizes) / size + 0.5) for size in sizes)


def reach(radius: int, ndim: int) -> int:
    """How far a pixel can change the strength of others."""
    return 1 + 2 * radius + _SEGMENT[ndim]


def mean_grey(pictures: Sequence[Picture]) -> float:
    return float(np.float32(sample_rows(pictures).mean(axis=1).clip(min=0).mean() + 1e-6))


def halved(pictures: Sequence[Picture]) -> list[Picture]:
    """The means of pairs of pixels along each axis, except a coarse one. Pictures without a valid pair are dropped."""
    small = []
    for picture in pictures:
        valid, spacing = picture.mask, list(picture.spacing or [1.0] * len(picture.shape))
        values = picture.values if picture.valid is None else np.where(valid[..., None], picture.values, 0)
        for axis, fine in enumerate(_in_pixels(1, picture)):
            if fine and valid.shape[axis] > 1:
                first, second = ((slice(None),) * axis + (part,) for part in (slice(0, -1, 2), slice(1, None, 2)))
                values, valid = (values[first] + values[second]) / 2, valid[first] & valid[second]
                spacing[axis] *= 2
        small.append(Picture(values, valid, tuple(spacing)))
    return [picture for picture in small if picture.mask.any()]


def skewness(pictures: Sequence[Picture], unit: float) -> float:
    """From -1 where all that stands out from its surroundings is dark, to 1 where all is bright.

    Of a nearer and a wider surrounding, the one with the clearer answer counts.
    """
    parts = []
    for relief in (Relief.of(picture, unit, bright=False) for picture in pictures):
        blurs, valid = [relief.soft[..., ::2, ::2]], relief.valid[..., ::2, ::2]  # a quarter of the pixels will do
        for distance in _SURROUNDINGS:
            steps = (*relief.in_pixels(distance)[:-2], *relief.in_pixels(distance // 2)[-2:])
            blurs.append(soften(blurs[-1], valid, steps))
        # Extrapolating from the next wider blur cancels most of a smooth ground's curvature.
        pairs = itertools.pairwise(blurs[-3:])
        parts.append([(blurs[0] - 1.5 * near + 0.5 * wide)[valid] for near, wide in pairs])
    return max((_one_sidedness(np.concatenate(scale)) for scale in zip(*parts, strict=True)), key=abs, default=0.0)


def _one_sidedness(differences: np.ndarray) -> float:
    if not len(differences):
        return 0.0
    ordered = np.sort(subsample(differences, _SAMPLE // 2).astype(np.float64))
    ordered -= ordered[len(ordered) // 2]
    most = np.sort(np.abs(ordered))[int(0.99 * len(ordered))] or np.inf  # a few specks do not decide
    ordered = ordered.clip(-most, most)
    cubes = ordered * ordered * ordered
    return float(cubes.sum() / (np.abs(cubes).sum() + 1e-30))


def find_ground(reliefs: Sequence[Relief], radii: Sequence[int]) -> tuple[int, list[np.ndarray]]:
    """The least of these radii that clears the things from the ground, and each relief's ground.

    Things that are wider than the box leave their edges in the ground.
    """
    grounds = [[one.ground(radius) for one in reliefs] for radius in radii]
    left = edge_shares([one.soft for one in reliefs], grounds, [one.valid for one in reliefs])
    best = int(np.argmax(left - left[-1] <= _EDGES_LEFT))
    return radii[best], grounds[best]


def edge_shares(planes: Planes, grounds: Sequence[Planes], masks: Planes) -> np.ndarray:
    """For each version of their ground, how much of the planes' edges it has. The sharpest few are capped."""
    edges = _edges(planes, masks)
    if not edges.any():
        return np.ones(len(grounds))
    most = np.sort(edges[edges > 0])[int(0.995 * np.count_nonzero(edges))]
    return np.array([_edges(one, masks).clip(max=most).sum() for one in grounds]) / edges.clip(max=most).sum()


def _edges(planes: Planes, masks: Planes) -> np.ndarray:
    """Squared changes of the slope, of which a smooth ground has little; along Y and X, in every third line."""
    parts = []
    for plane, mask in zip(planes, masks, strict=True):
        for axis in (-2, -1):
            values, valid = (array.swapaxes(axis, -1)[..., ::3, :] for array in (plane, mask))
            slopes, known = values[..., 2:] - values[..., :-2], valid[..., 2:] & valid[..., :-2]
            parts.append(np.square(slopes[..., 4:] - slopes[..., :-4])[known[..., 4:] & known[..., :-4]])
    return np.concatenate(parts)


def threshold_for(strengths: np.ndarray) -> float:
    """The least strength that is clear of the noise, and that is not just the blurred outline of stronger things.

    Most pixels are ground, and give the noise's median and spread. Noise exceeds its median by z spreads at fewer than
    exp(−z) of the pixels, so rare things must stand out farther than common ones. If nothing does, nothing passes.
    """
    ordered = np.sort(subsample(strengths, _SAMPLE).astype(np.float64))[::-1]
    median, counts = ordered[len(ordered) // 2], np.arange(1, len(ordered) // 2 + 1)
    spread, excess = median - ordered[int(0.84 * len(ordered))], ordered[: len(counts)] - median
    typical = excess[counts // 2]  # the median of the things so far, which a few strong specks do not raise
    clear = (excess > spread * np.log(len(ordered) / counts)) & (excess > _OUTLINE * typical)
    if clear.any():
        last = np.flatnonzero(clear)[-1]
        found = max(ordered[last + 1], median + _OUTLINE * typical[last])
    else:
        found = 2 * ordered[0]
    # A ground with hardly any noise has no spread to go by, yet rounding and compression leave ripples in it.
    ripples = min(_RIPPLE, _OUTLINE / 2 * ordered[len(ordered) // 1000])
    return float(np.float32(max(found, ripples, _LEAST_THRESHOLD)))
