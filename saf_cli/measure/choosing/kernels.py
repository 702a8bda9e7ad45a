"""The loops over pixels and basins. Images are flat, and have a rim of pixels that lie outside every mask."""

import numpy as np

from saf_cli.compiled.jit import kernel, subroutine

MOMENTS = 10  # 1, z, y, x, zz, yy, xx, zy, zx, yx


@kernel
def distances_along_rows(inside: np.ndarray, step: float, most: float, squares: np.ndarray) -> None:
    """The squared distance to the nearest pixel of the same row that is not inside, up to `most`."""
    for row in range(inside.shape[0]):
        run = most
        for x in range(inside.shape[1]):
            run = min(run + step, most) * inside[row, x]
            squares[row, x] = run
        run = most
        for x in range(inside.shape[1] - 1, -1, -1):
            run = min(run + step, squares[row, x])
            squares[row, x] = run * run


@kernel
def distances_across(squares: np.ndarray, step: float, nearest: np.ndarray) -> None:
    """nearest[a, i, x] = min over j of squares[a, j, x] + (step · (i − j))² (Saito and Toriwaki 1994)."""
    length, width = squares.shape[1:]
    for a in range(squares.shape[0]):
        for i in range(length):
            best = nearest[a, i]
            for x in range(width):
                best[x] = squares[a, i, x]
            for reach in range(1, length):
                before, after = squares[a, max(i - reach, 0)], squares[a, min(i + reach, length - 1)]
                extra, farther = np.float32((step * reach) ** 2), 0
                for x in range(width):
                    best[x] = min(best[x], min(before[x], after[x]) + extra)
                    farther += best[x] > extra
                if not farther:
                    break


@kernel
def climb(
    inside: np.ndarray,
    relief: np.ndarray,
    strides: np.ndarray,
    above: np.ndarray,
    basins: np.ndarray,
    peaks: np.ndarray,
) -> int:
    """Number the pixels inside, from 0, by the peak that their highest neighbours lead to. All others get −1.

    Among equals the later pixel is higher. `peaks` gets the heights of the peaks, whose number is returned.
    """
    count = 0
    for pixel in range(len(inside)):
        basins[pixel] = -1
        if inside[pixel]:
            best, height = pixel, relief[pixel]
            for stride in strides:
                for other in (pixel - stride, pixel + stride):
                    if inside[other] and (relief[other] > height or (relief[other] == height and other > best)):
                        best, height = other, relief[other]
            above[pixel] = best
            if best == pixel:
                basins[pixel], peaks[count] = count, height
                count += 1
    for pixel in range(len(inside)):
        if inside[pixel] and basins[pixel] < 0:
            known = pixel
            while basins[known] < 0:
                known = above[known]
            on_the_way = pixel
            while basins[on_the_way] < 0:
                basins[on_the_way] = basins[known]
                on_the_way = above[on_the_way]
    return count


@kernel
def sum_basins(
    basins: np.ndarray,
    height: int,
    width: int,
    planes: np.ndarray,
    sums: np.ndarray,
    chain: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Each basin's `sums` are its moments and then those of the planes. `chain` leads from the pixel ends[basin, 0]
    through all of its pixels to ends[basin, 1]."""
    for row in range(len(basins) // width):
        z, y = float(row // height), float(row % height)
        pixel, stop = row * width, (row + 1) * width
        while pixel < stop:
            basin, first = basins[pixel], pixel
            if basin < 0:
                pixel += 1
                continue
            own, xs, xxs = sums[basin], 0.0, 0.0
            while basins[pixel] == basin:
                x = float(pixel - row * width)
                xs, xxs = xs + x, xxs + x * x
                for plane in range(planes.shape[1]):
                    own[MOMENTS + plane] += planes[pixel, plane]
                chain[pixel] = pixel + 1
                pixel += 1
            if own[0]:
                chain[ends[basin, 1]] = first
            else:
                ends[basin, 0] = first
            ends[basin, 1], n = pixel - 1, float(pixel - first)
            for at, moment in enumerate((n, n * z, n * y, xs, n * z * z, n * y * y, xxs, n * z * y, z * xs, y * xs)):
                own[at] += moment


@kernel
def sum_faces(
    basins: np.ndarray,
    strides: np.ndarray,
    areas: np.ndarray,
    planes: np.ndarray,
    relief: np.ndarray,
    outlines: np.ndarray,
    latest: np.ndarray,
    pairs: np.ndarray,
    contacts: np.ndarray,
    saddles: np.ndarray,
) -> int:
    """Sum the area of the faces between pixels, and the planes' mean on their two sides times that area.

    Faces towards the outside go to their basin's row of `outlines`. Those between two basins go to a row of `contacts`,
    whose highest pass is in `saddles`. That row of `pairs` has the two basins, and the first one's contact before this.
    `latest` starts at −1. Returns the number of contacts, or −1 if there are too few rows.
    """
    count = 0
    for axis, stride in enumerate(strides):
        for pixel in range(len(basins) - stride):
            other = pixel + stride
            if basins[pixel] == basins[other]:
                continue
            low, high = min(basins[pixel], basins[other]), max(basins[pixel], basins[other])
            if low < 0:
                own = outlines[high]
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
            for plane in range(planes.shape[1]):
                own[1 + plane] += areas[axis] * (planes[pixel, plane] + planes[other, plane]) / 2
    return count


@subroutine
def _root(links: np.ndarray, member: int) -> int:
    while links[member] != member:
        links[member] = links[links[member]]
        member = links[member]
    return member


@kernel
def find_necks(pairs: np.ndarray, saddles: np.ndarray, peaks: np.ndarray, links: np.ndarray, necks: np.ndarray) -> None:
    """Join the pairs, whose saddles fall. A neck is how far the lower of the two joined peaks rises above the saddle
    (its dynamics; Grimaud 1992), or −1 if they were joined before. `links` starts as 0, 1, 2, …"""
    for row in range(len(pairs)):
        lower, higher = _root(links, pairs[row, 0]), _root(links, pairs[row, 1])
        if peaks[lower] > peaks[higher]:
            lower, higher = higher, lower
        necks[row] = -1 if lower == higher else peaks[lower] - saddles[row]
        links[lower] = higher


@kernel
def join(pairs: np.ndarray, links: np.ndarray, children: np.ndarray, chain: np.ndarray, ends: np.ndarray) -> None:
    """Each pair of basins makes a node, after the basins, from the two `children` that hold them so far. Their chains
    of pixels are tied together. `links` starts as 0, 1, 2, …"""
    for row in range(len(pairs)):
        node = len(links) - len(pairs) + row
        first, second = _root(links, pairs[row, 0]), _root(links, pairs[row, 1])
        links[first] = links[second] = node
        children[row, 0], children[row, 1] = first, second
        chain[ends[first, 1]] = ends[second, 0]
        ends[node, 0], ends[node, 1] = ends[first, 0], ends[second, 1]


@kernel
def sum_upwards(children: np.ndarray, sums: np.ndarray) -> None:
    """Add to each node's row those of its children."""
    for row in range(len(children)):
        node = len(sums) - len(children) + row
        for column in range(sums.shape[1]):
            sums[node, column] += sums[children[row, 0], column] + sums[children[row, 1], column]


@kernel
def meet(pairs: np.ndarray, children: np.ndarray, heavy: np.ndarray, paths: np.ndarray, nodes: np.ndarray) -> None:
    """The lowest node that holds both basins of each pair, by heavy paths (Sleator and Tarjan 1983).

    `heavy` says which of its children is the larger. paths[node] gets the node above the top of the node's path, and
    that top. It starts as the node itself.
    """
    for row in range(len(children) - 1, -1, -1):
        node = len(paths) - len(children) + row
        larger, smaller = children[row, heavy[row]], children[row, 1 - heavy[row]]
        paths[larger, 0], paths[larger, 1], paths[smaller, 0] = paths[node, 0], paths[node, 1], node
    for row in range(len(pairs)):
        first, second = pairs[row, 0], pairs[row, 1]
        while paths[first, 1] != paths[second, 1]:
            if paths[first, 1] < paths[second, 1]:
                first = paths[first, 0]
            else:
                second = paths[second, 0]
        nodes[row] = max(first, second)


@kernel
def claim(chains: np.ndarray, candidates: np.ndarray, overlap: float, owners: np.ndarray, won: np.ndarray) -> None:
    """Each candidate in turn takes its free pixels, unless more than the share `overlap` of them is taken.

    A candidate is a row of its chain, its first pixel and its number of pixels. `owners` numbers those that `won`.
    """
    count = 0
    for row in range(len(candidates)):
        chain, pixels = chains[candidates[row, 0]], candidates[row, 2]
        pixel, spare = candidates[row, 1], int(overlap * pixels)
        for _ in range(pixels):
            spare -= owners[pixel] != 0
            if spare < 0:
                break
            pixel = chain[pixel]
        if spare >= 0:
            pixel, won[row], count = candidates[row, 1], True, count + 1
            for _ in range(pixels):
                if not owners[pixel]:
                    owners[pixel] = count
                pixel = chain[pixel]
