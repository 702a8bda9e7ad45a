"""One set of classes for the marks on all images, and the options that go with strokes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.legend import Legend
from saf_cli.options import Options
from saf_cli.picture import Strokes
from saf_cli.scribbles.folds import deal_folds
from saf_cli.scribbles.marks import Marks
from saf_cli.scribbles.paints import MOST_CLASSES, Daubs, assign_paints, find_paints


def check_options(options: Options, *, palette: bool) -> None:
    if palette:
        raise OptionError("--scribbles and --palette both say what the classes are; leave one of them out")
    if not options.planar or options.features == "patches":
        raise OptionError(
            "--scribbles steers the default's flow; leave out --preset paper, --features patches, --s, --sigma, "
            "--weights, --kernel, --landmarks and --sketch-power"
        )


def options_for(options: Options, legend: Legend, given_c: int | None) -> Options:
    """The strokes give the number of classes, and decide how much texture counts."""
    count = len(legend.ids or legend.colours)
    if given_c not in (None, count):
        raise OptionError(f"--c {given_c} contradicts the strokes, which are of {count} classes; leave it out")
    return replace(options, c=count, features="pixels")


def find_classes(drawn: Sequence[Marks]) -> tuple[Legend, list[Strokes | None]]:
    """The classes' ids or colours, and the strokes of each drawing that has any."""
    filled = [marks for marks in drawn if len(marks.places)]
    if not filled:
        raise SafError("it has no strokes on the image's valid pixels; draw at least one for each of two classes")
    if len({marks.ids is None for marks in filled}) > 1:
        raise SafError("some are label images and some are painted in colours; draw them all in one way")
    legend, classes = _by_colour(filled) if filled[0].ids is None else _by_id(filled)
    count = len(legend.ids or legend.colours)
    if count > MOST_CLASSES:
        raise SafError(f"it has strokes of over {MOST_CLASSES} classes; use one id or plain colour for each class")
    if count < 2:
        raise SafError("its strokes are all of one class; also mark what is not that, in another colour or id")
    places = [marks.places[labels >= 0] for marks, labels in zip(filled, classes, strict=True)]
    classes = [labels[labels >= 0].astype(np.uint8) for labels in classes]
    strokes = iter(map(Strokes, places, classes, deal_folds(places, classes)))
    return legend, [next(strokes) if len(marks.places) else None for marks in drawn]


def _by_id(drawn: Sequence[Marks]) -> tuple[Legend, list[np.ndarray]]:
    marked = [marks.ids for marks in drawn if marks.ids is not None]
    ids = np.unique(np.concatenate(marked))
    shown = {id_: colour for marks in drawn for id_, colour in (marks.colours or {}).items()}
    colours = tuple(shown[id_] for id_ in ids.tolist())
    # The colours of an indexed image are the user's; greys merely show the ids.
    own = len(set(colours)) == len(ids) and any(len(set(colour)) > 1 for colour in colours)
    return Legend(tuple(ids.tolist()), colours=colours * own), [np.searchsorted(ids, part) for part in marked]


def _by_colour(drawn: Sequence[Marks]) -> tuple[Legend, list[np.ndarray]]:
    daubs = [marks.daubs for marks in drawn if marks.daubs]
    paints = find_paints(Daubs.joined(daubs))
    classes = [assign_paints(part, paints) for part in daubs]
    used = np.setdiff1d(np.concatenate(classes), [-1])
    classes = [np.where(labels < 0, -1, np.searchsorted(used, labels)) for labels in classes]
    return Legend(colours=tuple(map(tuple, paints[used].tolist()))), classes
