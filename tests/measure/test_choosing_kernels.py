"""The kernels of --split against plain twins."""

import numpy as np
import pytest
from scipy import ndimage

from saf_cli.measure.choosing.traits import Candidates
from saf_cli.measure.choosing.trees import distances, grow_tree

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
    planes = random.random((*shape, 3), np.float32)
    return inside, relief, planes, grow_tree(inside, relief, planes, np.array(steps))


@pytest.mark.parametrize(("shape", "steps"), GRIDS)
@pytest.mark.parametrize("most", [4, 100])
def test_distances_are_scipys(shape, steps, most):
    inside = np.random.default_rng(0).random(shape) > 0.02
    expected = np.minimum(ndimage.distance_transform_edt(inside, steps), most)
    assert distances(inside, np.array(steps), most) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("shape", "steps"), GRIDS)
def test_a_tree_is_its_plain_twin(shape, steps):
    inside, relief, planes, tree = random_tree(shape, steps)
    nodes = [frozenset(chained(tree.chain, *run)) for run in zip(tree.first, tree.sums[:, 0], strict=True)]
    assert set(plain_basins(inside, relief)) == {
        node for node, seam in zip(nodes, tree.seam, strict=True) if not seam[0]
    }
    # Two passes over one pixel are equally high, and may be taken in either order. The necks are the same.
    assert np.sort(tree.inner) == pytest.approx(sorted(neck for neck, _ in plain_nodes(inside, relief).values()))
    within, outside = set(np.flatnonzero(inside).tolist()), set(np.flatnonzero(~inside).tolist())
    for row, node in enumerate(nodes):
        z, y, x = np.unravel_index(list(node), (1, *shape)[-3:])
        moments = np.sum([z**0, z, y, x, z * z, y * y, x * x, z * y, z * x, y * x], axis=1)
        assert tree.sums[row] == pytest.approx([*moments, *planes.reshape(-1, 3)[list(node)].sum(axis=0)], rel=1e-4)
        child = max((other for other in nodes if other < node), key=len, default=frozenset())
        faces = {"outline": (node, outside), "cuts": (node, within - node), "seam": (child, node - child)}
        for name, sides in faces.items():
            assert getattr(tree, name)[row] == pytest.approx(plain_faces(*sides, shape, steps, planes), abs=1e-3)
        parent = min((other for other in nodes if other > node), key=len, default=None)
        assert tree.outer[row] == (tree.inner[nodes.index(parent)] if parent else np.inf) >= tree.inner[row]


def test_picking_is_its_plain_twin():
    shape, steps = GRIDS[0]
    tree = random_tree(shape, steps)[-1]
    runs = np.column_stack([0 * tree.first, tree.first, tree.sums[:, 0]]).astype(int)
    merits = np.random.default_rng(1).random(len(runs))
    expected, winners = np.zeros(shape, int).ravel(), []
    for row in np.argsort(-merits)[: np.count_nonzero(merits > 0.3)]:
        pixels = np.array(chained(tree.chain, *runs[row, 1:]))
        if np.mean(expected[pixels] > 0) <= 0.25:
            winners.append(row)
            expected[pixels[expected[pixels] == 0]] = len(winners)
    owners, rows = Candidates(shape, tree.chain[None], runs, merits, {}).pick(merits, 0.3)
    assert (owners.ravel() == expected).all() and rows.tolist() == winners
