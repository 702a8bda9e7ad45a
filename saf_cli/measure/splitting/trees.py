"""A mask cut into the basins of a relief, and these joined in a tree from the weakest neck to the strongest.

Kernels take flat images, which have a rim of pixels that lie outside every mask.
"""

import math
from typing import NamedTuple

import numpy as np

from saf_cli.compiled import LANES
from saf_cli.compiled.jit import kernel, subroutine
from saf_cli.compiled.lanes import any_less, load, minimum, splat, store
from saf_cli.features.filters import Flat

Array = np.ndarray
PLANES = 11
INSIDE, OUTLINE, CUTS, SEAM = range(4)
MEAN, LEAST, GREATEST = range(3)


class Tree(NamedTuple):
    """A row for each node: first the basins, and then their unions. Its pixels follow each other in `chain`.

    `sums` has a count and then the planes' sums, over four things: its pixels (INSIDE), and the faces of pixels towards
    the outside (OUTLINE), towards other basins (CUTS) and between its two children (SEAM). `moments` are the sums of
    z, y, x, zz, yy, xx, zy, zx and yx. `necks` are that at its seam, and that to its sibling or infinity.
    """

    sums: Array
    moments: Array
    necks: Array
    first: Array
    chain: Array


def grow_tree(inside: Array, relief: Array, planes: Array, steps: Array, most: float) -> Tree:
    """`steps` are a pixel's sides. The cuts and seams of nodes with over `most` pixels are not summed up."""
    shape, relief, planes = inside.shape, np.where(inside, relief, -np.inf).ravel(), planes.reshape(PLANES, -1)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    basins, chain = np.empty((2, inside.size), np.int32)
    peaks = np.empty(inside.size, np.float32)
    count = _climb(relief, np.sort([0, *strides, *-strides]).astype(np.int32), chain, basins, peaks)
    sums, moments = np.zeros((2 * count, 4, 1 + PLANES), np.float32), np.zeros((2 * count, 9))
    ends, areas = np.empty((2 * count, 2), np.int32), (steps.prod() / steps).astype(np.float32)
    _sum_basins(basins, *shape[-2:], planes, sums, moments, chain, ends)
    found, room = -1, 3 * count  # enough in a plane
    while found < 0:
        pairs, faces = np.empty((room, 3), np.int64), np.zeros((room, 1 + PLANES), np.float32)
        saddles, sums[:, OUTLINE] = np.empty(room, np.float32), 0
        found = _sum_faces(basins, strides, areas, planes, relief, sums, np.full(count, -1), pairs, faces, saddles)
        room *= 3
    falling, heights = np.argsort(-saddles[:found], kind="stable"), np.empty(found, np.float32)
    pairs, faces = pairs[falling], faces[falling]
    _find_necks(pairs, saddles[falling], peaks, np.arange(count), heights)
    rising = np.argsort(heights, kind="stable")[np.count_nonzero(heights < 0) :]
    nodes = count + len(rising)
    links, parents = np.arange(nodes), np.arange(nodes)
    _join(pairs[rising], links, parents, sums, moments, chain, ends)
    _sum_cuts(pairs, faces, parents, most, sums)
    inner = np.append(np.zeros(count), heights[rising])
    necks = np.column_stack([inner, np.where(parents > np.arange(nodes), inner[parents], np.inf)])
    return Tree(sums[:nodes], moments[:nodes], necks, ends[:nodes, 0], chain)


def filtered(plane: Array, steps: Array, *reaches: int, way: int = MEAN) -> Array:
    """For each reach and axis in turn, combine each pixel with the two that lie so far away. Reaches of 1, 2, 4, … make
    a smooth window (à trous; Holschneider et al. 1989), in a tenth of the time of SciPy's filters."""
    for reach in reaches:
        for axis, step in enumerate(steps.tolist()):
            if offset := round(reach / step):
                lines = plane.reshape(math.prod(plane.shape[:axis]), -1)
                plane = np.empty_like(plane)
                _combine(lines, math.prod(plane.shape[axis + 1 :]), offset, way, plane.reshape(lines.shape))
    return plane


def distances(inside: Array, steps: Array, most: float) -> Array:
    """The Euclidean distance transform, up to `most`. It takes a fraction of the time of SciPy's."""
    flat = Flat([inside * np.float32(most**2)], np.ceil(most / steps).astype(int), fill=most**2)
    squares, nearest = flat.rows, flat.rows.copy()
    for stride, step in zip(flat.strides.tolist(), steps.tolist(), strict=True):
        _nearest(squares, flat.margin, stride, step, nearest)
        squares, nearest = nearest, squares
    return np.sqrt(flat.plane(squares[0]))


@subroutine
def _of_three(way: int, before: float, own: float, after: float) -> float:
    if way == MEAN:
        return (before + after + (own + own)) * np.float32(0.25)  # type: ignore[return-value]
    return min(before, own, after) if way == LEAST else max(before, own, after)


@kernel
def _combine(lines: Array, stride: int, offset: int, way: int, results: Array) -> None:
    """Along a line, neighbours lie `stride` apart. Near its ends a pixel stands in for the neighbour that it lacks."""
    length = lines.shape[1]
    shift = min(stride * offset, length)
    for row in range(len(lines)):
        line, result = lines[row], results[row]
        edges = (0, min(shift, length - shift), max(shift, length - shift), length)
        for part in range(3):
            start, stop = edges[part], edges[part + 1]
            before = line[start - shift if start >= shift else start :]
            after = line[start + shift if stop + shift <= length else start :]
            own, out = line[start:], result[start:]
            for x in range(stop - start):
                out[x] = _of_three(way, before[x], own[x], after[x])


@kernel
def _nearest(squares: Array, margin: int, stride: int, step: float, nearest: Array) -> None:
    """nearest[i] = min over k of squares[i + k · stride] + (k · step)² (Saito and Toriwaki 1994)."""
    for at in range(margin, squares.shape[1] - margin, LANES):
        best, k = load(squares, 0, at), 1
        while any_less(splat(squares, (k * step) ** 2), best):
            other = minimum(load(squares, 0, at - k * stride), load(squares, 0, at + k * stride))
            best, k = minimum(best, other + (k * step) ** 2), k + 1
        store(nearest, 0, at, best)


@kernel
def _climb(relief: Array, offsets: Array, above: Array, basins: Array, peaks: Array) -> int:
    """Number the pixels, from 0, by the peak that their highest neighbours lead to. Those at −∞ get −1.

    Among equals the later pixel is higher. `peaks` gets the heights of the peaks, whose number is returned.
    """
    margin, count = offsets[-1], 0
    heights, steps = peaks[margin:-margin], above[margin:-margin]
    peaks[:], basins[:] = -np.inf, -1
    for offset in offsets:
        others = relief[margin + offset :]
        for at in range(len(heights)):
            steps[at] = offset if others[at] >= heights[at] else steps[at]
            heights[at] = max(others[at], heights[at])
    for pixel in range(margin, len(relief) - margin):
        if above[pixel] == 0 and relief[pixel] > -np.inf:
            basins[pixel], peaks[count] = count, relief[pixel]
            count += 1
    for pixel in range(margin, len(relief) - margin):
        if relief[pixel] > -np.inf and basins[pixel] < 0:
            known = pixel
            while basins[known] < 0:
                known += above[known]
            on_the_way = pixel
            while basins[on_the_way] < 0:
                basins[on_the_way] = basins[known]
                on_the_way += above[on_the_way]
    return count


@kernel
def _sum_basins(
    basins: Array, height: int, width: int, planes: Array, sums: Array, moments: Array, chain: Array, ends: Array
) -> None:
    """`chain` leads from the pixel ends[basin, 0] through all of the basin's pixels to ends[basin, 1]."""
    for row in range(len(basins) // width):
        z, y = float(row // height), float(row % height)
        pixel, stop = row * width, (row + 1) * width
        while pixel < stop:
            basin, first = basins[pixel], pixel
            if basin < 0:
                pixel += 1
                continue
            own, xs, xxs = sums[basin, INSIDE], 0.0, 0.0
            while basins[pixel] == basin:
                x = float(pixel - row * width)
                xs, xxs = xs + x, xxs + x * x
                for plane in range(PLANES):
                    own[1 + plane] += planes[plane, pixel]
                chain[pixel] = pixel + 1
                pixel += 1
            if own[0]:
                chain[ends[basin, 1]] = first
            else:
                ends[basin, 0] = first
            ends[basin, 1], n = pixel - 1, float(pixel - first)
            own[0] += n
            for at, moment in enumerate((n * z, n * y, xs, n * z * z, n * y * y, xxs, n * z * y, z * xs, y * xs)):
                moments[basin, at] += moment


@kernel
def _sum_faces(
    basins: Array,
    strides: Array,
    areas: Array,
    planes: Array,
    relief: Array,
    sums: Array,
    latest: Array,
    pairs: Array,
    contacts: Array,
    saddles: Array,
) -> int:
    """Sum the area of the faces between pixels, and the planes' mean on their two sides times that area.

    Faces towards the outside go to their basin's `sums`. Those between two basins go to a row of `contacts`,
    whose highest pass is in `saddles`. That row of `pairs` has the two basins, and the first one's contact before this.
    `latest` starts at −1. Returns the number of contacts, or −1 if there are too few rows.
    """
    count = 0
    for axis, stride in enumerate(strides):
        half = areas[axis] / np.float32(2)
        for pixel in range(len(basins) - stride):
            other = pixel + stride
            if basins[pixel] == basins[other]:
                continue
            low, high = min(basins[pixel], basins[other]), max(basins[pixel], basins[other])
            if low < 0:
                own = sums[high, OUTLINE]
            else:
                row = latest[low]
                while row >= 0 and pairs[row, 1] != high:
                    row = pairs[row, 2]
                if row < 0:
                    if count == len(pairs):
                        return -1
                    row, count = count, count + 1
                    pairs[row, 0], pairs[row, 1], pairs[row, 2] = low, high, latest[low]
                    latest[low], saddles[row] = row, -np.inf
                saddles[row] = max(saddles[row], min(relief[pixel], relief[other]))
                own = contacts[row]
            own[0] += areas[axis]
            for plane in range(PLANES):
                own[1 + plane] += half * (planes[plane, pixel] + planes[plane, other])
    return count


@subroutine
def _root(links: Array, member: int) -> int:
    while links[member] != member:
        links[member] = links[links[member]]
        member = links[member]
    return member


@kernel
def _find_necks(pairs: Array, saddles: Array, peaks: Array, links: Array, necks: Array) -> None:
    """Join the pairs, whose saddles fall. A neck is how far the lower of the two joined peaks rises above the saddle
    (its dynamics; Grimaud 1992), or −1 if they were joined before. `links` starts as 0, 1, 2, …"""
    for row in range(len(pairs)):
        lower, higher = _root(links, pairs[row, 0]), _root(links, pairs[row, 1])
        if peaks[lower] > peaks[higher]:
            lower, higher = higher, lower
        necks[row] = -1 if lower == higher else peaks[lower] - saddles[row]
        links[lower] = higher


@kernel
def _join(pairs: Array, links: Array, parents: Array, sums: Array, moments: Array, chain: Array, ends: Array) -> None:
    """Each pair of basins makes a node, after the basins, of the two that hold them so far. Their chains of pixels are
    tied together. `links` and `parents` start as 0, 1, 2, …"""
    for row in range(len(pairs)):
        node = len(links) - len(pairs) + row
        first, second = _root(links, pairs[row, 0]), _root(links, pairs[row, 1])
        links[first] = links[second] = parents[first] = parents[second] = node
        chain[ends[first, 1]] = ends[second, 0]
        ends[node, 0], ends[node, 1] = ends[first, 0], ends[second, 1]
        for part in (INSIDE, OUTLINE):
            for column in range(1 + PLANES):
                sums[node, part, column] = sums[first, part, column] + sums[second, part, column]
        for column in range(moments.shape[1]):
            moments[node, column] = moments[first, column] + moments[second, column]


@kernel
def _sum_cuts(pairs: Array, contacts: Array, parents: Array, most: float, sums: Array) -> None:
    """A contact is a cut of each node that holds just one of its basins, and a seam of the first that holds both."""
    for row in range(len(pairs)):
        node, other = pairs[row, 0], pairs[row, 1]
        while node != other:
            if sums[node, INSIDE, 0] > most or (node > other and sums[other, INSIDE, 0] <= most):
                node, other = other, node
            if sums[node, INSIDE, 0] > most:
                break
            for column in range(1 + PLANES):
                sums[node, CUTS, column] += contacts[row, column]
            node = parents[node]
        else:
            for column in range(1 + PLANES):
                sums[node, SEAM, column] += contacts[row, column]
