"""The objects that were chosen in a whole image, and what becomes of the rest of their labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from saf_cli.measure.choosing.painting import paint
from saf_cli.measure.choosing.scale import typical_width
from saf_cli.measure.choosing.tiles import Layout, tiles_of
from saf_cli.measure.choosing.view import View, views_of
from saf_cli.measure.connecting import Labelled
from saf_cli.measure.parts import Parts
from saf_cli.picture import Box

_FIRST_KEY = 2**24  # above every label
# A small piece is no noise if it has so many pixels, the label's full grey, and such a share of its box.
_LEAST_PIXELS, _FULL_GREY, _COMPACT = 10, 0.8, 0.6
_CRUMB = 0.03  # of an object
_RIM = 0.2  # a piece with more of its outline on chosen objects is only their rim


@dataclass(frozen=True)
class Chosen:
    """A row for each object that `ids` numbers: its label, its pixels, and its chance of being a true one."""

    image: Labelled
    ids: Any
    views: dict[int, View | None]
    labels: np.ndarray
    pixels: np.ndarray
    chances: np.ndarray

    @property
    def mean_chance(self) -> float:
        return float(np.average(self.chances, weights=self.pixels + 1)) if len(self.pixels) else 1.0

    def keys(self, box: Box) -> np.ndarray:
        """A value for each chosen object, and elsewhere the labels."""
        own = self.ids[box]
        return np.where(own, own + (_FIRST_KEY - 1), self.image.labels(box))

    def sift(self, pieces: Parts, touching: sparse.csr_array) -> tuple[Parts, np.ndarray, int]:
        """From the connected pieces of the keys: these with their labels, the row of each one's object or −1, and how
        many were passed over as noise.

        What is left of a wanted label stays whole if it is large, as a long fibre is, or small but distinct. A crumb
        joins the object that it touches most.
        """
        claimed = pieces.labels >= _FIRST_KEY
        rows = pieces.labels[claimed] - _FIRST_KEY
        labels, counted, passed_over = pieces.labels.copy(), claimed.copy(), 0
        labels[claimed] = self.labels[rows]
        counted[claimed] = 2 * pieces.pixels[claimed] > self.pixels[rows]  # not the crumbs that a neighbour cut off
        attached = touching @ claimed.astype(int) / np.maximum(touching.sum(axis=1), 1)
        filling = (pieces.pixels / (pieces.stops - pieces.starts).prod(axis=1)) ** (2 / len(self.image.shape))
        compact = (pieces.pixels >= _LEAST_PIXELS) & (filling >= _COMPACT)
        for label, view in self.views.items():
            left, sizes = (labels == label) & ~claimed, self.pixels[self.labels == label]
            usual = np.median(sizes) if len(sizes) else 0
            grey = pieces.values @ view.weights / pieces.pixels - view.offset if view else 0
            alone = (2 * pieces.pixels >= usual) | compact & (grey >= _FULL_GREY)
            counted |= left & np.where(attached, (attached < _RIM) & (pieces.pixels >= usual), alone)
            passed_over += int(np.count_nonzero(left & ~counted & (attached == 0)))
        hosts = np.where(counted, np.arange(len(pieces)), -1)
        pairs = touching.tocoo()
        crumbs, objects = pairs.coords
        fits = ~counted[crumbs] & counted[objects] & (labels[crumbs] == labels[objects])
        fits &= pieces.pixels[crumbs] < _CRUMB * pieces.pixels[objects]
        closest_first = np.flatnonzero(fits)[np.lexsort((pieces.first[objects[fits]], -pairs.data[fits]))]
        joining, at = np.unique(crumbs[closest_first], return_index=True)
        hosts[joining] = objects[closest_first[at]]
        return replace(pieces, labels=labels), hosts, passed_over


def choose_objects(image: Labelled, ids: Any, wanted: Sequence[int]) -> Chosen:
    """Number the objects of the wanted labels in `ids`, from 1."""
    for box in image.boxes:
        ids[box] = np.zeros([part.stop - part.start for part in box], np.uint32)
    views: dict[int, View | None] = dict.fromkeys(wanted)
    labels, pixels, chances = list[int](), list[int](), list[float]()
    for view in views_of(image, wanted):
        views[view.label], layout = view, Layout.at(view, typical_width(view))
        for tile in tiles_of(layout):
            pixels += paint(layout, tile, ids, len(pixels)).tolist()
            chances += tile.chances.tolist()
            labels += [view.label] * len(tile.chances)
    return Chosen(image, ids, views, np.array(labels, int), np.array(pixels, int), np.array(chances))
