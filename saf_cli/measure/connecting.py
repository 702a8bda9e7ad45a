"""The connected pieces of an image that is read a box at a time, and which of them touch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from saf_cli.measure.parts import Parts
from saf_cli.picture import Box, Strokes


@dataclass(frozen=True)
class Labelled:
    """An image and its labels, each read a box at a time. `boxes` cover it, in row-major order.

    Label 0 marks excluded pixels. `memory` is how many bytes the work on it may take. If the labels are
    `trusted`, no object is found where they have none.
    """

    shape: tuple[int, ...]
    boxes: Sequence[Box]
    labels: Callable[[Box], np.ndarray]
    values: Callable[[Box], np.ndarray]
    spacing: tuple[float, ...] | None = None
    strokes: Strokes | None = None
    memory: int | None = None
    trusted: bool = False


def corner(box: Box) -> list[int]:
    return [part.start for part in box]


def widened(box: Box, margins: Sequence[int], shape: Sequence[int]) -> Box:
    axes = zip(box, margins, shape, strict=True)
    return tuple(slice(max(part.start - margin, 0), min(part.stop + margin, end)) for part, margin, end in axes)


def connect(image: Labelled, ids: Any, diagonal: bool) -> tuple[Parts, np.ndarray]:
    """Number the connected parts of each block in `ids`, and join those that touch across blocks.

    Returns the joined pieces, and for each number in `ids` its piece's row + 1, or 0. A box's labels are read once,
    before it is written, so they may come from `ids`.
    """
    connectivity = len(image.shape) if diagonal else 1
    blocks, count = list[Parts](), 0
    for box in image.boxes:
        labels = image.labels(box)
        local = label(labels, connectivity=connectivity).astype(np.uint32)
        blocks.append(Parts.of(local, labels, image.values(box), corner(box), image.shape))
        ids[box] = np.where(local, local + count, 0)
        count += len(blocks[-1])
    parts, pairs = Parts.joined(blocks), [np.empty((2, 0), np.uint32)]
    label_of = np.append(0, parts.labels)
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
    return parts.merged(owners), np.append(0, owners + 1).astype(np.uint32)


def contacts(image: Labelled, ids: Any, pieces: np.ndarray) -> sparse.csr_array:
    """How many sides of pixels each two pieces share. `pieces` turns `ids` into rows; row 0 is the excluded pixels'."""
    found, count = [], int(pieces.max()) + 1
    for box in image.boxes:
        block = ids[tuple(slice(max(part.start - 1, 0), part.stop) for part in box)]
        own = [slice(min(part.start, 1), None) for part in box]
        for axis in range(block.ndim):
            lines = np.moveaxis(block[(*own[:axis], slice(None), *own[axis + 1 :])], axis, 0)
            differ = lines[1:] != lines[:-1]
            found.append(_distinct(lines[1:][differ], lines[:-1][differ]))
    pairs, sides = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    first, second = pieces[pairs]
    shared = sparse.csr_array((sides * (first != second), (first, second)), shape=(count, count))
    return shared + shared.T


def _distinct(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs, as two rows, and how often each occurs."""
    codes, counts = np.unique(first.astype(np.uint64) << 32 | second.astype(np.uint64), return_counts=True)
    return np.array(np.divmod(codes, 2**32), np.uint32), counts
