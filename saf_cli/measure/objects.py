"""Objects: the connected pieces of each label, or with `split` those that `splitting` chooses."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from saf_cli.measure.pieces import Labelled, Pieces, Read, connect, contacts, merged, shared_pixels
from saf_cli.measure.splitting.pyramid import finest_levels
from saf_cli.measure.splitting.selection import choose_objects
from saf_cli.messages import flag
from saf_cli.picture import Box

_FIRST_KEY = 2**24  # above every label
_MANY_CELLS = 10
_LEFT = 0.5  # with less of a piece left, it is a clump of unlikely objects
_BEAD = 1.3  # a leftover that is so many times as thick as an object is a patch around it, and not its fibre
_LONG = 3  # times the side of a square of its size; an object that is longer may be a stretch of a fibre
_RIM = 0.2  # a piece with more of its outline on chosen objects is only their rim
# Where doubts begin: the mean chance, the share of a label in no object, and the spread of its count.
_DOUBTFUL_CHANCE, _DOUBTFUL_REST, _DOUBTFUL_SPREAD = 0.5, 0.3, 0.15


@dataclass(frozen=True)
class ObjectMap:
    """The objects of an image.

    `ids` has a provisional number at each pixel, and `numbers[ids]` the final one: from 1 in row-major order, or 0 for
    no object. Object k is row k − 1 of `pieces`. `of` are the labels that have objects.

    `dropped` objects were too small. `passed_over` pieces of a label did not look like objects to `split`. `ground` is
    the label that was taken for the ground and left out, or 0. `doubts` say why counts and sizes may be far off.
    Objects that came with ids are in the order of these `given_ids`.
    """

    ids: Any
    numbers: np.ndarray
    pieces: Pieces
    of: tuple[int, ...]
    dropped: int = 0
    passed_over: int = 0
    ground: int = 0
    doubts: tuple[str, ...] = ()
    given_ids: np.ndarray | None = None

    def at(self, box: Box) -> np.ndarray:
        return self.numbers[self.ids[box]]

    def ids_at(self, box: Box) -> np.ndarray:
        """The given ids, or else the numbers."""
        return self.at(box) if self.given_ids is None else np.append(0, self.given_ids)[self.at(box)]

    def only(self, kept: np.ndarray) -> "ObjectMap":
        """Those for which `kept` is true, numbered from 1 again."""
        numbers = np.append(0, np.cumsum(kept) * kept).astype(self.numbers.dtype)[self.numbers]
        given_ids = None if self.given_ids is None else self.given_ids[kept]
        return replace(self, numbers=numbers, pieces=self.pieces.take(kept), given_ids=given_ids)


def objects_by_id(image: Labelled, read: Read, or_mask: bool = False) -> ObjectMap:
    """The valid pixels of each id above 0, connected or not. With `or_mask`, the pieces of a lone id are objects."""
    ids = image.scratch(image.shape, np.dtype(np.uint32))
    pieces, rows = connect(replace(image, labels=lambda box: read(box) * (image.labels(box) > 0)), ids, diagonal=True)
    values, owners = np.unique(pieces.labels, return_inverse=True)
    if or_mask and len(values) == 1 < len(owners):
        values, owners = np.arange(1, len(owners) + 1), np.argsort(np.argsort(pieces.first))
    numbers = np.append(0, owners + 1).astype(np.int32)[rows]
    return ObjectMap(ids, numbers, merged(list(pieces), owners), (), given_ids=values)


def find_instances(
    image: Labelled, read: Read, count: int, among: Sequence[int], of: Collection[int], min_size: int
) -> ObjectMap:
    """The objects of an instance mask. Each has that label `among` the `count` which covers most of it."""
    found = objects_by_id(image, read, or_mask=True)
    labels = np.full(len(found.pieces.pixels), among[0])
    if len(among) > 1:
        shared = shared_pixels(image.boxes, found.at, image.labels, (len(labels) + 1, count + 1))
        labels = np.take(among, shared[:, list(among)].argmax(axis=1)[1:])
    wanted, small = np.isin(labels, list(of)), found.pieces.pixels < min_size
    found = replace(found, pieces=found.pieces._replace(labels=labels), of=tuple(of))
    return replace(found.only(wanted & ~small), dropped=int((wanted & small).sum()))


def find_objects(
    image: Labelled,
    count: int,
    min_size: int = 1,
    split: bool = False,
    of: Collection[int] | None = None,
    diagonal: bool = False,
    channels: Sequence[int] | None = None,
) -> ObjectMap:
    """Find the objects of the labels in `of`, or of all `count` labels but the ground.

    Pixels are connected if they share a side, or with `diagonal` a corner. `split` sees only `channels`, from 0.
    """
    ids = image.scratch(image.shape, np.dtype(np.uint32))
    pieces, rows = connect(image, ids, diagonal)
    everything = of is not None and len(of) == count > 1
    ground = _ground(pieces) if of is None or everything else 0
    wanted = tuple(label for label in (range(1, count + 1) if of is None else of) if label != ground)
    found = (
        ObjectMap(ids, rows, pieces, wanted, ground=ground) if of is None else ObjectMap(ids, rows, pieces, tuple(of))
    )
    del pieces, rows
    counted = np.isin(found.pieces.labels, found.of)
    if split and wanted:
        picked = replace(image, values=lambda box: image.values(box).take(channels, axis=-1)) if channels else image
        found, counted = _split(picked, found, wanted, diagonal)
        if of is None and count == 2 and found.ground and found.doubts:  # cells that fill the field span it too
            swapped = find_objects(image, count, min_size, split, [ground], diagonal, channels)
            if not swapped.doubts and len(swapped.pieces.pixels) >= _MANY_CELLS:
                return replace(swapped, ground=wanted[0])
    small = found.pieces.pixels < min_size
    first = np.flatnonzero(counted & ~small)
    owners = np.full(len(counted), -1, np.int32)
    owners[first[np.argsort(found.pieces.first[first])]] = np.arange(len(first))
    labels = np.empty(len(first), found.pieces.labels.dtype)
    labels[owners[first]] = found.pieces.labels[first]
    if (split or min_size > 1) and not everything:
        _fill_holes(image, found, owners, labels, min_size)
    numbers, columns = np.insert(owners + 1, 0, 0)[found.numbers], list(found.pieces)
    found = replace(found, numbers=numbers, pieces=found.pieces.take(first[:0]), dropped=int((counted & small).sum()))
    return replace(found, pieces=merged(columns, owners)._replace(labels=labels))


def _ground(pieces: Pieces) -> int:
    """The label of the largest piece that reaches right across the valid pixels, along Y or X. 0 if none does."""
    if not len(pieces.pixels):
        return 0
    starts, stops = pieces.starts[:, -2:], pieces.stops[:, -2:]
    across = ((starts == starts.min(axis=0)) & (stops == stops.max(axis=0))).any(axis=1)
    return int(pieces.labels[np.argmax(pieces.pixels * across)]) if across.any() else 0


def _split(image: Labelled, found: ObjectMap, wanted: Sequence[int], diagonal: bool) -> tuple[ObjectMap, np.ndarray]:
    """The pieces of the chosen objects and of what is left of the labels, and which of them count."""
    ids, tables, spreads = found.ids, list[tuple[int, np.ndarray]](), {}
    for box in image.boxes:
        ids[box] = image.labels(box)
    for label, finest, anchored in finest_levels(image, wanted):
        chosen = choose_objects(image, finest, anchored)
        first = _FIRST_KEY + sum(len(table) for _, table in tables)
        for box in image.boxes:
            own, taken = chosen.ids[box], ids[box]
            ids[box] = np.where((own > 0) & (taken < _FIRST_KEY), own + first, taken)
        tables.append((label, chosen.objects))
        spreads[label] = chosen.spread
    pieces, rows = connect(replace(image, labels=ids.__getitem__), ids, diagonal)
    if not tables:
        return replace(found, numbers=rows, pieces=pieces), np.isin(pieces.labels, found.of)
    claimed, chances = pieces.labels >= _FIRST_KEY, np.zeros(len(pieces.labels), np.float32)
    keys = pieces.labels[claimed] - _FIRST_KEY
    objects = np.concatenate([table for _, table in tables])[keys]
    pieces.labels[claimed] = np.concatenate([np.full(len(table), label) for label, table in tables])[keys]
    chances[claimed] = objects["chance"] * (2 * pieces.pixels[claimed] > objects["pixels"])  # a crumb is no object
    found, chances, counted = _with_leftovers(image, replace(found, numbers=rows, pieces=pieces), chances, wanted)
    doubts, (labels, pixels, *_) = [], found.pieces
    for label, spread in spreads.items():
        own, picked = labels == label, (labels == label) & (chances > 0)
        chance = np.average(chances[picked], weights=pixels[picked]) if picked.any() else 1
        count = max(int(np.sum(own & counted)), 1 / _DOUBTFUL_SPREAD)  # one object more or less is no doubt
        doubts += _doubts(chance, pixels[own & ~counted].sum() / max(pixels[own].sum(), 1), spread / count)
    return replace(found, doubts=tuple(doubts)), counted


def _with_leftovers(
    image: Labelled, found: ObjectMap, chances: np.ndarray, wanted: Sequence[int]
) -> tuple[ObjectMap, np.ndarray, np.ndarray]:
    """What is left of a label stays whole if it is large and stands by itself, as a fibre or a rim does. It takes back
    the beads and stretches that were cut from it. Returns the pieces, their chances, and which of them count."""
    (labels, pixels, _, starts, stops), total = found.pieces, len(chances)
    width = pixels ** (1 / len(image.shape))
    stretches = (chances > 0) & ((stops - starts).max(axis=1) > _LONG * width)
    loose = np.isin(labels, wanted) & ((chances < _DOUBTFUL_CHANCE) | stretches)
    touching = contacts(image, found.ids, found.numbers, np.append(False, loose))[1:, 1:].tocoo()
    (one, other), sides = touching.coords, touching.data
    thickness = 2 * pixels / np.maximum(np.bincount(one, sides, total), 1)
    room = np.where(chances > 0, _BEAD * width, np.inf)
    thin = (thickness[one] < room[other]) & (thickness[other] < room[one])
    inner = loose[other] & (labels[one] == labels[other]) & thin
    groups = connected_components(coo_array((sides[inner], (one[inner], other[inner])), touching.shape))[1]
    outline = np.bincount(groups[one], sides * ~inner, total)
    attached = np.bincount(groups[one], sides * (~inner & (chances[other] > 0)), total)
    sizes, left = (np.bincount(groups, pixels * own, total) for own in (loose & ~stretches, loose & (chances == 0)))
    usual = np.median(pixels[chances > 0]) if chances.any() else 0
    large = (left >= np.where(attached, usual, usual / 2)) & (left > _LEFT * sizes)
    whole = ((attached <= _RIM * outline) & large)[groups]
    counted = whole | (chances > 0) | np.isin(labels, np.setdiff1d(found.of, wanted))
    passed_over = int(np.count_nonzero((sizes[groups] == pixels) & ~counted & (attached[groups] == 0)))
    _, kept, owners = np.unique(np.where(whole, ~groups, np.arange(total)), return_index=True, return_inverse=True)
    numbers, pieces = np.insert(owners.astype(np.int32) + 1, 0, 0)[found.numbers], merged(list(found.pieces), owners)
    found = replace(found, numbers=numbers, pieces=pieces, passed_over=passed_over)
    return found, (chances * ~whole)[kept], counted[kept]


def _doubts(chance: float, rest: float, spread: float) -> list[str]:
    if chance < _DOUBTFUL_CHANCE:
        cause = "found few clear objects"
    elif rest > _DOUBTFUL_REST:
        cause = f"left {rest:.0%} of a class in no object"
    elif spread > _DOUBTFUL_SPREAD:
        cause = f"had close choices that change a count by {spread:.0%}"
    else:
        return []
    remedy = f"check the overlay, and whether {flag('objects_of')} names the right label"
    return [f"{flag('split')} {cause}, so counts and sizes may be far off; {remedy}"]


def _fill_holes(image: Labelled, found: ObjectMap, owners: np.ndarray, labels: np.ndarray, limit: int) -> None:
    """`owners` has each piece's object or −1, and `labels` each object's label. A hole is a group of other pieces
    that a single one encloses. It joins that one if it has fewer pixels of other labels than the limit."""
    pieces, loose = found.pieces, np.flatnonzero(owners < 0)
    touching = contacts(image, found.ids, found.numbers, np.append(False, owners < 0))[loose + 1]
    count, holes = connected_components(touching[:, loose + 1], directed=False)
    rows, neighbours = touching.nonzero()
    walls = np.append(0, np.where(owners >= 0, owners + 1, -1))[neighbours]  # 0 for the excluded pixels
    lowest, highest = np.full(count, len(owners) + 1), np.zeros(count, int)
    np.minimum.at(lowest, holes[rows[walls >= 0]], walls[walls >= 0])
    np.maximum.at(highest, holes[rows[walls >= 0]], walls[walls >= 0])
    at_edge = pieces.at_border(image.shape)[loose]
    enclosed = (lowest == highest) & (highest > 0) & (np.bincount(holes, at_edge, count) == 0)
    hosts = np.where(enclosed, highest - 1, -1)[holes]
    foreign = pieces.pixels[loose] * (pieces.labels[loose] != np.append(labels, 0)[hosts])
    owners[loose] = np.where(np.bincount(holes, foreign, count)[holes] < limit, hosts, -1)
