"""The kernels of --split against plain twins."""

import numpy as np
import pytest
from scipy import ndimage

from saf_cli.measure.splitting import selection, trees
from saf_cli.measure.splitting.candidates import Window
from saf_cli.measure.splitting.trees import CUTS, INSIDE, OUTLINE, PLANES, SEAM, distances, filtered, grow_tree

GRIDS = [((22, 27), (1.0, 1.0)), ((19, 21), (1.0, 2.5)), ((8, 10, 11), (3.0, 1.0, 1.0))]


def plain_neighbours(pixel, shape):
    """Each pixel that shares a side, and the axis on which it lies."""
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    return [(pixel + sign * stride, axis) for axis, stride in enumerate(strides) for sign in (-1, 1)]


def plain_basins(inside, relief):
    basins, heights = {}, relief.ravel()
    for pixel in np.flatnonzero(inside).tolist():
        at, higher = None, pixel
        while higher != at:
            at = higher
            around = [other for other, _ in plain_neighbours(at, inside.shape) if inside.flat[other]]
            higher = max([at, *around], key=lambda other: (heights[other], other))
        basins.setdefault(at, set()).add(pixel)
    return [frozenset(basin) for basin in basins.values()]


def plain_nodes(inside, relief):
    """The pixels of every node, with the neck at which it is made and its two children."""
    basins, heights = plain_basins(inside, relief), relief.ravel()
    basin_of = {pixel: basin for basin in basins for pixel in basin}
    faces = [(a, b) for a in basin_of for b, _ in plain_neighbours(a, inside.shape) if b in basin_of]

    def joined(groups, a, b):
        first, second = groups[a], groups[b]
        groups.update(dict.fromkeys(both := first | second, both))
        return first, second

    groups, necks = dict(basin_of), []
    for a, b in sorted(faces, key=lambda face: -heights[list(face)].min()):
        if groups[a] is not groups[b]:
            peaks = [heights[list(group)].max() for group in joined(groups, a, b)]
            necks.append((min(peaks) - min(heights[a], heights[b]), a, b))
    groups, nodes = dict(basin_of), dict.fromkeys(basins, (0, None))
    for neck, a, b in sorted(necks):
        children = joined(groups, a, b)
        nodes[groups[a]] = (neck, children)
    return nodes


def plain_faces(first, second, shape, steps, planes):
    sums, rows = np.zeros(1 + planes.shape[-1]), planes.reshape(-1, planes.shape[-1])
    for a in first:
        for b, axis in plain_neighbours(a, shape):
            if b in second:
                sums += np.prod(steps) / steps[axis] * np.append(1, (rows[a] + rows[b]) / 2)
    return sums


def chained(chain, first, count):
    pixels = [int(first)]
    while len(pixels) < count:
        pixels.append(int(chain[pixels[-1]]))
    return pixels


def random_tree(shape, steps):
    random = np.random.default_rng(0)
    inside = np.pad(ndimage.gaussian_filter(random.normal(size=np.subtract(shape, 2)), 1) > -0.1, 1)
    relief = ndimage.gaussian_filter(random.normal(size=shape), 0.6).astype(np.float32)
    planes = random.random((*shape, PLANES), np.float32)
    return inside, relief, planes, grow_tree(inside, relief, np.moveaxis(planes, -1, 0).copy(), np.array(steps), np.inf)


@pytest.mark.parametrize(("shape", "steps"), GRIDS)
@pytest.mark.parametrize("most", [4, 100])
def test_distances_are_scipys(shape, steps, most):
    inside = np.random.default_rng(0).random(np.multiply(shape, 2)) > 0.02
    expected = np.minimum(ndimage.distance_transform_edt(inside, steps), most)
    assert distances(inside, np.array(steps), most) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("shape", "steps"), GRIDS)
def test_a_tree_is_its_plain_twin(shape, steps):
    inside, relief, planes, tree = random_tree(shape, steps)
    nodes = [frozenset(chained(tree.chain, *run)) for run in zip(tree.first, tree.sums[:, INSIDE, 0], strict=True)]
    assert set(plain_basins(inside, relief)) == {
        node for node, seam in zip(nodes, tree.sums[:, SEAM], strict=True) if not seam[0]
    }
    # Two passes over one pixel are equally high, and may be taken in either order. The necks are the same.
    assert np.sort(tree.necks[:, 0]) == pytest.approx(sorted(neck for neck, _ in plain_nodes(inside, relief).values()))
    within, outside = set(np.flatnonzero(inside).tolist()), set(np.flatnonzero(~inside).tolist())
    for row, node in enumerate(nodes):
        z, y, x = np.unravel_index(list(node), (1, *shape)[-3:])
        assert tree.moments[row] == pytest.approx(np.sum([z, y, x, z * z, y * y, x * x, z * y, z * x, y * x], axis=1))
        assert tree.sums[row, INSIDE, 1:] == pytest.approx(planes.reshape(-1, PLANES)[list(node)].sum(axis=0), rel=1e-4)
        child = max((other for other in nodes if other < node), key=len, default=frozenset())
        faces = {OUTLINE: (node, outside), CUTS: (node, within - node), SEAM: (child, node - child)}
        for part, sides in faces.items():
            assert tree.sums[row, part] == pytest.approx(plain_faces(*sides, shape, steps, planes), abs=1e-3)
        parent = min((other for other in nodes if other > node), key=len, default=None)
        assert tree.necks[row, 1] == (tree.necks[nodes.index(parent), 0] if parent else np.inf) >= tree.necks[row, 0]


@pytest.mark.parametrize(("shape", "steps"), GRIDS)
@pytest.mark.parametrize("reach", [1, 4, 15, 40])
def test_filters_are_their_plain_twins(shape, steps, reach):
    plane = np.random.default_rng(0).random(shape, np.float32)
    ways = {
        trees.MEAN: lambda three: np.average(three, 0, (1, 2, 1)),
        trees.LEAST: np.minimum.reduce,
        trees.GREATEST: np.maximum.reduce,
    }
    for way, combine in ways.items():
        expected = plane
        for axis, step in enumerate(steps):
            at, offset = np.arange(shape[axis]), round(reach / step)
            places = (np.where(at >= offset, at - offset, at), at, np.where(at + offset < len(at), at + offset, at))
            expected = combine([expected.take(place, axis) for place in places])
        assert filtered(plane, np.array(steps), reach, way=way) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_picking_is_its_plain_twin(seed):
    random, price = np.random.default_rng(seed), 0.2
    sizes, chances = random.integers(3, 120, 150), random.random(150)
    runs = np.column_stack([0 * sizes, random.integers(0, 900, 150), sizes])
    held = {}
    for row in sorted(np.flatnonzero(chances > price), key=lambda row: (sizes[row], chances[row])):
        own, merit, beaten = set(range(runs[row, 1], runs[row, 1] + sizes[row])), chances[row] ** 2 - price**2, []
        free = set(own)
        for other, pixels in held.items():
            share = sizes[other] / sizes[row] / selection._OVERLAP
            if len(own & pixels) < selection._OVERLAP * sizes[other] or (
                share < 1 and chances[other] > selection._SITTING
            ):
                free -= pixels
            else:
                merit -= (chances[other] ** 2 - price**2) * min(2 * share, 1) ** 0.5
                beaten.append(other)
        if merit > 0 and len(own - free) <= selection._OVERLAP * sizes[row]:
            held = {other: pixels for other, pixels in held.items() if other not in beaten} | {row: free}
    owners, rows = selection.pick(np.arange(1, 1101, dtype=np.int32)[None], runs, sizes, chances, price)
    assert {row: set(np.flatnonzero(owners == number)) for number, row in enumerate(rows, 1)} == held


def test_moving_outlines_is_its_plain_twin():
    random = np.random.default_rng(0)
    read = random.random((5, 30, 40), np.float32) * np.float32([1, 1, 1, 0.52, 0])[:, None, None]
    window, owners = Window(read, np.ones(2)), random.integers(0, 4, (8, 7), np.int32).repeat(4, 0).repeat(6, 1)
    pull = selection._PULL * window.above_edge
    expected = np.where(window.barred, -1, owners)
    for _ in range(selection._MOVES):
        before = expected.copy()
        for y, x in np.argwhere(before >= 0):
            votes = [one for one in before[y - 1 : y + 2, x - 1 : x + 2].flat if one >= 0]
            best = max(filter(None, [before[y, x], *votes]), key=votes.count, default=0)
            expected[y, x] = best * (all(votes) or np.mean(np.array(votes) > 0) + pull[y, x] > 0.5)
    assert (selection.move_outlines(owners, window, False, np.zeros(4, bool)) == expected.clip(0)).all()
