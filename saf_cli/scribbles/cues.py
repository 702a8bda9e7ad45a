"""The cues: descriptions of a pixel that look ever farther around it. The strokes decide how much each one counts.

Fixed by format 2: a stored model's mixtures fit only these filters. tests/stored/ pins them.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saf_cli.compiled.layout import zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.flow.planar.averaging import Averaging, average
from saf_cli.neighborhoods.lattice import Lattice, dilations

NAMES = ("value", "region", "detail", "texture")
_CONTRAST_GAIN = 40.0  # contrast is on a log scale above this fraction of the grey's standard deviation
_BULGE_GAIN = 2.5
_BINS = np.linspace(-2, 2, 6, dtype=np.float32)  # in standard deviations


class Scales(NamedTuple):
    """Dilations. `region` are those of edge-preserving steps, of which the first gives the cue "value". The others
    are those of blurs, each on top of the one before. `lags` are the distances at which pixels are compared."""

    region: tuple[int, ...]
    detail: tuple[int, ...]
    texture: tuple[int, ...]
    lags: tuple[int, ...]


# A volume's windows are narrower: they hold as many pixels, and its halo costs more.
SCALES = {
    2: Scales((1, 1, 2, 4, 8, 1, 2, 4, 8), (1, 2), (4, 8), (1, 2, 4)),
    3: Scales((1, 1, 2, 4), (1, 2), (4,), (1, 2)),
}
WIDEST = 16


def reach(radii: Sequence[int]) -> list[int]:
    """How far along each axis a pixel can change another's cues."""
    scales = SCALES[len(radii)]
    texture = (*(lag // 2 for lag in scales.lags[1:]), scales.lags[-1], *scales.detail, *scales.texture)
    sums = (np.sum([dilations(radii, one) for one in steps], axis=0) for steps in (scales.region, texture))
    return (np.maximum(*sums) * (np.array(radii) > 0)).tolist()


def widths(values: int, ndim: int) -> tuple[int, ...]:
    """The planes of each cue, for this many values in a pixel."""
    statistics = len(_BINS) + len(SCALES[ndim].lags) * (2 * len(_directions(ndim)) + 1)
    return values, values, 2 * values + statistics, values + statistics


@dataclass(frozen=True)
class Cues:
    """`grey` turns (1, values) into a brightness of mean 0 and variance 1. `averagings` are the steps of "region"."""

    grey: np.ndarray
    averagings: Sequence[Averaging]

    def __call__(self, lattice: Lattice, x: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For X = (1, values), each cue in turn as a few arrays of planes."""
        scales = SCALES[len(lattice.radii)]
        value = average(lattice, x, self.averagings[:1])[0]
        yield [value[1:]]
        yield [average(lattice, value, self.averagings[1:])[0][1:]]
        blurred = blur(lattice, x, scales.detail)
        statistics = self._statistics(lattice, x, scales)
        yield [value[1:], blur(lattice, blurred, scales.texture[:1])[1:], *(group[1:] for group in statistics)]
        del value
        for index, group in enumerate(statistics):
            statistics[index] = blur(lattice, group, scales.texture)
        yield [blur(lattice, blurred, scales.texture)[1:], *(group[1:] for group in statistics)]

    def _statistics(self, lattice: Lattice, x: np.ndarray, scales: Scales) -> list[np.ndarray]:
        """Local means of the grey's histogram and of its contrast by direction, in groups that begin with X's 1."""
        grey = zeros(2, lattice.size)
        grey[0], grey[1] = x[0], self.grey @ x
        bins = (np.maximum(2 - np.abs(grey[1].clip(_BINS[0], _BINS[-1]) - centre) * 2.5, 0) for centre in _BINS)
        groups = [blur(lattice, _group(x[0], list(bins)), scales.detail)]
        for lag in scales.lags:
            grey = blur(lattice, grey, (lag // 2,)) if lag > 1 else grey
            groups.append(blur(lattice, _contrasts(lattice, grey, lag), scales.detail))
        return groups


def blur(lattice: Lattice, x: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """The mean over the valid pixels of a window that is about as wide as the dilations together."""
    return average(lattice, x, [Averaging(dilation, np.inf) for dilation in steps])[0]


def _group(valid: np.ndarray, planes: Sequence[np.ndarray]) -> np.ndarray:
    group = zeros(1 + len(planes), len(valid))
    group[0] = valid
    for row, plane in zip(group[1:], planes, strict=True):
        np.multiply(plane, valid, out=row)
    return group


def _directions(ndim: int) -> list[tuple[int, ...]]:
    return [(1, 0), (0, 1), (1, 1), (1, -1)] if ndim == 2 else [(1, 0, 0), (0, 1, 0), (0, 0, 1)]


def _contrasts(lattice: Lattice, grey: np.ndarray, lag: int) -> np.ndarray:
    """The log slope and curvature in each direction, and whether the pixel is a bright spot or a dark one."""
    valid, level = grey
    lengths = lattice.lengths(lag) * (np.array(lattice.radii) > 0)

    def along(direction: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        step = int(direction @ (lengths * lattice.strides))
        ahead, behind = ((np.roll(level, by) - level) * np.roll(valid, by) for by in (step, -step))
        curvature = ahead + behind
        return *(np.log1p(_CONTRAST_GAIN * np.abs(plane)) for plane in (ahead - behind, curvature)), curvature

    slopes, curvatures, signed = zip(*parallel_map(along, _directions(len(lengths))), strict=True)
    return _group(valid, [*itertools.chain(slopes, curvatures), 2 * np.tanh(_BULGE_GAIN * sum(signed))])
