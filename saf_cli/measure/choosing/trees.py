"""A mask cut into the basins of a relief, and these joined in a tree from the weakest neck to the strongest."""

import math
from dataclasses import dataclass

import numpy as np

from saf_cli.measure.choosing import kernels


@dataclass(frozen=True)
class Tree:
    """A row for each node: first the basins, and then their unions.

    `sums` has its moments and the sums of the planes. The next three have the area of some faces between pixels, and
    then the planes' sums over them: `outline` towards the outside, `cuts` towards other basins, and `seam` between its
    two children. `inner` is the neck at that seam, and `outer` the one at which it joins another node, or infinite.
    Its pixels follow each other in `chain`, from `first`.
    """

    sums: np.ndarray
    outline: np.ndarray
    cuts: np.ndarray
    seam: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    first: np.ndarray
    chain: np.ndarray


def distances(inside: np.ndarray, steps: np.ndarray, most: float) -> np.ndarray:
    """The Euclidean distance transform, up to `most`. It takes a fraction of the time of SciPy's."""
    squares, width = np.empty(inside.shape, np.float32), inside.shape[-1]
    kernels.distances_along_rows(inside.reshape(-1, width), float(steps[-1]), float(most), squares.reshape(-1, width))
    for axis in reversed(range(inside.ndim - 1)):
        rows = squares.reshape(math.prod(inside.shape[:axis]), inside.shape[axis], -1)
        squares = np.empty_like(rows)
        kernels.distances_across(rows, float(steps[axis]), squares)
    return np.sqrt(squares).reshape(inside.shape)


def grow_tree(inside: np.ndarray, relief: np.ndarray, planes: np.ndarray, steps: np.ndarray) -> Tree:
    """`inside` is False all along the array's edge. `planes` come last, and `steps` are a pixel's sides."""
    shape, relief, planes = inside.shape, relief.ravel(), planes.reshape(inside.size, -1)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    basins, chain = np.empty(inside.size, np.int32), np.empty(inside.size, np.int32)
    peaks = np.empty(inside.size, np.float32)
    count = kernels.climb(inside.ravel(), relief, strides, chain, basins, peaks)
    outline, pairs, contacts, saddles = _faces(basins, count, strides, steps.prod() / steps, planes, relief)

    falling, necks = np.argsort(-saddles, kind="stable"), np.empty(len(pairs), np.float32)
    kernels.find_necks(pairs[falling], saddles[falling], peaks, np.arange(count), necks)
    rising = np.flatnonzero(necks >= 0)
    rising = rising[np.argsort(necks[rising], kind="stable")]
    nodes, children = count + len(rising), np.empty((len(rising), 2), np.int64)

    sums, ends = np.zeros((nodes, kernels.MOMENTS + planes.shape[1])), np.empty((nodes, 2), np.int32)
    kernels.sum_basins(basins, *shape[-2:], planes, sums, chain, ends)
    kernels.join(pairs[falling[rising]], np.arange(nodes), children, chain, ends)
    kernels.sum_upwards(children, sums)

    meetings, paths = np.empty(len(pairs), np.int64), np.arange(nodes).repeat(2).reshape(-1, 2)
    kernels.meet(pairs, children, sums[children, 0].argmax(axis=1), paths, meetings)
    seam = _summed(meetings, contacts, nodes)
    cuts = _summed(pairs[:, 0], contacts, nodes) + _summed(pairs[:, 1], contacts, nodes) - 2 * seam
    outline = np.pad(outline, ((0, nodes - count), (0, 0)))
    kernels.sum_upwards(children, cuts)
    kernels.sum_upwards(children, outline)
    inner, outer = np.append(np.zeros(count), necks[rising]), np.full(nodes, np.inf)
    outer[children] = necks[rising, None]
    return Tree(sums, outline, cuts, seam, inner, outer, ends[:, 0], chain)


def _faces(
    basins: np.ndarray, count: int, strides: np.ndarray, areas: np.ndarray, planes: np.ndarray, relief: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The basins' outlines; and the pairs of them that touch, with their contacts and saddles."""
    room, columns = 3 * count, 1 + planes.shape[1]  # enough in a plane
    while True:
        outlines, contacts = np.zeros((count, columns)), np.zeros((room, columns))
        latest, pairs, saddles = np.full(count, -1), np.empty((room, 3), np.int64), np.empty(room, np.float32)
        found = kernels.sum_faces(basins, strides, areas, planes, relief, outlines, latest, pairs, contacts, saddles)
        if found >= 0:
            return outlines, pairs[:found, :2].copy(), contacts[:found], saddles[:found]
        room *= 3


def _summed(rows: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(rows, column, count) for column in values.T]).astype(float, copy=False)
