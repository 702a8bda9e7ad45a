"""Crops that stand for some pictures: an even spread, and those that hold what the spread lacks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from saf_cli.features.overlays import few_channels
from saf_cli.features.sampling import spread_indices
from saf_cli.picture import Picture

SAMPLE_PIXELS = 2**18
_MOST_CHANNELS = 12  # with more, the sample has fewer pixels
_CROPS = {2: 16, 3: 4}
_FURTHER = 2  # crops for rare values
_STRIDE = 4  # between probes, which are the means of 2 × 2 pixels
_BINS = {1: 24, 2: 12, 3: 8}  # along each of so many channels
_ENOUGH = 50  # probes of each value


def sample_crops(pictures: Sequence[Picture], pixels: int = SAMPLE_PIXELS, *, rare: bool = False) -> list[Picture]:
    """About so many pixels, or the pictures if they are small. They hold the extreme values, and any `rare` ones."""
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
    taken = filled[np.union1d(spread_indices(len(filled), count), (lows.argmin(), highs.argmax()))]
    if rare:
        taken = np.union1d(taken, _richest(_histograms(np.hstack(probes), np.concatenate(owners), len(crops)), taken))
    return [crops[index] for index in taken]


def _probe(picture: Picture) -> tuple[Sequence[np.ndarray], np.ndarray]:
    """The positions along each axis of the valid probes, and their values with a row for each of up to 3 channels."""
    depth, halves = (slice(None),) * (len(picture.shape) - 2), (slice(0, -1, _STRIDE), slice(1, None, _STRIDE))
    parts = [few_channels(picture.crop((*depth, y, x))) for y, x in itertools.product(halves, halves)]
    valid = np.logical_and.reduce([part.mask for part in parts])
    with np.errstate(all="ignore"):
        sums = sum(np.moveaxis(part.values, -1, 0).astype(np.float64, order="C") / 4 for part in parts)
    *slices, y, x = np.nonzero(valid)
    return (*slices, _STRIDE * y, _STRIDE * x), np.reshape(sums, (parts[0].channels, -1)).compress(valid.ravel(), 1)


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
