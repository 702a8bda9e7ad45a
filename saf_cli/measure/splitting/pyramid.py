"""An image as a grey in which the objects of one label are bright, at every size from its own down by halves."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saf_cli.measure.pieces import Labelled, runs
from saf_cli.picture import Box

_TILE_PIXELS = 2**18  # fixed, so that neither the memory nor the threads change a result
_COARSEST = 32  # pixels along the longest side
_MOST_GREY = 20
_PARTING = (0.5, 0.62)  # at which the values begin to count, and count alone
_READ_VALUES = 2**20  # at once


@dataclass(frozen=True, eq=False)
class Level:
    """`read` gives five planes of a box: the grey, its square, and the shares of the label, of what objects must stay
    out of, and of excluded pixels. The grey is 0 at the mean of the ground and about 1 at the label's.

    One pixel stands for `factors` of the image's along each axis. `steps` are its sides, of which the shortest is 1.
    """

    shape: tuple[int, ...]
    factors: np.ndarray
    steps: np.ndarray
    read: Callable[[Box], np.ndarray]

    @cached_property
    def tiles(self) -> list[Box]:
        return even_boxes(self.shape, _TILE_PIXELS)

    @property
    def pixel(self) -> float:
        """Its shortest side, in the image's."""
        return float(self.factors[self.steps.argmin()])

    def richest(self, count: int) -> list[int]:
        """The tiles with most of the label."""
        shares = [self.read(tile)[2].sum() if len(self.tiles) > count else 0 for tile in self.tiles]
        return np.argsort(shares, kind="stable")[-count:].tolist()


def even_boxes(shape: Sequence[int], pixels: int) -> list[Box]:
    """Nearly equal and nearly square boxes that cover a shape, with up to about so many pixels each."""
    parts, room = {}, float(pixels)
    for done, axis in enumerate(np.argsort(shape, kind="stable").tolist()):
        side = room ** (1 / (len(shape) - done))
        edges = np.linspace(0, shape[axis], min(math.ceil(shape[axis] / side), shape[axis]) + 1).astype(int)
        parts[axis] = [slice(*ends) for ends in itertools.pairwise(edges.tolist())]
        room /= min(shape[axis], side)
    return list(itertools.product(*(parts[axis] for axis in range(len(shape)))))


def pyramid(image: Labelled, finest: Level) -> list[Level]:
    """From the finest level to the coarsest. An axis with long pixels waits until the others have caught up."""
    levels = [finest]
    while max((last := levels[-1]).shape * last.steps) > _COARSEST:
        long = np.array(last.shape) > 1
        if not long.any():
            break
        halving = 1 + (long & (last.steps < 1.5 * last.steps[long].min()))
        shape, steps = tuple((-(-np.array(last.shape) // halving)).tolist()), last.steps * halving
        stored = image.scratch((*shape, 5), np.dtype(np.float32))
        for box in even_boxes(shape, _TILE_PIXELS // halving.prod()):
            axes = zip(box, halving.tolist(), last.shape, strict=True)
            planes = last.read(tuple(slice(part.start * n, min(part.stop * n, end)) for part, n, end in axes))
            stored[box] = np.moveaxis(_halved(planes, halving), 0, -1)
        levels.append(Level(shape, last.factors * halving, steps / steps.min(), _planes_first(stored.__getitem__)))
    return levels


def _planes_first(read: Callable[[Box], np.ndarray]) -> Callable[[Box], np.ndarray]:
    return lambda box: np.moveaxis(read(box), -1, 0)


def _halved(planes: np.ndarray, halving: np.ndarray) -> np.ndarray:
    for axis in np.flatnonzero(halving > 1) + 1:
        lines = planes.swapaxes(0, axis)
        sums = lines[::2].copy("K")
        sums[: len(lines) // 2] += lines[1::2]
        sums[: len(lines) // 2] /= 2
        planes = sums.swapaxes(0, axis)
    return planes


def finest_levels(image: Labelled, wanted: Sequence[int]) -> Iterator[tuple[int, Level, bool]]:
    """Each wanted label that the image has, its finest level, and whether its objects must lie on it.

    The labels that are not wanted make the ground. Objects stay out of the other wanted labels, and of brighter ones.
    """
    counts, means, squares = _label_moments(image)
    present = np.flatnonzero(counts)
    anchored = image.trusted or len(present) > 2
    if len(present) < 2:
        return
    variances = squares - np.square(np.average(means, 0, counts))
    variances[variances <= 1e-12 * squares] = np.inf  # a flat channel says nothing
    for label in np.intersect1d(wanted, present).tolist():
        others = np.setdiff1d(present, wanted)
        others = others if len(others) else np.setdiff1d(present, label)
        ground = np.average(means[others], 0, counts[others])
        weights = (means[label] - ground) / variances
        weights /= weights @ (means[label] - ground) or 1
        barred = np.isin(np.arange(len(counts)), [0, *wanted])
        if len(present) > 2:
            barred |= (means - means[label]) @ weights > 0
        barred[label] = False
        # Where the values hardly tell the label from the ground, as with textures, the label stands in for them.
        clear = float(np.interp(_parting(_finest(image, label, weights, ground, 0, barred)), _PARTING, (0, 1)))
        yield label, _finest(image, label, clear * weights, ground, 1 - clear, barred), anchored


def _parting(level: Level) -> float:
    """The share of the ground below the best threshold, less the label's. One bright fibre does not sway this."""
    counts = np.zeros((2, 64))
    for grey, _, own, barred, _ in map(level.read, level.tiles):
        bins = (20 * grey + 20).clip(0, 63).astype(np.intp) + 64 * (own + 2 * barred).astype(np.intp)
        counts += np.bincount(bins.ravel(), minlength=128)[:128].reshape(2, -1)
    return -np.diff(counts.cumsum(axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1), axis=0).min()


def _finest(
    image: Labelled, label: int, weights: np.ndarray, ground: np.ndarray, stand_in: float, barred: np.ndarray
) -> Level:
    def read(box: Box) -> np.ndarray:
        labels = image.labels(box)
        grey, squares, own, *_ = planes = np.empty((5, *labels.shape), np.float32)
        planes[2], planes[3], planes[4] = labels == label, barred.take(labels), labels == 0
        rows = max(_READ_VALUES // (labels[0].size * len(weights)), 1)
        for at in range(0, len(labels), rows):
            part = slice(box[0].start + at, min(box[0].start + at + rows, box[0].stop))
            with np.errstate(invalid="ignore", over="ignore"):  # excluded pixels may hold anything
                grey[at : at + rows] = np.einsum("...c,c", image.values((part, *box[1:])), weights) - weights @ ground
        grey[labels == 0] = 0
        np.clip(grey + np.float32(stand_in) * own, -_MOST_GREY, _MOST_GREY, out=grey)
        np.square(grey, out=squares)
        return planes

    spacing = np.array(image.spacing or [1.0] * len(image.shape), float)
    return Level(image.shape, np.ones(len(spacing), int), spacing / spacing.min(), read)


def _label_moments(image: Labelled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each label's number of pixels and mean values; and each channel's mean square. Label 0 has no pixels."""
    totals, squares = np.zeros((0, 1)), np.zeros(1)
    for box in image.boxes:
        labels = image.labels(box)
        values = image.values(box).reshape(labels.size, -1).astype(float)
        values[labels.ravel() == 0] = 0
        firsts, lengths = runs(labels)
        rows, count = labels.ravel()[firsts], max(int(labels.max()) + 1, len(totals))
        columns = (lengths * (rows > 0), *np.add.reduceat(values, firsts).T)
        own: np.ndarray = np.column_stack([np.bincount(rows, column, count) for column in columns])
        totals = own + np.pad(totals, ((0, count - len(totals)), (0, 0)))
        squares = squares + np.einsum("nc,nc->c", values, values)
    counts = totals[:, 0]
    return counts, totals[:, 1:] / np.maximum(counts, 1)[:, None], squares / max(counts.sum(), 1)
