"""A small network that learns the labels of the drawn images from distorted copies of them.

The copies differ in contrast, shading, blur, noise and scale, as the other images of a folder do. In some the objects
have faded into a ground that stays as it was, and count as ground, so that a negative control stays negative.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from saf_cli.features.filters import soften
from saf_cli.features.maps import enlarge
from saf_cli.features.sampling import adjacent_differences
from saf_cli.picture import Box, Picture
from saf_cli.scribbles.classifier import softmax

Drawn = TypeVar("Drawn", bound=Picture)

_COPIES, _MOST_COPIES = 12, 48  # for each image and one more, and in all
_KINDS = ("faded", "distorted", "distorted", "plain", "distorted", "faded", "distorted", "distorted")  # by turns
_TURNED = 0.25  # the share of the copies; not half, since classes may differ in direction
_SIDE = {2: 96, 3: 20}  # of a copy
_PIXELS = 800  # that each copy adds
_BALANCE = 0.7  # 0 samples the classes by their shares, and 1 samples them equally
# Each distortion is drawn evenly up to this size: logarithms of factors, and then multiples of the classes' spread.
_ZOOM, _GAIN, _UNEVEN_GAIN = 0.5, 0.6, 0.7
_OFFSET, _HAZE, _BEND = 0.4, 0.4, 0.3
_TINT = 0.3  # the share of gain and offset by which the channels differ
_NOISE = 2.0  # times the image's own
_FAINT, _LEAST_GAIN = 0.4, 0.5  # the most contrast that faded objects keep, and the least that others do
_HIDDEN, _STEPS, _BATCH, _RATE, _DECAY = 32, 800, 256, 0.01, 3e-3
_SAY = 0.65


@dataclass(frozen=True)
class Student:
    """One hidden layer of rectified units. Each matrix has a row for each output, and the biases in its last column.

    `say` is its share of the evidence; the mixtures have the rest.
    """

    hidden: np.ndarray
    output: np.ndarray
    say: float

    @classmethod
    def fit(cls, rows: np.ndarray, classes: np.ndarray, c: int) -> Self:
        """Minimises the cross-entropy by Adam, at a rate that falls to 0."""
        random, mean, spread = np.random.default_rng(0), rows.mean(axis=0), rows.std(axis=0) + np.float32(1e-3)
        rows = np.column_stack([(rows - mean) / spread, np.ones(len(rows), np.float32)])
        targets = np.eye(c, dtype=np.float32)[:, classes]
        shapes = (_HIDDEN, len(mean) + 1), (c, _HIDDEN + 1)

        def matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """One vector, so that a step treats all weights at once, and its two parts."""
            vector = np.zeros(sum(map(math.prod, shapes)), np.float32)
            first, second = np.split(vector, [math.prod(shapes[0])])
            return vector, first.reshape(shapes[0]), second.reshape(shapes[1])

        (weights, first, second), (gradient, by_first, by_second), (decay, *decaying) = (matrices() for _ in range(3))
        first[:, :-1] = random.normal(0, 0.3 / len(mean) ** 0.5, (_HIDDEN, len(mean)))
        second[:, :-1] = random.normal(0, 1 / _HIDDEN**0.5, (c, _HIDDEN))
        decaying[0][:, :-1] = decaying[1][:, :-1] = _DECAY
        (velocity, square), units = np.zeros((2, len(weights)), np.float32), np.ones((_HIDDEN + 1, _BATCH), np.float32)
        for step, batch in enumerate(random.integers(len(rows), size=(_STEPS, _BATCH)), 1):
            inputs = rows.take(batch, axis=0)
            np.maximum(first @ inputs.T, 0, out=units[:-1])
            errors = (softmax(second @ units) - targets.take(batch, axis=1)) / _BATCH
            np.matmul((second.T[:-1] @ errors) * (units[:-1] > 0), inputs, out=by_first)
            np.matmul(errors, units.T, out=by_second)
            gradient += decay * weights
            velocity += 0.1 * (gradient - velocity)
            square += 0.01 * (gradient * gradient - square)
            rate = _RATE * (1 - step / _STEPS) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
            weights -= rate * velocity / (np.sqrt(square) + 1e-8)
        first[np.abs(first) < 1e-10] = 0  # idle units decay to subnormal numbers, which are slow
        first[:, :-1] /= spread
        first[:, -1] -= first[:, :-1] @ mean
        return cls(first, second, _SAY)

    def evidence(self, planes: np.ndarray) -> np.ndarray:
        """A row for each class, which is 0 for the likeliest. Planes beyond those that it knows are ignored."""
        units = self.hidden[:, :-1] @ planes[: self.hidden.shape[1] - 1]
        units += self.hidden[:, -1:]
        logits = self.output[:, :-1] @ np.maximum(units, 0, out=units) + self.output[:, -1:]
        return logits - logits.max(axis=0)


class _Appearance(NamedTuple):
    """For each channel: the `level` and the `noise` of the ground, and the classes' `spread`."""

    level: np.ndarray
    noise: np.ndarray
    spread: np.ndarray


def distorted_copies(
    pictures: Sequence[Drawn],
    sources: Sequence[Picture],
    labels: Sequence[np.ndarray],
    describe: Callable[[Picture], Drawn],
) -> list[Callable[[], tuple[Drawn, np.ndarray, np.ndarray]]]:
    """For each copy, what makes it: its values, some places in it, and their classes from 0.

    The `pictures` have the values that the cues look at, which `describe` makes of `sources` in their files' units.
    `labels` count from 1, and are 0 at excluded pixels.
    """
    images = len({picture.strokes.source for picture in sources if picture.strokes})
    everywhere, starts = np.concatenate([one.ravel() for one in labels]), np.cumsum([0, *(one.size for one in labels)])
    centres = _pick(np.random.default_rng(0), everywhere, min(_COPIES * (1 + images), _MOST_COPIES), balance=1.0)
    ground = int(np.bincount(everywhere)[1:].argmax()) + 1  # the largest class
    appearance = _appearance_of(pictures, labels, ground)

    def copy(number: int) -> tuple[Drawn, np.ndarray, np.ndarray]:
        random, index = np.random.default_rng(number), np.searchsorted(starts, centres[number], "right") - 1
        centre = np.unravel_index(centres[number] - starts[index], labels[index].shape)
        kind, box = _KINDS[number % len(_KINDS)], _box_around(centre, labels[index].shape)
        if kind == "faded" and (labels[index][box] == ground).any():  # light fades linearly, so not as logarithms
            faded = _faded(random, sources[index].crop(box), labels[index][box], ground)
            picture = replace(describe(faded), adaptation=pictures[index].adaptation)
            classes = np.where(labels[index][box], ground, 0)
        else:
            step = np.exp(random.uniform(-_ZOOM, _ZOOM)) if kind == "distorted" else 1.0
            picture, classes = _crop(pictures[index], labels[index], centre, step, turned=random.random() < _TURNED)
            picture = _distorted(random, picture, appearance) if kind == "distorted" else picture
        places = np.unravel_index(_pick(random, classes.ravel(), _PIXELS, _BALANCE), classes.shape)
        return picture, np.column_stack(places), classes[places] - 1

    return [partial(copy, number) for number in range(len(centres))]


def _box_around(centre: Sequence[int], shape: Sequence[int]) -> Box:
    side = _SIDE[len(shape)]
    starts = (max(min(middle - side // 2, length - side), 0) for middle, length in zip(centre, shape, strict=True))
    return tuple(slice(start, start + side) for start in starts)


def _pick(random: np.random.Generator, labels: np.ndarray, count: int, balance: float) -> np.ndarray:
    """Random indices of labelled pixels."""
    sizes = np.bincount(labels)
    present = np.flatnonzero(sizes[1:]) + 1
    chances = sizes[present] ** (1.0 - balance)
    counts = np.diff(np.rint(count * chances.cumsum() / chances.sum()).astype(int), prepend=0)
    picked = [random.choice(np.flatnonzero(labels == one), own) for one, own in zip(present, counts, strict=True)]
    return random.permutation(np.concatenate(picked))


def _appearance_of(pictures: Sequence[Picture], labels: Sequence[np.ndarray], ground: int) -> _Appearance:
    everywhere = np.concatenate([one[one > 0] for one in labels])
    picked = _pick(np.random.default_rng(0), everywhere, 5000, balance=1.0)
    values = np.concatenate([picture.gather(picture.values) for picture in pictures])[picked]
    grounds = [Picture(picture.values, own == ground) for picture, own in zip(pictures, labels, strict=True)]
    differences = adjacent_differences(grounds, lag=2)
    noise = np.abs(differences).sum(axis=0) / max(len(differences), 1) * np.pi**0.5 / 2
    return _Appearance(values[everywhere[picked] == ground].mean(axis=0), noise, values.std(axis=0) + 1e-6)


def _crop(
    picture: Drawn, labels: np.ndarray, centre: Sequence[int], step: float, *, turned: bool
) -> tuple[Drawn, np.ndarray]:
    """A part around `centre`, whose pixels lie `step` apart along Y and X. The centre is one of them."""
    values, side = picture.values, _SIDE[labels.ndim]
    for axis, middle in enumerate(centre):
        positions = middle + (step if axis >= labels.ndim - 2 else 1.0) * np.arange(-side, side)
        positions = positions[(positions >= 0) & (positions <= labels.shape[axis] - 1)]
        positions = np.sort(positions[np.argsort(np.abs(positions - middle), kind="stable")[:side]])
        low, high = (values.take(end(positions).astype(int), axis) for end in (np.floor, np.ceil))
        values = low + (high - low) * (positions % 1).astype(np.float32).reshape(-1, *[1] * (labels.ndim - axis))
        labels = labels.take(np.rint(positions).astype(int), axis)
    if turned:
        values, labels = np.rot90(values, axes=(-3, -2)), np.rot90(labels, axes=(-2, -1))
    return replace(picture, values=values, valid=None if labels.all() else labels > 0, strokes=None), labels


def _distorted(random: np.random.Generator, copy: Drawn, appearance: _Appearance) -> Drawn:
    def per_channel(most: float) -> np.ndarray:
        return random.uniform(-most, most) + _TINT * random.uniform(-most, most, copy.channels)

    def uneven(most: float) -> np.ndarray:
        knots = random.uniform(-most, most, (4,) * len(copy.shape)) * random.random()
        return enlarge(knots, copy.shape, np.divide(copy.shape, 3).tolist(), [0] * knots.ndim)[..., None]

    values = copy.values
    for _ in range(random.choice([0, 0, 1, 3])):
        values = np.stack([soften(one, copy.mask, [1] * one.ndim) for one in np.moveaxis(values, -1, 0)], axis=-1)
    if random.random() < 0.5:
        values = values + random.uniform(0, _NOISE) * appearance.noise * random.standard_normal(values.shape)
    contrast = (values - appearance.level) / appearance.spread
    contrast += random.uniform(-_BEND, _BEND) * (np.sqrt(1 + contrast**2) - 1)
    contrast *= np.exp(per_channel(_GAIN) + uneven(_UNEVEN_GAIN)).clip(min=_LEAST_GAIN)
    contrast += per_channel(_OFFSET) + uneven(_HAZE)
    return replace(copy, values=(appearance.level + appearance.spread * contrast).astype(np.float32))


def _faded(random: np.random.Generator, crop: Picture, labels: np.ndarray, ground: int) -> Picture:
    """The objects keep little of their contrast. The noise that fades with them is made up for."""
    values = np.where(crop.mask[..., None], crop.values, 0).astype(np.float64)
    appearance = _appearance_of([Picture(values, crop.valid)], [labels], ground)
    objects = (4 * soften((labels != ground).astype(np.float32), crop.mask, [1] * labels.ndim)).clip(max=1)[..., None]
    left = 1 - objects * (1 - _FAINT * random.random() ** 0.5)
    values = appearance.level + left * (values - appearance.level)
    values += np.sqrt(1 - left**2) * appearance.noise * random.standard_normal(values.shape)
    if crop.values.dtype.kind in "iu":
        values = np.rint(values).clip(np.iinfo(crop.values.dtype).min, np.iinfo(crop.values.dtype).max)
    return replace(crop, values=values.astype(crop.values.dtype))
