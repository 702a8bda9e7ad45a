"""An image as one plane of grey in which the objects of a label are bright, a box at a time and at any scale."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.measure.connecting import Labelled, corner
from saf_cli.picture import Box

_READ_VALUES = 2**20  # at once
_AVERAGED = 4  # pixels along an axis are enough to stand for a reduced one
_PLACES = 2**16  # that tell where a label lies


@dataclass(frozen=True)
class Window:
    """A box with a rim of one pixel. `steps` are a pixel's sides; the shortest is 1.

    `grey` is 0 at the mean of the ground, and about 1 at the label's. `own` is the label's share of each pixel.
    `strokes` are 1 for the label, and −1 for others. No object reaches the `barred` pixels. Among them are the `unseen`
    ones: the rim, and the excluded pixels.
    """

    grey: np.ndarray
    own: np.ndarray
    strokes: np.ndarray
    barred: np.ndarray
    unseen: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True)
class View:
    """The grey is values @ `weights` − `offset`. `barred` says of each label whether objects stay out of it. With
    `anchored`, an object must hold some of its label. `marks` are the strokes' values in a window, and `places` are
    some of the label's pixels."""

    image: Labelled
    label: int
    weights: np.ndarray
    offset: float
    barred: np.ndarray
    anchored: bool
    marks: np.ndarray
    places: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        spacing = np.array(self.image.spacing or [1.0] * len(self.image.shape), float)
        return spacing / spacing.min()

    def factors(self, reduction: int) -> np.ndarray:
        """How many pixels become one along each axis. Coarse axes are reduced less."""
        return np.rint(reduction / self.steps).clip(1, self.image.shape).astype(int)

    def reduced_shape(self, factors: np.ndarray) -> list[int]:
        return (-(-np.array(self.image.shape) // factors)).tolist()

    def enlarged(self, box: Box, factors: np.ndarray) -> Box:
        axes = zip(box, factors.tolist(), self.image.shape, strict=True)
        return tuple(slice(part.start * factor, min(part.stop * factor, end)) for part, factor, end in axes)

    def window(self, box: Box, factors: np.ndarray) -> Window:
        """`box` is in reduced pixels."""
        shape = [part.stop - part.start for part in box]
        planes = np.empty((4, *shape), np.float32)
        skips = np.where(factors % _AVERAGED, 1, factors // _AVERAGED)
        sparse = tuple(slice(None, None, skip) for skip in skips.tolist())
        for part in cut(shape, strip(shape, _READ_VALUES // (factors.prod() * len(self.weights)))):
            full = self.enlarged(shifted(part, corner(box)), factors)
            labels = self.image.labels(full)[sparse]
            grey = np.where(labels, _projected(self.image.values(full)[sparse], self.weights) - self.offset, 0)
            for plane, pixels in zip(
                planes, (grey, labels == self.label, self.barred[labels], labels == 0), strict=True
            ):
                plane[part] = _block_means(pixels, factors // skips)
        strokes = np.zeros(shape, np.float32)
        if self.image.strokes:
            inside = self.image.strokes.within(self.enlarged(box, factors))
            strokes[*(inside.places // factors).T] = self.marks[inside.classes]
        grey, own = (np.pad(plane, 1, "edge") for plane in planes[:2])
        barred, unseen = (np.pad(plane > 0.5, 1, constant_values=True) for plane in planes[2:])
        steps = self.steps * factors
        return Window(grey.clip(-20, 20), own, np.pad(strokes, 1), barred, unseen, steps / steps.min())


def cut(shape: Sequence[int], size: Sequence[int]) -> Iterator[Box]:
    edges = ([*range(0, length, side), length] for length, side in zip(shape, size, strict=True))
    return itertools.product(*([slice(*ends) for ends in itertools.pairwise(along)] for along in edges))


def strip(shape: Sequence[int], pixels: int) -> list[int]:
    """The size of boxes with up to so many pixels, in whole rows where these fit."""
    return [max(int(pixels) // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]


def shifted(box: Box, by: Sequence[int]) -> Box:
    return tuple(slice(part.start + step, part.stop + step) for part, step in zip(box, by, strict=True))


def _projected(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):  # excluded pixels may hold anything
        return np.einsum("...c,c->...", values, weights)


def _block_means(plane: np.ndarray, factors: np.ndarray) -> np.ndarray:
    plane = plane.astype(np.float32)
    for axis in np.flatnonzero(factors > 1):
        lines, factor = np.moveaxis(plane, axis, 0), int(factors[axis])
        if short := -len(lines) % factor:
            lines = np.concatenate([lines, lines[-1:].repeat(short, axis=0)])
        plane = np.moveaxis(functools.reduce(np.add, (lines[at::factor] for at in range(factor))) / factor, 0, axis)
    return plane


def views_of(image: Labelled, wanted: Sequence[int]) -> Iterator[View]:
    """A view for each wanted label that the image has. The labels that are not wanted make the ground."""
    counts, sums, squares, places, labels_there = _label_sums(image)
    marked, values, classes = _under_strokes(image)
    present = np.flatnonzero(counts[1:]) + 1
    if len(present) < 2:
        return
    means = sums / np.maximum(counts, 1)[:, None]
    variances = (
        squares[present].sum(axis=0) / counts[present].sum() - np.average(means[present], 0, counts[present]) ** 2
    )
    variances = np.where(variances > 0, variances, np.inf)
    for label in np.intersect1d(wanted, present).tolist():
        others = np.setdiff1d(present, wanted)
        others = others if len(others) else np.setdiff1d(present, label)
        ground = np.average(means[others], 0, counts[others])
        marks = np.where(marked == label, 1.0, -1.0)
        own = marks[classes] > 0
        # Strokes show better than a label of texture does whether the objects are dark or bright.
        drawn = own.any() and not own.all()
        weights = (values[own].mean(axis=0) - values[~own].mean(axis=0) if drawn else means[label] - ground) / variances
        spread = math.sqrt(weights**2 @ np.nan_to_num(variances, posinf=0))
        weights = weights / (max(weights @ (means[label] - ground), spread) or 1)
        barred = np.isin(np.arange(len(counts)), [0, *wanted]) | ((means - means[label]) @ weights > 0) & (
            len(present) > 2
        )
        barred[label] = False
        offset, anchored = float(weights @ ground), image.trusted or len(present) > 2
        yield View(image, label, weights, offset, barred, anchored, marks, places[labels_there == label])


def _label_sums(image: Labelled) -> tuple[np.ndarray, ...]:
    """Each label's number of pixels, the sums of their values and squares; and some places with their labels."""
    stride = math.ceil((math.prod(image.shape) / _PLACES) ** (1 / len(image.shape)))
    totals: np.ndarray = np.zeros((0, 1))
    places, labels_there = [], []
    for box in image.boxes:
        labels, values = image.labels(box), image.values(box)
        rows, count = labels.ravel().astype(np.intp), max(int(labels.max()) + 1, len(totals))
        columns = np.where(rows[:, None], values.reshape(len(rows), -1), 0).T.astype(float)
        own = np.column_stack([np.bincount(rows, column, count) for column in (None, *columns, *columns**2)])
        totals = own + np.pad(totals, ((0, count - len(totals)), (0, 0)))
        starts = -np.array(corner(box)) % stride
        grid = labels[tuple(slice(start, None, stride) for start in starts)]
        places.append(np.argwhere(grid) * stride + starts + corner(box))
        labels_there.append(grid[grid > 0])
    return totals[:, 0], *np.split(totals[:, 1:], 2, axis=1), np.concatenate(places), np.concatenate(labels_there)


def _under_strokes(image: Labelled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The label that each class of strokes mostly lies on; and the values and the class of each marked pixel."""
    found = []
    for box in image.boxes if image.strokes else ():
        if image.strokes and len((inside := image.strokes.within(box)).places):
            found.append((image.labels(box)[*inside.places.T], image.values(box)[*inside.places.T], inside.classes))
    if not found:
        return np.empty(0, int), np.empty(0), np.empty(0, int)
    labels, values, classes = map(np.concatenate, zip(*found, strict=True))
    marked = [np.bincount(labels[classes == class_], minlength=1).argmax() for class_ in range(classes.max() + 1)]
    return np.array(marked), values.astype(float), classes
