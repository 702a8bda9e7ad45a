"""Objects: the connected parts of each label, found block by block."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from skimage.measure import label

from saf_cli.measure.parts import Parts
from saf_cli.picture import Box, Strokes

MOST_SPLIT_PIXELS = 2**21  # an object with a larger bounding box is not split


@dataclass(frozen=True)
class Labelled:
    """An image and its labels, each read a box at a time. `boxes` cover it, in row-major order.

    Label 0 marks excluded pixels. The class k of the `strokes` is label k + 1.
    """

    shape: tuple[int, ...]
    boxes: Sequence[Box]
    labels: Callable[[Box], np.ndarray]
    values: Callable[[Box], np.ndarray]
    spacing: tuple[float, ...] | None = None
    strokes: Strokes | None = None


@dataclass(frozen=True)
class Objects:
    """The objects of an image.

    `ids` has a provisional number at each pixel, and `numbers[ids]` the final one: from 1 in row-major order, or 0 for
    no object. Object k is measured in row k − 1 of `parts`.

    `dropped` objects were too small, and `unsplit` ones too large to be split. `ground` is the label of the ground, if
    its pieces are among the objects, and else 0.
    """

    ids: Any
    numbers: np.ndarray
    parts: Parts
    dropped: int = 0
    unsplit: int = 0
    ground: int = 0


def find_objects(
    image: Labelled,
    ids: Any,
    min_size: int = 1,
    split: bool = False,
    of: Collection[int] | None = None,
    diagonal: bool = False,
) -> Objects:
    """Find the objects of the labels in `of`, or of all. `ids` is working memory of uint32 in the image's shape, and
    may be on disk. Pixels are connected if they share a side, or with `diagonal` a corner."""
    if of is not None:
        labels, wanted = image.labels, list(of)
        image = replace(image, labels=lambda box: (block := labels(box)) * np.isin(block, wanted))
    parts, owners = _connect(image, ids, diagonal)
    ground = _ground(parts) if of is None else 0
    unsplit = 0
    if split:
        parts, owners, unsplit = _split_all(image, ids, parts, owners)
    kept = np.flatnonzero(parts.pixels >= max(min_size, 1))
    kept = kept[np.argsort(parts.first[kept])]
    numbers = np.zeros(len(parts), np.uint32)
    numbers[kept] = np.arange(1, len(kept) + 1)
    dropped = int(np.count_nonzero(parts.pixels)) - len(kept)
    return Objects(ids, np.append(np.uint32(0), numbers[owners]), parts.take(kept), dropped, unsplit, ground)


def _corner(box: Box) -> list[int]:
    return [part.start for part in box]


def _ground(parts: Parts) -> int:
    """The label of the largest piece that reaches right across the valid pixels, along Y or X. 0 if none does."""
    if len(parts) < 2:
        return 0
    across = ((parts.starts == parts.starts.min(axis=0)) & (parts.stops == parts.stops.max(axis=0)))[:, -2:].any(axis=1)
    return int(parts.labels[np.argmax(parts.pixels * across)]) if across.any() else 0


def _connect(image: Labelled, ids: Any, diagonal: bool) -> tuple[Parts, np.ndarray]:
    """Number the connected parts of each block in `ids`, and join those that touch across blocks.

    Returns the joined objects, and for each part the object that it belongs to.
    """
    connectivity = len(image.shape) if diagonal else 1
    blocks, pairs, count = list[Parts](), [np.empty((2, 0), np.uint32)], 0
    for box in image.boxes:
        labels = image.labels(box)
        local = label(labels, connectivity=connectivity).astype(np.uint32)
        blocks.append(Parts.of(local, labels, image.values(box), _corner(box), image.shape))
        local[local > 0] += count
        ids[box], count = local, count + len(blocks[-1])
    for box in image.boxes:
        around = [
            slice(max(part.start - 1, 0), min(part.stop + 1, end)) for part, end in zip(box, image.shape, strict=True)
        ]
        for axis, start in enumerate(_corner(box)):
            if start:
                seam = (*around[:axis], slice(start - 1, start + 1), *around[axis + 1 :])
                pieces = label(image.labels(seam), connectivity=connectivity)
                members, own = pieces[pieces > 0], ids[seam][pieces > 0]
                one_of = np.zeros(pieces.max() + 1, np.uint32)
                one_of[members] = own
                pairs.append(np.unique([own, one_of[members]], axis=1) - 1)
    links = np.concatenate(pairs, axis=1)
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    owners = connected_components(graph, directed=False)[1] if count else np.empty(0, np.int32)
    return Parts.joined(blocks).merged(owners), owners


def _split_all(image: Labelled, ids: Any, parts: Parts, owners: np.ndarray) -> tuple[Parts, np.ndarray, int]:
    """Split each clump. Its pieces are added as new parts and objects, and the clump is left with no pixels.

    Returns the objects, the object of each part, and how many were too large to split.
    """
    from saf_cli.measure.splitting import LEAST_PIXELS, split_round

    # What reaches every side of the image is its background.
    everywhere = ((parts.starts == 0) & (parts.stops == image.shape))[:, -2:].all(axis=1)
    found, count, unsplit = [parts], len(owners), 0
    for row in np.flatnonzero((parts.pixels >= LEAST_PIXELS) & ~everywhere).tolist():
        around = zip(parts.starts[row].tolist(), parts.stops[row].tolist(), image.shape, strict=True)
        box = tuple(slice(max(start - 1, 0), min(stop + 1, end)) for start, stop, end in around)
        if math.prod(part.stop - part.start for part in box) > MOST_SPLIT_PIXELS:
            unsplit += 1
            continue
        block = np.array(ids[box])
        inside = (block > 0) & (block <= len(owners)) & (owners.take(block.astype(np.intp) - 1, mode="clip") == row)
        if (pieces := split_round(inside, image.spacing)) is not None:
            found.append(Parts.of(pieces, image.labels(box), image.values(box), _corner(box), image.shape))
            block[inside] = pieces[inside] + count
            ids[box], count, parts.pixels[row] = block, count + len(found[-1]), 0
    return Parts.joined(found), np.append(owners, len(parts) + np.arange(count - len(owners))), unsplit
