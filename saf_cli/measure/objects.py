"""Objects: the connected pieces of each label, or with `split` those that `choosing` picks."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from saf_cli.measure.connecting import Labelled, connect, contacts
from saf_cli.measure.parts import Parts

_DOUBTFUL_CHANCE = 0.5


@dataclass(frozen=True)
class Objects:
    """The objects of an image.

    `ids` has a provisional number at each pixel, and `numbers[ids]` the final one: from 1 in row-major order, or 0 for
    no object. Object k is measured in row k − 1 of `parts`. `of` are the labels that have objects.

    `dropped` objects were too small. `passed_over` pieces of a label did not look like objects to `split`. `ground` is
    the label that was taken for the ground and left out, or 0. `chance` is the mean one of the chosen objects, weighted
    by their pixels.
    """

    ids: Any
    numbers: np.ndarray
    parts: Parts
    of: tuple[int, ...]
    dropped: int = 0
    passed_over: int = 0
    ground: int = 0
    chance: float = 1.0

    @property
    def doubt(self) -> str | None:
        if self.chance >= _DOUBTFUL_CHANCE:
            return None
        return (
            "--split found few clear objects, so their count and sizes may be far off; check the overlay, "
            "and whether --objects-of names the right label"
        )


def find_objects(
    image: Labelled,
    ids: Any,
    count: int,
    min_size: int = 1,
    split: bool = False,
    of: Collection[int] | None = None,
    diagonal: bool = False,
) -> Objects:
    """Find the objects of the labels in `of`, or of all `count` labels but the ground.

    `ids` is working memory of uint32 in the image's shape, and may be on disk. Pixels are connected if they share a
    side, or with `diagonal` a corner.
    """
    split = split and (of is None or len(of) > 0)
    ground, everything = 0, of is not None and len(of) == count > 1
    if of is None or everything or not split:
        parts, pieces = connect(image, ids, diagonal)
        ground = _ground(parts) if of is None or everything else 0
    wanted = [label for label in (range(1, count + 1) if of is None else of) if label != ground]
    of, uncut, ground = (tuple(of), ground, 0) if of is not None else (tuple(wanted), 0, ground)
    if not (split and wanted):
        hosts = np.where(np.isin(parts.labels, of), np.arange(len(parts)), -1)
        touching = contacts(image, ids, pieces) if min_size > 1 and not everything else None
        return _finished(image, Objects(ids, pieces, parts, of, ground=ground), hosts, min_size, touching)

    from saf_cli.measure.choosing.chosen import choose_objects  # these import the compiler
    from saf_cli.measure.choosing.tiles import NOISE_HOLE

    chosen = choose_objects(image, ids, wanted)
    parts, pieces = connect(replace(image, labels=chosen.keys), ids, diagonal)
    touching = contacts(image, ids, pieces)
    parts, hosts, passed_over = chosen.sift(parts, touching[1:, 1:])
    hosts = np.where(parts.labels == uncut, np.arange(len(parts)), hosts)
    found = Objects(ids, pieces, parts, of, passed_over=passed_over, ground=ground, chance=chosen.mean_chance)
    return _finished(image, found, hosts, min_size, None if everything else touching, NOISE_HOLE)


def every_piece(image: Labelled, ids: Any) -> Objects:
    """Each connected piece of any label as an object."""
    parts, pieces = connect(image, ids, diagonal=False)
    return _finished(image, Objects(ids, pieces, parts, ()), np.arange(len(parts)), 1, None)


def _finished(
    image: Labelled,
    pieces: Objects,
    hosts: np.ndarray,
    min_size: int,
    touching: sparse.csr_array | None,
    noise_hole: float = 0,
) -> Objects:
    """Join each piece to its host's object, leave out those whose host is −1 or too small, and number the rest.

    Given which pieces are `touching`, holes are filled that are below `min_size` or this share of their object.
    """
    parts = pieces.parts
    sizes = np.bincount(hosts + 1, parts.pixels, len(parts) + 1)[1:]
    hosts = np.where(sizes[hosts] >= min_size, hosts, -1)
    if touching is not None:
        hosts = _with_holes_filled(hosts, parts, touching, np.maximum(min_size, noise_hole * sizes), image.shape)
    used = np.flatnonzero(hosts >= 0)
    objects, owners = np.unique(hosts[used], return_inverse=True)
    merged = replace(parts.take(used).merged(owners), labels=parts.labels[objects])
    order, numbers = np.argsort(merged.first), np.zeros(len(parts) + 1, np.uint32)
    numbers[used + 1] = np.argsort(order)[owners] + 1
    dropped = int(np.count_nonzero((sizes > 0) & (sizes < min_size)))
    return replace(pieces, numbers=numbers[pieces.numbers], parts=merged.take(order), dropped=dropped)


def _ground(parts: Parts) -> int:
    """The label of the largest piece that reaches right across the valid pixels, along Y or X. 0 if none does."""
    if not len(parts):
        return 0
    across = ((parts.starts == parts.starts.min(axis=0)) & (parts.stops == parts.stops.max(axis=0)))[:, -2:].any(axis=1)
    return int(parts.labels[np.argmax(parts.pixels * across)]) if across.any() else 0


def _with_holes_filled(
    hosts: np.ndarray, parts: Parts, touching: sparse.csr_array, limits: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """`hosts` has each piece's object, or −1. A hole is a group of pieces without one that a single object encloses. It
    joins that object if it has fewer pixels than the object's limit."""
    loose = np.flatnonzero(hosts < 0)
    count, holes = connected_components(touching[loose + 1][:, loose + 1], directed=False)
    rows, neighbours = touching[loose + 1].nonzero()
    walls = np.append(0, np.where(hosts >= 0, hosts + 1, -1))[neighbours]  # 0 for the excluded pixels
    lowest, highest = np.full(count, len(parts) + 1), np.zeros(count, int)
    np.minimum.at(lowest, holes[rows[walls >= 0]], walls[walls >= 0])
    np.maximum.at(highest, holes[rows[walls >= 0]], walls[walls >= 0])
    at_edge = ((parts.starts == 0) | (parts.stops == shape))[loose].any(axis=1)
    enclosed = (lowest == highest) & (highest > 0) & (np.bincount(holes, at_edge, count) == 0)
    filled = enclosed & (np.bincount(holes, parts.pixels[loose], count) < limits[highest - 1])
    hosts = hosts.copy()
    hosts[loose] = np.where(filled, highest - 1, -1)[holes]
    return hosts
