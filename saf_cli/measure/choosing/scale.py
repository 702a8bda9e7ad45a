"""How wide an image's objects are: the width at which likely candidates cover most of it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from saf_cli.compiled.threads import parallel_map
from saf_cli.measure.choosing.judging import chances_alone
from saf_cli.measure.choosing.traits import Candidates, candidates_of
from saf_cli.measure.choosing.view import View, cut
from saf_cli.picture import Box

_WIDTH = 9.0  # in reduced pixels: what each level of the pyramid looks for
_TREES = 3
_SAMPLE_PIXELS, _SAMPLES = 2**16, 4
_SMALLEST_LEVEL = 24  # pixels along the longest side
_MOST_VOTE = 0.05  # of the label's pixels, so that one patch of tissue does not outvote its nuclei
_BAND = 0.3  # how far the logarithms of like widths lie apart


def even_size(shape: Sequence[int], pixels: int) -> list[int]:
    """The size of nearly equal and nearly square boxes that cover a shape, with up to about so many pixels each."""
    size, room = list(shape), float(pixels)
    for done, axis in enumerate(np.argsort(shape, kind="stable").tolist()):
        side = room ** (1 / (len(shape) - done))
        size[axis] = math.ceil(shape[axis] / math.ceil(shape[axis] / side))
        room /= min(shape[axis], side)
    return size


def richest(view: View, factors: np.ndarray, size: Sequence[int], count: int) -> list[Box]:
    """Of the boxes of this size in the reduced image, those with most strokes, and then with most of the label."""
    shape = view.reduced_shape(factors)
    boxes, grid = list(cut(shape, size)), -(-np.array(shape) // size)
    drawn = view.image.strokes.places if view.image.strokes else view.places[:0]
    holders = (np.ravel_multi_index(tuple((places // factors // size).T), grid) for places in (view.places, drawn))
    order = np.lexsort([-np.bincount(holder, minlength=len(boxes)) for holder in holders])
    return [boxes[index] for index in order[:count]]


def levels(view: View) -> Iterator[tuple[int, list[Box]]]:
    """Each reduction of the pyramid, with the boxes that are sampled there."""
    reduction = 1
    while reduction == 1 or max(view.image.shape * view.steps) / reduction >= _SMALLEST_LEVEL:
        factors = view.factors(reduction)
        yield reduction, richest(view, factors, even_size(view.reduced_shape(factors), _SAMPLE_PIXELS), _SAMPLES)
        reduction *= 2


def sample(view: View, reduction: int, box: Box) -> tuple[Candidates, float]:
    """The candidates in a box of one level, and the label's pixels there."""
    window = view.window(box, view.factors(reduction))
    return candidates_of(window, _WIDTH, _TREES), float(window.own[~window.unseen].sum())


def _votes(view: View, reduction: int, boxes: Sequence[Box]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each box of a level: the logarithms of its likely objects' widths, and the weights of their votes."""
    samples = parallel_map(partial(sample, view, reduction), boxes)
    covered = sum(pixels for _, pixels in samples) + 1
    for candidates, _ in samples:
        chances = chances_alone(candidates)
        rows = candidates.pick(chances, 0.05)[1]
        widths, unseen, strokes = (
            candidates.widths[rows],
            *(candidates.traits[name][rows] for name in ("unseen", "strokes")),
        )
        # A level speaks for widths near its own, and the finest one also for all below.
        off = np.log(widths / _WIDTH).clip(min=0 if reduction == 1 else None)
        weights = chances[rows] ** 1.5 * np.minimum(candidates.runs[rows, 2] / covered, _MOST_VOTE)
        weights *= np.exp(-(off**2)) * (1 - unseen) ** 4 * (1 + 2 * strokes.clip(min=0))
        yield np.log(widths * reduction), weights + 1e-30


def typical_width(view: View) -> float:
    """In the image's shortest pixel sides."""
    votes = [vote for level in levels(view) for vote in _votes(view, *level)]
    logs, weights = map(np.concatenate, zip(*votes, strict=True))
    if not len(logs):
        return _WIDTH
    tried = np.arange(logs.min(), logs.max() + 0.1, 0.1)
    support = np.exp(-0.5 * ((tried[:, None] - logs) / _BAND) ** 2) * weights
    return math.exp(np.average(logs, weights=support[support.sum(axis=1).argmax()]))
