"""Samples that depend neither on chance, nor on how an image is flipped or turned."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from saf_cli.features.overlays import few_channels
from saf_cli.picture import Picture

_GOLDEN = (5**0.5 - 1) / 2
LEAST_SQUARE = 1e-14  # stands for zero in a divisor, just above the rounding error of a squared distance

SAMPLE_PIXELS = 2**18  # in the crops that stand for some pictures
_MOST_CHANNELS = 12  # with more, the sample has fewer pixels
_CROPS = {2: 16, 3: 4}
_FURTHER = 2  # crops for rare values
_PROBE_STRIDE = 4  # between probes, which are the means of 2 × 2 pixels
_BINS = {1: 24, 2: 12, 3: 8}  # along each of so many channels
_ENOUGH = 50  # probes of each value


def spread_indices(n: int, count: int) -> np.ndarray:
    """`count` increasing indices below n, one from each equal stretch; all of them if there are no more.

    The position within a stretch follows the golden ratio, so the sample cannot lock on to columns or stripes.
    """
    if n <= count:
        return np.arange(n)
    starts, turns = np.arange(count + 1) * n // count, np.arange(count) * _GOLDEN
    return starts[:-1] + ((turns - np.floor(turns)) * (starts[1:] - starts[:-1])).astype(np.intp)


def subsample(rows: np.ndarray, count: int) -> np.ndarray:
    """A copy of so many rows, evenly spread."""
    indices = spread_indices(len(rows), count)
    return rows.take(indices, axis=0) if rows.flags.c_contiguous else rows[indices]  # `take` would first copy it all


def spread_places(where: np.ndarray, count: int) -> np.ndarray:
    """The flat indices of so many entries that are not 0, evenly spread."""
    return spread_indices(where.size, count) if where.all() else subsample(np.flatnonzero(where), count)


def sample_rows(pictures: Sequence[Picture], count: int = 6000) -> np.ndarray:
    """The values of about `count` valid pixels, evenly spread, in float64."""
    share = count / sum(np.count_nonzero(picture.mask) for picture in pictures)
    parts = (picture.gather(picture.values) for picture in pictures)
    return np.concatenate([subsample(rows, int(share * len(rows)) + 1) for rows in parts], dtype=float)


def count_values(pictures: Sequence[Picture], most: int) -> int:
    """How many different values a sample has, counted no further than `most`."""
    seen = set()
    for row in sample_rows(pictures):
        seen.add(row.tobytes())
        if len(seen) == most:
            break
    return len(seen)


def neighbours(shape: Sequence[int], places: np.ndarray, lag: int) -> np.ndarray:
    """Nine rows of flat indices: those of the 3 × 3 pixels, `lag` apart, around each place. They stop at the border."""
    (height, width), steps = shape[-2:], np.array([[-lag], [0], [lag]])
    y, x = places // width % height, places % width
    down, across = ((y + steps).clip(0, height - 1) - y) * width, (x + steps).clip(0, width - 1) - x
    return (places + down[:, None] + across).reshape(9, -1)


def adjacent_differences(pictures: Sequence[Picture], lag: int = 1, count: int = 12000) -> np.ndarray:
    """The differences of about `count` pairs of valid pixels that lie `lag` apart, one row each."""
    differences = []
    for picture in pictures:
        valid, rows = picture.mask.ravel(), picture.values.reshape(-1, picture.channels)
        sample, (height, width) = spread_places(valid, count // len(pictures) // 2 + 1), picture.shape[-2:]
        # Slices often lie farther apart than pixels, so they would overstate the noise.
        for stride, length in ((width, height), (1, width)):
            here = sample[sample // stride % length >= lag]
            here = here[valid[here - lag * stride]]
            differences.append(rows.take(here, axis=0) - rows.take(here - lag * stride, axis=0))
    return np.concatenate(differences)


def median_difference(pictures: Sequence[Picture], lag: int = 1, count: int = 12000) -> float:
    """The median squared difference of pixels that lie `lag` apart."""
    differences = adjacent_differences(pictures, lag, count)
    squares = np.einsum("ij,ij->i", differences, differences)
    return max(float(np.median(squares)) if len(squares) else 0.0, LEAST_SQUARE)


class Turn(NamedTuple):
    """One orientation for an image and all its flips and quarter turns, so that their samples hold the same pixels:
    the axes that are `flipped`, and whether Y and X are then `swapped`."""

    flipped: tuple[int, ...]
    swapped: bool

    @classmethod
    @np.errstate(all="ignore")
    def upright(cls, picture: Picture) -> Self:
        """Brings the values' centre of mass beyond the middle of each axis, and farther along Y than along X."""
        mass = picture.values[..., picture.channels // 2]
        mass = mass if picture.valid is None else np.where(picture.valid, mass, 0)
        axes = range(mass.ndim)
        profiles = (mass.sum(axis=tuple(np.delete(axes, axis)), dtype=np.float64) for axis in axes)
        moments = np.array([one @ np.linspace(-1, 1, len(one)) * (len(one) > 1) for one in profiles])
        return cls(tuple(np.flatnonzero(moments < 0).tolist()), bool(abs(moments[-1]) > abs(moments[-2])))

    def view(self, array: np.ndarray, ndim: int) -> np.ndarray:
        """Of an array whose first `ndim` axes are the picture's."""
        array = np.flip(array, self.flipped)
        return array.swapaxes(ndim - 2, ndim - 1) if self.swapped else array


def upright(picture: Picture) -> Picture:
    """A view of the picture. A part of a larger image stays as it is, and a picture that is turned loses its light."""
    if picture.illumination and picture.illumination.shape != picture.shape:
        return picture
    turn, ndim, spacing = Turn.upright(picture), len(picture.shape), picture.spacing
    if not any(turn):
        return picture
    if spacing and turn.swapped:
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    valid = None if picture.valid is None else turn.view(picture.valid, ndim)
    return Picture(turn.view(picture.values, ndim), valid, spacing, sought=picture.sought)


def sample_crops(pictures: Sequence[Picture], pixels: int = SAMPLE_PIXELS, *, rare: bool = False) -> list[Picture]:
    """An even spread of about so many pixels, with the extreme and any `rare` values. Small pictures stay whole."""
    pixels = pixels * _MOST_CHANNELS // max(pictures[0].channels, _MOST_CHANNELS)
    if sum(math.prod(picture.shape) for picture in pictures) <= pixels:
        return [picture for picture in pictures if picture.mask.any()]
    crops, probes, owners = list[Picture](), [], []
    for picture in pictures:
        side = (pixels / _CROPS[len(picture.shape)]) ** (1 / len(picture.shape))
        grid = [math.ceil(length / side) for length in picture.shape]
        cuts = [np.arange(count + 1) * length // count for length, count in zip(picture.shape, grid, strict=True)]
        if rare:
            places, values = _probe(picture)
            cells = [np.searchsorted(own, along, "right") - 1 for own, along in zip(cuts, places, strict=True)]
            owners.append(len(crops) + np.ravel_multi_index(cells, grid))
            probes.append(values)
        spans = (itertools.starmap(slice, itertools.pairwise(own.tolist())) for own in cuts)
        crops += map(picture.crop, itertools.product(*spans))
    filled = np.flatnonzero([crop.valid is None or bool(crop.valid.any()) for crop in crops])
    parts = (crop.values if crop.valid is None else crop.values[crop.valid] for crop in crops)
    lows, highs = np.array([(part.min(), part.max()) for part in parts if part.size]).T
    count = max(pixels * len(filled) // sum(math.prod(crops[index].shape) for index in filled), 1)
    even = subsample(filled, count)
    taken = np.union1d(even, filled[[lows.argmin(), highs.argmax()]])
    if rare:
        taken = np.union1d(taken, _richest(_histograms(np.hstack(probes), np.concatenate(owners), len(crops)), taken))
    return [crops[index] if index in even else replace(crops[index], sought=True) for index in taken]


def _probe(picture: Picture) -> tuple[Sequence[np.ndarray], np.ndarray]:
    """The positions along each axis of the valid probes, and their values with a row for each of up to 3 channels."""
    depth = (slice(None),) * (len(picture.shape) - 2)
    halves = slice(0, -1, _PROBE_STRIDE), slice(1, None, _PROBE_STRIDE)
    parts = [few_channels(picture.crop((*depth, y, x))) for y, x in itertools.product(halves, halves)]
    valid = np.logical_and.reduce([part.mask for part in parts])
    with np.errstate(all="ignore"):
        means = sum(np.moveaxis(part.values, -1, 0).astype(np.float64, order="C") / 4 for part in parts)
    values = np.reshape(means, (parts[0].channels, -1)).compress(valid.ravel(), axis=1)
    *slices, y, x = np.nonzero(valid)
    return (*slices, _PROBE_STRIDE * y, _PROBE_STRIDE * x), values


@np.errstate(all="ignore")
def _histograms(values: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """A row for each crop."""
    bins, cells = _BINS[len(values)], owners
    for row in values:
        low, high = row.min(initial=np.inf), row.max(initial=-np.inf)
        cells = cells * bins + ((row - low) * (bins / (high - low))).astype(np.intp).clip(0, bins - 1)
    return np.bincount(cells, minlength=count * bins ** len(values)).reshape(count, -1)


def _richest(counts: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The crops that add most to the values of which those that are `taken` have too few."""
    held, added = counts[taken].sum(axis=0), list[int]()
    counts = counts[:, held < _ENOUGH]
    counts[taken], held = 0, held[held < _ENOUGH]
    for _ in range(_FURTHER):
        gains = (np.log1p(np.minimum(held + counts, _ENOUGH)) - np.log1p(np.minimum(held, _ENOUGH))).sum(axis=1)
        if gains.max() > 0:
            added.append(int(gains.argmax()))
            held += counts[added[-1]]
            counts[added[-1]] = 0
    return np.array(added, int)
