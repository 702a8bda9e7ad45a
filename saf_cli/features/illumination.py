"""Uneven light: a smooth gain over an image, estimated without its classes, and divided out.

Two nearby pixels are mostly of one class, so the difference of their logarithms is mostly that of the light. A
polynomial is fitted to such differences by a robust regression, for which the pairs across an edge are outliers. Large
regions therefore keep their contrast, which they lose when a blurred copy is subtracted.

Fixed by format 2: a stored model holds no light, and has it estimated for each image with these constants.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from saf_cli.features.layouts import channel_indices
from saf_cli.features.sampling import spread_indices, spread_places
from saf_cli.features.scaling import Scaling
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Illumination, Picture

_OVERVIEW_PIXELS = 2**16
_PEDESTAL = 0.1  # of the mean value; added before the logarithm
_DEGREE = 4
_LAGS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4)  # of the image; the short ones keep the long ones from merging classes
_PAIRS = 3000  # at each lag
_ROUNDS = 3
_LEVELS = 256  # quantiles that describe an image's brightness
_BIN = 0.03  # of their histogram, in natural logarithms


def light_steps(shape: Sequence[int]) -> tuple[int, ...]:
    """Light is estimated from every n-th pixel along each axis, so that it is the same for an image and its tiles."""
    side = 1
    while side < max(shape) and math.prod(min(length, 2 * side) for length in shape) <= _OVERVIEW_PIXELS:
        side *= 2
    return tuple(-(-length // side) for length in shape)


def with_illumination(picture: Picture, channels: Sequence[int] | None) -> Picture:
    """The picture with its light, unless it has that already, as a part of a larger image does."""
    if picture.illumination:
        return picture
    overview = picture.crop(tuple(slice(0, None, step) for step in light_steps(picture.shape)))
    return replace(picture, illumination=estimate_illumination(overview, picture.shape, channels))


def all_with_illumination(pictures: Sequence[Picture], options: Options) -> list[Picture]:
    channels = channel_indices(options.channels, pictures[0].channels)
    return [with_illumination(picture, channels) for picture in pictures]


def estimate_illumination(overview: Picture, shape: tuple[int, ...], channels: Sequence[int] | None) -> Illumination:
    """The light of an image of this shape, from the mean of these channels at its `light_steps`."""
    mask, surface = overview.mask, np.zeros((_DEGREE + 1,) * len(shape))
    values = overview.values[mask][:, slice(None) if channels is None else list(channels)].astype(np.float64)
    if not len(values):
        return Illumination(shape, (0,) * len(shape), surface, 0.0, np.empty(0), 0.0)
    values = (values / values.shape[1]).sum(axis=1)
    ordered = np.sort(values)
    low, high = ordered[[len(values) // 1000, -1 - len(values) // 1000]]
    gaps = np.diff(ordered)[ordered[1:] > ordered[:-1]]
    zero = min(low, 0.0)
    values = values.clip(zero, high) - zero
    pedestal = _PEDESTAL * values.mean() or 1.0
    logarithms = np.zeros(mask.shape)
    logarithms[mask] = np.log(values + pedestal)
    positions = [np.arange(0, length, step) for length, step in zip(shape, light_steps(shape), strict=True)]
    bases = list(map(_basis, positions, shape))
    if len(values) > _LEVELS:  # fewer pixels cannot tell light from classes
        quantum = np.median(gaps) / (values.mean() + pedestal) if len(gaps) > MOST_CLASSES else 0.0
        surface = _fit_surface(logarithms, mask, bases, quantum)
    light = _evaluate(surface, bases)[mask]
    # Vignetting and shadows take light away, so it is the brightly lit part that keeps its values.
    lit = np.sort(light)[len(light) * 9 // 10]
    surface.flat[0] -= lit
    even = logarithms[mask] - light + lit
    levels = np.sort(even)[spread_indices(len(light), _LEVELS)]
    width = min(_BIN, logarithms[mask].std() / 4 + 1e-6)  # slight shading matters where the contrast is as slight
    sharpening = _entropy(logarithms[mask], width) - _entropy(even, width)
    black, ground = float(zero - pedestal), math.exp(np.median(levels))
    return Illumination(shape, (0,) * len(shape), surface, black, levels, sharpening, ground)


def gain_at(light: Illumination, places: np.ndarray) -> np.ndarray:
    """By how much the light is brighter than even light at these positions in the picture, a row each."""
    bases = list(map(_basis, (places + light.origin).T, light.shape))
    logarithms = np.tensordot(bases[0], light.surface, 1)
    for basis in bases[1:]:
        logarithms = np.einsum("nk,nk...->n...", basis, logarithms)
    return np.exp(logarithms.clip(-20, 20))


def log_gain(light: Illumination, shape: Sequence[int]) -> np.ndarray:
    spans = zip(light.origin, shape, light.shape, strict=False)
    bases = [_basis(np.arange(start, start + size), length) for start, size, length in spans]
    return _evaluate(light.surface.astype(np.float32), bases)


def _entropy(values: np.ndarray, width: float) -> float:
    """That of their histogram, which is smoothed so that the gaps between quantised values do not count."""
    counts = np.bincount(((values - values.min()) * (4 / width)).astype(np.intp))
    shares = np.convolve(counts, np.hanning(17))
    shares = shares[shares > 0] / shares.sum()
    return float(-shares @ np.log(shares))


def _basis(positions: np.ndarray, length: int) -> np.ndarray:
    return legvander((2 * positions + 1) / length - 1, _DEGREE)


def _evaluate(surface: np.ndarray, bases: Sequence[np.ndarray]) -> np.ndarray:
    for basis in bases:
        surface = np.tensordot(surface, basis.astype(surface.dtype), (0, 1))
    return surface


def _fit_surface(logarithms: np.ndarray, mask: np.ndarray, bases: Sequence[np.ndarray], quantum: float) -> np.ndarray:
    """Iteratively reweighted least squares with the loss of Geman and McClure, taking in one lag after another.

    Where most near pixels are equal, a slope shows only in steps of one `quantum`, which must not pass for edges.
    """
    powers = np.array([one for one in np.ndindex((_DEGREE + 1,) * mask.ndim) if 0 < sum(one) <= _DEGREE])
    terms = [basis.T[power].astype(np.float32) for basis, power in zip(bases, powers.T, strict=True)]
    sample = np.array(np.unravel_index(spread_places(mask, _PAIRS), mask.shape))

    def terms_at(positions: np.ndarray) -> np.ndarray:
        return functools.reduce(np.multiply, map(functools.partial(np.take, axis=1), terms, positions))

    design, differences = np.empty((len(powers), 0), np.float32), np.empty(0, np.float32)
    coefficients, shortest = np.zeros(len(powers)), 0
    for lag in _LAGS:
        here, there = _pairs(mask, sample, lag)
        design = np.hstack([design, terms_at(here) - terms_at(there)])
        differences = np.hstack([differences, logarithms[*here] - logarithms[*there]], dtype=np.float32)
        shortest = shortest or len(differences)
        least = 1e-3 + 2 * quantum * (2 * np.count_nonzero(differences[:shortest]) < shortest)
        for _ in range(_ROUNDS * bool(shortest)):
            residuals = differences - coefficients.astype(np.float32) @ design
            scale = 3 * np.median(np.abs(residuals[:shortest])) + least
            weighted = design * (1 / np.square(1 + np.square(residuals / scale)))
            normal = (weighted @ design.T).astype(float)
            normal += (1e-4 * normal.diagonal().mean() + 1e-12) * np.eye(len(normal))  # for what no pair sees
            coefficients = np.linalg.solve(normal, weighted @ differences)
    surface = np.zeros((_DEGREE + 1,) * mask.ndim)
    surface[tuple(powers.T)] = coefficients
    return surface


def _pairs(mask: np.ndarray, here: np.ndarray, lag: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of these positions that have a valid partner, and the partners, by turns along the axes and diagonals."""
    shape = np.array(mask.shape)[:, None]
    directions = np.array([one for one in itertools.product((-1, 0, 1), repeat=mask.ndim) if any(one)]).T
    there = here + directions[:, np.arange(here.shape[1]) % directions.shape[1]] * np.ceil(lag * shape).astype(int)
    inside = ((there >= 0) & (there < shape)).all(axis=0)
    inside[inside] = mask[tuple(there[:, inside])]
    return here[:, inside], there[:, inside]


@dataclass(frozen=True)
class Flattening:
    """Divides out each picture's light. With `levels`, it also brings each to the brightness that these describe.

    `black` and `levels` are those of an `Illumination`, in the units of the scaling. The ground follows the light,
    and contrasts against it change `response` times as much. A `power` below 1 takes out only part of the light.
    """

    black: float = 0.0
    levels: np.ndarray | None = None
    power: float = 1.0
    response: float = 1.0

    @classmethod
    def to_match(cls, picture: Picture, scaling: Scaling) -> "Flattening":
        assert picture.illumination
        unit = scaling.unit(picture.values.dtype)
        return cls(picture.illumination.black / unit, picture.illumination.levels - math.log(unit))

    def apply(self, scaled: np.ndarray, light: Illumination, scaling: Scaling, unit: float) -> np.ndarray:
        """Features of a picture with this light and `unit`, as they would be under even light."""
        logarithm = -self.power * log_gain(light, scaled.shape)
        if self.response != 1:
            scaled = self._as_if_shaded(scaled, np.exp(-logarithm.clip(-20, 20))[..., None], light, scaling, unit)
        own_black = black = light.black / unit
        if self.levels is not None and len(self.levels) and len(light.levels):
            black, logarithm = self.black, logarithm + _best_shift(light.levels - math.log(unit), self.levels)
        before, after = (np.float32((value - scaling.offset) / scaling.scale) for value in (own_black, black))
        # The bound is for places far from any valid pixel, where a polynomial runs wild.
        return (scaled - before) * np.exp(logarithm.clip(-20, 20))[..., None] + after

    def _as_if_shaded(
        self, scaled: np.ndarray, gain: np.ndarray, light: Illumination, scaling: Scaling, unit: float
    ) -> np.ndarray:
        """With contrasts that follow the light as the ground does."""
        level = light.black + np.float32(light.ground) * gain
        ground = ((level / unit - scaling.offset) / scaling.scale).astype(np.float32)
        return ground + (scaled - ground) * gain / (1 + self.response * (gain - 1)).clip(0.05, 20)


def _best_shift(levels: np.ndarray, reference: np.ndarray) -> float:
    """The shift at which two histograms overlap most. Unlike that of their means, it survives a change of shares."""

    def roots(values: np.ndarray) -> np.ndarray:
        places = (values - values.min()) / _BIN
        bins = np.arange(-3, places.max() + 4)
        return np.sqrt(np.exp(-np.square(bins[:, None] - places) / 2).sum(axis=1))

    overlaps = np.convolve(roots(reference), (own := roots(levels))[::-1])
    peak = int(overlaps[1:-1].argmax()) + 1
    left, middle, right = overlaps[peak - 1 : peak + 2]
    between = (right - left) / (2 * (2 * middle - left - right) + 1e-12)  # the top of a parabola
    return float(reference.min() - levels.min() + (peak + between - len(own) + 1) * _BIN)
