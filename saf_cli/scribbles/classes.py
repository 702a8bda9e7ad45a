"""One set of classes for the marks on all images, and the folds in which their strokes are held out."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.legend import Legend
from saf_cli.messages import flag
from saf_cli.options import Options
from saf_cli.picture import Strokes
from saf_cli.scribbles.marks import Marks
from saf_cli.scribbles.paints import MOST_PAINTS, PaintedPixels, assign_paints, find_paints

FOLDS = 5
_LEAST_STROKES = 3  # of a class; fewer are cut up
_MOST_CELLS = 20_000  # marked ones


def options_for(options: Options, legend: Legend, given_c: int | None) -> Options:
    """The strokes give the number of classes."""
    count = len(legend.ids or legend.colours)
    if given_c not in (None, count):
        raise OptionError(f"{flag('c', given_c)} contradicts the strokes, which are of {count} classes; leave it out")
    return replace(options, c=count)


def find_classes(drawn: Sequence[Marks]) -> tuple[Legend, list[Strokes | None]]:
    """The classes' ids or colours, and the strokes of each drawing that has any."""
    if not any(len(marks.places) for marks in drawn):
        raise SafError("it has no strokes on the image's valid pixels; draw at least one for each of two classes")
    joined = Marks.joined(drawn)
    legend, labels = _by_colour(joined.pixels) if joined.pixels else _by_id(joined)
    count = len(legend.ids or legend.colours)
    if count > MOST_PAINTS:
        raise SafError(f"it has strokes of over {MOST_PAINTS} classes; use one id or plain colour for each class")
    if not count:
        raise SafError("it has no clear strokes; paint them in plain, opaque colours, and save them as PNG")
    if count < 2:
        raise SafError(
            "its strokes are all of one class; also mark what is not that, in another colour or id; "
            f"strokes on a scale bar or padding count only with {flag('overlays', 'keep')}"
        )
    parts = np.split(labels, np.cumsum([len(marks.places) for marks in drawn])[:-1])
    places = [marks.places[part >= 0] for marks, part in zip(drawn, parts, strict=True)]
    classes = [part[part >= 0].astype(np.uint8) for part in parts]
    strokes = map(Strokes, places, classes, deal_folds(places, classes))
    return legend, [one if len(one.places) else None for one in strokes]


def _by_id(marks: Marks) -> tuple[Legend, np.ndarray]:
    assert marks.ids is not None and marks.colours is not None
    ids, labels = np.unique(marks.ids, return_inverse=True)
    colours = tuple(marks.colours.get(id_, (0, 0, 0)) for id_ in ids.tolist())
    # The colours of an indexed image are the user's; greys merely show the ids.
    own = len(set(colours)) == len(ids) and any(len(set(colour)) > 1 for colour in colours)
    return Legend(tuple(ids.tolist()), colours=colours * own), labels


def _by_colour(pixels: PaintedPixels) -> tuple[Legend, np.ndarray]:
    """The label is −1 at a pixel whose paint is not clear."""
    paints = find_paints(pixels)
    labels = assign_paints(pixels, paints)
    used = np.unique(labels[labels >= 0])
    legend = Legend(colours=tuple(map(tuple, paints[used].tolist())))
    return legend, np.where(labels < 0, -1, np.searchsorted(used, labels))


def number_strokes(places: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For each pixel, which stroke of its class it belongs to, from 0. In a large image, close strokes count as one."""
    numbers = np.zeros(len(places), np.int32)
    for label in np.unique(classes):
        cells = places[classes == label].astype(np.int64)
        while True:
            strides = np.cumprod([1, *(cells.max(axis=0)[:0:-1] + 2)])[::-1]
            marked, members = np.unique(cells @ strides, return_inverse=True)
            if len(marked) <= _MOST_CELLS:
                break
            cells //= 2
        numbers[classes == label] = _connected(marked, strides)[members]
    return numbers


def _connected(cells: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The component of each of these sorted flat indices, where corners connect too. Importing SciPy for this would
    take a tenth of a small image's run."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(strides)))) @ strides
    wanted, roots = cells[:, None] + steps, np.arange(len(cells))
    found = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
    neighbours = np.where(cells[found] == wanted, found, roots[:, None])
    while ((least := roots[neighbours].min(axis=1)) != roots).any():
        np.minimum.at(least, roots, least.copy())  # a root follows the least that any of its cells has seen
        roots = least[least]
    return np.unique(roots, return_inverse=True)[1]


def deal_folds(places: Sequence[np.ndarray], classes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For the stroke pixels of each picture, their folds. A stroke stays whole, since its pixels are alike."""
    everywhere, labels = np.concatenate(places), np.concatenate(classes)
    numbers = np.concatenate([number_strokes(*pair) for pair in zip(places, classes, strict=True)])
    pictures, folds = np.repeat(np.arange(len(places)), list(map(len, places))), np.zeros(len(labels), np.uint8)
    for label in np.unique(labels):
        own = labels == label
        strokes = np.unique(pictures[own] * (numbers.max() + 1) + numbers[own], return_inverse=True)[1]
        for new in range(strokes.max() + 1, _LEAST_STROKES):
            largest = np.flatnonzero(strokes == np.bincount(strokes).argmax())
            points = everywhere[own][largest]
            along = points[:, np.ptp(points, axis=0).argmax()]
            strokes[largest[along > np.median(along)]] = new
        folds[own] = strokes % FOLDS
    return np.split(folds, np.cumsum(list(map(len, places)))[:-1])
