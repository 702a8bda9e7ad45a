"""The connected pieces of an image that is read a box at a time, and which of them touch."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from saf_cli.errors import SafError
from saf_cli.picture import Box

_PIECE_BYTES = 130  # at the peak of finding and measuring
_SPARE_BYTES = 45_000_000  # that the flow has set free by then

Read = Callable[[Box], np.ndarray]


@dataclass(frozen=True)
class Labelled:
    """An image and its labels from any source, each read a box at a time. `boxes` cover it, in row-major order.

    Label 0 marks excluded pixels. If the labels are `trusted`, no object is found where they have none. `memory` is how
    many bytes the work may take, and `scratch` makes a working array of a shape and a type, which may be on disk.
    """

    shape: tuple[int, ...]
    boxes: Sequence[Box]
    labels: Callable[[Box], np.ndarray]
    values: Callable[[Box], np.ndarray]
    spacing: tuple[float, ...] | None = None
    trusted: bool = False
    memory: int | None = None
    scratch: Callable[[tuple[int, ...], np.dtype], Any] = np.zeros


class Pieces(NamedTuple):
    """A row for each: its label, its number of pixels, the row-major index of the first, and the corners of its box."""

    labels: np.ndarray
    pixels: np.ndarray
    first: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Pieces":
        return Pieces(*(column[rows] for column in self))

    def at_border(self, shape: Sequence[int]) -> np.ndarray:
        return ((self.starts == 0) | (self.stops == shape)).any(axis=1)


def merged(columns: list[np.ndarray], owners: np.ndarray) -> Pieces:
    """Row i of these columns of pieces becomes a part of piece owners[i], or of none if that is −1.

    The list is emptied on the way, so that only one column is held twice.
    """
    results = []
    for way in (np.maximum, np.add, np.minimum, np.minimum, np.maximum):
        column = columns.pop(0)
        result = np.zeros((int(owners.max(initial=-1)) + 2, *column.shape[1:]), column.dtype)
        if way is np.minimum:
            result[owners] = column
        for into, own in zip(np.atleast_2d(result.T), np.atleast_2d(column.T), strict=True):  # `at` is fast only in 1-D
            way.at(into, owners, own)
        results.append(result[:-1])
    return Pieces(*results)


def corner(box: Box) -> list[int]:
    return [part.start for part in box]


def as_box(starts: Iterable[int], stops: Iterable[int]) -> Box:
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def tiles_of(box: Box, side: int) -> Iterator[Box]:
    axes = ([slice(at, min(at + side, part.stop)) for at in range(part.start, part.stop, side)] for part in box)
    return itertools.product(*axes)


def widened(box: Box, margins: Sequence[int] | np.ndarray, shape: Sequence[int]) -> Box:
    axes = zip(box, map(int, margins), shape, strict=True)
    return tuple(slice(max(part.start - margin, 0), min(part.stop + margin, end)) for part, margin, end in axes)


def padded(read: Callable[[Box], np.ndarray], box: Box, margins: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A box with these margins, which are 0 beyond the image."""
    outer = widened(box, margins, shape)
    axes = zip(box, outer, margins, strict=True)
    return np.pad(read(outer), [(n - part.start + wide.start, n - wide.stop + part.stop) for part, wide, n in axes])


def within(box: Box, outer: Box) -> Box:
    """`box`, as a part of `outer`."""
    return tuple(slice(part.start - at, part.stop - at) for part, at in zip(box, corner(outer), strict=True))


def runs(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat index at which each stretch of one id along X begins, and its length. They are far fewer than pixels."""
    begins = np.ones(ids.shape, bool)
    begins[..., 1:] = ids[..., 1:] != ids[..., :-1]
    firsts = np.flatnonzero(begins)
    return firsts, np.diff(firsts, append=ids.size)


def pieces_in(ids: np.ndarray, labels: np.ndarray, box: Box, shape: Sequence[int]) -> Pieces:
    """Those that `ids` numbers from 1, in this box of an image of `shape`."""
    firsts, lengths = runs(ids)
    local = np.unravel_index(firsts, ids.shape)
    starts = (np.column_stack(local) + corner(box)).astype(np.int32)
    stops = starts + 1
    stops[:, -1] += lengths - 1
    columns = [labels[local], lengths, np.ravel_multi_index(tuple(starts.T), shape), starts, stops]
    return merged(columns, ids[local].astype(np.intp) - 1)


def connect(image: Labelled, ids: Any, diagonal: bool) -> tuple[Pieces, np.ndarray]:
    """Number the connected pieces of each box in `ids`, and join those that touch across boxes.

    Returns the joined pieces, and for each number in `ids` its piece's row + 1, or 0. A box's labels are read once,
    before it is written, so they may come from `ids`.
    """
    connectivity = len(image.shape) if diagonal else 1
    blocks, count = list[Pieces](), 0
    for box in image.boxes:
        labels = image.labels(box)
        local = label(labels, connectivity=connectivity).astype(np.uint32)
        blocks.append(pieces_in(local, labels, box, image.shape))
        ids[box] = np.where(local, local + count, 0)
        count += len(blocks[-1].pixels)
        if image.memory and count * _PIECE_BYTES > image.memory + _SPARE_BYTES:
            raise SafError(f"its labels have over {count:,} pieces, too many for the memory; raise --max-memory")
    columns = [np.concatenate(column) for column in zip(*blocks, strict=True)]
    del blocks
    label_of, pairs = np.insert(columns[0], 0, 0), [np.empty((2, 0), np.uint32)]
    for box in image.boxes:
        around = widened(box, [1] * len(box), image.shape)
        for axis in np.flatnonzero(corner(box)):
            seam = ids[(*around[:axis], slice(box[axis].start - 1, box[axis].start + 1), *around[axis + 1 :])]
            pieces = label(label_of[seam], connectivity=connectivity)
            one_of = np.zeros(pieces.max() + 1, np.uint32)
            one_of[pieces] = seam
            linked = seam != one_of[pieces]
            pairs.append(_distinct(seam[linked] - 1, one_of[pieces[linked]] - 1)[0])
    links = np.concatenate(pairs, axis=1)
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    owners = connected_components(graph, directed=False)[1] if count else np.empty(0, np.int32)
    return merged(columns, owners), np.insert(owners + 1, 0, 0)


def contacts(image: Labelled, ids: Any, rows: np.ndarray, among: np.ndarray) -> sparse.csr_array:
    """How many sides of pixels each piece `among` some shares with each other piece.

    `rows` is what `connect` returns. Here and in `among`, 0 stands for the excluded pixels and the pieces follow.
    """
    found = []
    for box in image.boxes:
        block = rows[ids[tuple(slice(max(part.start - 1, 0), part.stop) for part in box)]]
        own = [slice(min(part.start, 1), None) for part in box]
        for axis in range(block.ndim):
            lines = np.moveaxis(block[(*own[:axis], slice(None), *own[axis + 1 :])], axis, 0)
            differ = lines[1:] != lines[:-1]
            sides = lines[1:][differ], lines[:-1][differ]
            found += [_distinct(one[among[one]], other[among[one]]) for one, other in (sides, sides[::-1])]
    pairs, counts = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    return sparse.csr_array((counts, tuple(pairs)), shape=(len(among), len(among)))


def shared_pixels(boxes: Sequence[Box], rows: Read, columns: Read, shape: tuple[int, int]) -> sparse.csr_array:
    """How many pixels each number of one image shares with each of another."""
    total = sparse.csr_array(shape, dtype=np.int64)
    for box in boxes:
        pairs = rows(box).astype(np.int64) * shape[1] + columns(box)
        firsts, lengths = runs(pairs)
        total += sparse.csr_array((lengths, np.divmod(pairs.ravel()[firsts], shape[1])), shape)
    return total


def _distinct(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs, as two rows, and how often each occurs."""
    codes, counts = np.unique(first.astype(np.uint64) << 32 | second.astype(np.uint64), return_counts=True)
    return np.array(np.divmod(codes, 2**32), np.int32), counts.astype(np.int32)
