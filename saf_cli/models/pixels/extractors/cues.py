"""The cues: descriptions of a pixel that look ever farther around it. The strokes decide how much each one counts.

Stored models fit only these filters: `Cues` is fixed by format 2, and `Ridges` by format 3. tests/stored/ pins them.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from saf_cli.compiled import zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.contrast import RADII, Relief, mean_grey, reach
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import median_difference, spread_indices, subsample
from saf_cli.flow.planar.averaging import Averaging, average, blur
from saf_cli.memo import Memo, Result, digest
from saf_cli.models.pixels.contracts import Cost, Described, Extractor, Stored
from saf_cli.neighborhoods.lattice import Lattice, dilations
from saf_cli.options import Options
from saf_cli.picture import Picture, gather_all
from saf_cli.scribbles.classifier import UNMARKED

_MOST_SEEN = 16  # pictures, from which the bandwidths are measured
_VALUE_BANDWIDTH = 0.5  # of the usual one, which would blur classes that are a pixel or two wide
_SCRATCH = 40  # planes, while a group of statistics is made and blurred
_CONTRAST_GAIN = 40.0  # contrast is on a log scale above this fraction of the grey's standard deviation
_BULGE_GAIN = 2.5
_BINS = np.linspace(-2, 2, 6, dtype=np.float32)  # in standard deviations
_LEAST_NOISE = 2e-3
_LAG = 4  # of the differences that give the noise

_MOST_CACHED = 2_200_000  # pixels, of about 330 bytes each
_caching = ContextVar("caching", default=False)
_latest = {name: Memo(1, lambda _: 1) for name in ("bandwidths", "maps", "own")}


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
_WIDEST = 16


@dataclass(frozen=True)
class Cues(Extractor):
    """The cues are those of the values less `origin`. `grey` turns (1, values) into a brightness of mean 0 and
    variance 1. `averagings` are the steps of "region", for a window of `neigh` pixels."""

    names = ("value", "region", "detail", "texture")
    origin: np.ndarray
    grey: np.ndarray
    averagings: Sequence[Averaging]
    neigh: int

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        first, filled, rows = pictures[0], [picture for picture in pictures if picture.mask.any()], gather_all(pictures)
        assert isinstance(first, Described)
        rows = subsample(rows, UNMARKED)
        origin, region = rows.mean(axis=0), SCALES[len(first.shape)].region
        # Beyond three channels the values are principal components, and the first is the most telling.
        grey = np.ones(len(origin)) if first.source.channels <= 3 else np.eye(len(origin))[0]
        grey = np.append(0, grey / max(float((rows @ grey).std()), 1e-6)).astype(np.float32)

        def measure(picture: Picture) -> list[float]:
            return [step.bandwidth for step in average(*_planes(picture, origin, options.neigh), region)[1]]

        seen = (filled[index] for index in spread_indices(len(filled), _MOST_SEEN))
        each = [cached("bandwidths", one, [origin, options.neigh], partial(measure, one)) for one in seen]
        bandwidths = np.median(each, axis=0)
        bandwidths[0] *= _VALUE_BANDWIDTH
        return cls(origin, grey, list(map(Averaging, region, bandwidths.tolist())), options.neigh)

    def transform(self, picture: Picture) -> Iterator[FeatureMap]:
        lattice, x = _planes(picture, self.origin, self.neigh)
        scales, names = SCALES[len(lattice.radii)], iter(self.names)

        def cue(*groups: np.ndarray) -> FeatureMap:
            return FeatureMap(next(names), [lattice.views(plane)[0] for group in groups for plane in group[1:]])

        value = average(lattice, x, self.averagings[:1])[0]
        yield cue(value)
        yield cue(average(lattice, value, self.averagings[1:])[0])
        blurred, statistics = blur(lattice, x, scales.detail), self._statistics(lattice, x, scales)
        yield cue(value, blur(lattice, blurred, scales.texture[:1]), *statistics)
        del value
        for index, group in enumerate(statistics):
            statistics[index] = blur(lattice, group, scales.texture)
        yield cue(blur(lattice, blurred, scales.texture), *statistics)

    @classmethod
    def widths(cls, channels: int, ndim: int) -> dict[str, int]:
        statistics = len(_BINS) + len(SCALES[ndim].lags) * (2 * len(_directions(ndim)) + 1)
        return dict(zip(cls.names, (channels, channels, 2 * channels + statistics, channels + statistics), strict=True))

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        scales = SCALES[len(radii)]
        texture = (*(lag // 2 for lag in scales.lags[1:]), scales.lags[-1], *scales.detail, *scales.texture)
        sums = (np.sum([dilations(radii, one) for one in steps], axis=0) for steps in (scales.region, texture))
        return (np.maximum(*sums) * (np.array(radii) > 0)).tolist()

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        widths = cls.widths(channels, ndim)
        return Cost(4 * (widths["texture"] + widths["detail"] + 5 * channels + _SCRATCH + options.c), 1.5e-6)

    def to_arrays(self) -> dict[str, object]:
        bandwidths = [step.bandwidth for step in self.averagings]
        return {"cue_origin": self.origin, "cue_grey": self.grey, "cue_bandwidths": bandwidths}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        origin, region = stored.single("cue_origin", "values"), SCALES[stored.sizes["ndim"]].region
        averagings = list(map(Averaging, region, stored.positive("cue_bandwidths", len(region)).tolist()))
        return cls(origin, stored.single("cue_grey", 1 + len(origin)), averagings, stored.options.neigh)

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


def _planes(picture: Picture, origin: np.ndarray, neigh: int) -> tuple[Lattice, np.ndarray]:
    lattice = Lattice([picture], neigh, _WIDEST)
    return lattice, lattice.planes(picture.gather(picture.values), origin)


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
    steps = (_directions(len(lengths)) @ (lengths * lattice.strides)).tolist()
    reach, group = max(steps), zeros(2 * len(steps) + 2, lattice.size)
    inner = slice(reach, end := lattice.size - reach)

    def along(index: int) -> np.ndarray:
        step = steps[index]
        ahead, behind = (
            (level[reach + by : end + by] - level[inner]) * valid[reach + by : end + by] for by in (-step, step)
        )
        curvature = ahead + behind
        for row, plane in ((1 + index, ahead - behind), (1 + len(steps) + index, curvature)):
            np.log(1 + _CONTRAST_GAIN * np.abs(plane), out=group[row, inner])
        return curvature

    group[-1, inner] = 2 * np.tanh(_BULGE_GAIN * sum(parallel_map(along, range(len(steps)))))
    group[0] = 1
    return np.multiply(group, valid, out=group)


@dataclass(frozen=True)
class Ridges(Extractor):
    """The cue "lines": how far a pixel stands out as part of something thin, both as a dark thing and as a bright one.

    `unit` is the mean of a single channel, whose logarithm is taken; it is 0 for values that are logarithms already.
    Strengths are on a log scale above the `noise`.
    """

    unit: float
    noise: float

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        filled = [picture for picture in pictures if picture.mask.any()]
        unit = mean_grey(filled) if filled[0].channels == 1 and options.space != "log" else 0.0
        greys = [Picture(_grey(picture, unit)[..., None], picture.valid) for picture in filled]
        return cls(unit, float(np.float32(max(median_difference(greys, _LAG) ** 0.5, _LEAST_NOISE))))

    def transform(self, picture: Picture) -> Iterator[FeatureMap]:
        def describe(plane: np.ndarray) -> np.ndarray:
            relief = Relief(plane, picture)
            ground = relief.ground(RADII[plane.ndim][0])
            return np.arcsinh(relief.trimmed(relief.strength(ground), ground) / np.float32(self.noise))

        grey = _grey(picture, self.unit)
        yield FeatureMap("lines", parallel_map(describe, [grey, -grey]))

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"lines": 2}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [reach(RADII[len(radii)][0], len(radii))] * len(radii)

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        """Its scratch planes take the place of the other cues', which are freed by then."""
        return Cost(8, 2e-7)

    def to_arrays(self) -> dict[str, object]:
        return {"ridge_constants": [self.unit, self.noise]}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        unit, noise = stored.single("ridge_constants", 2).tolist()
        if noise < 1e-7 or (unit and unit < 1e-7):
            raise ValueError("'ridge_constants' is out of range")
        return cls(unit, noise)


def _grey(picture: Picture, unit: float) -> np.ndarray:
    """A logarithm, so that contrast does not depend on the exposure."""
    assert isinstance(picture, Described)
    if unit:
        return Relief.of(picture, unit, bright=False).plane
    # Beyond three channels the values are principal components, and the first is the most telling.
    values = picture.values if picture.source.channels <= 3 else picture.values[..., :1]
    return np.where(picture.mask, np.einsum("...i->...", values), 0) / np.float32(values.shape[-1])


@contextlib.contextmanager
def caching_cues() -> Iterator[None]:
    """Keeps the cues of the last image that was drawn on, so that a run with one more stroke is quick.

    They are found again by the image's content, so an array that was changed in place never gets stale ones.
    """
    token = _caching.set(True)
    try:
        yield
    finally:
        _caching.reset(token)


def is_cached(picture: Picture) -> bool:
    is_zoomed = picture.adaptation and picture.adaptation.zoom != 1
    return _caching.get() and not is_zoomed and picture.mask.size <= _MOST_CACHED


def cached(name: str, picture: Picture, settings: Sequence[object], compute: Callable[[], Result]) -> Result:
    """What `compute` gives, which must depend on the picture's values and these `settings` alone."""
    if not is_cached(picture):
        return compute()
    return _latest[name].get(digest(picture.values, picture.valid, picture.spacing, *settings), compute)
