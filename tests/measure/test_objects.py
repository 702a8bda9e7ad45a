"""Objects and polygons of label images whose answers are known."""

import json

import numpy as np
import pytest
import shapely
from skimage.measure import label, regionprops

import saf_cli
from saf_cli.io.images.axes import cut
from saf_cli.measure.objects import find_objects
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.polygons import polygons


def objects(labels, block=None, spacing=None, values=None, **choices):
    values = (labels if values is None else values)[..., None].astype(float)
    boxes = list(cut(labels.shape, block or labels.shape))
    image = Labelled(labels.shape, boxes, labels.__getitem__, values.__getitem__, spacing)
    choices = {"of": range(1, (count := int(labels.max())) + 1)} | choices
    found = find_objects(image, count, **choices)
    return found.numbers[found.ids], found, values


def balls(shape, centres, radius, spacing=1):
    grid = np.moveaxis(np.indices(shape), 0, -1) * spacing
    return 1 + np.any([np.linalg.norm(grid - centre, axis=-1) <= radius for centre in centres], axis=0).astype(np.uint8)


@pytest.mark.parametrize(("shape", "block"), [((30, 41), (30, 41)), ((30, 41), (7, 9)), ((9, 10, 11), (2, 4, 5))])
@pytest.mark.parametrize("diagonal", [False, True])
def test_objects_are_the_connected_parts_whatever_the_blocks(shape, block, diagonal):
    labels = np.random.default_rng(0).choice(4, shape, p=(0.1, 0.6, 0.2, 0.1)).astype(np.uint8)
    ids, found, values = objects(labels, block, values=np.arange(labels.size).reshape(shape), diagonal=diagonal)
    assert (ids == label(labels, connectivity=len(shape) if diagonal else 1)).all()
    for row, region in enumerate(regionprops(ids, values[..., 0])):
        piece = found.pieces.take(row)
        assert (piece.pixels, piece.labels, *piece.starts, *piece.stops) == (
            region.area,
            labels[*region.coords[0]],
            *region.bbox,
        )


def test_small_objects_are_dropped_and_counted():
    labels = np.ones((10, 10), np.uint8)
    labels[1, 1], labels[3, 3:5], labels[6:8, 6:8] = 2, 2, 2
    ids, found, _ = objects(labels, min_size=4)
    assert (found.dropped, found.pieces.pixels.tolist(), ids[1, 1], ids[6, 6]) == (2, [93, 4], 0, 2)


@pytest.mark.parametrize("block", [None, (3, 4)])
def test_only_small_holes_within_one_object_are_filled(block):
    labels = np.full((12, 30), 2, np.uint8)
    labels[:, 20:] = 3
    labels[2, 2:4], labels[2, 4] = 1, 3  # some ground, and a speck beside it
    labels[6:9, 2:5] = 1  # too large
    labels[0, 8] = 1  # at the edge
    labels[5, 10], labels[5, 11] = 1, 0  # beside an excluded pixel
    labels[5, 19] = 1  # between two objects
    ids, found, _ = objects(labels, block, of=[2, 3], min_size=5)
    expected = np.take([0, 0, 1, 2], labels)
    expected[2, 2:5] = 1
    assert (ids == expected).all() and found.pieces.labels.tolist() == [2, 3]
    assert found.pieces.pixels.tolist() == np.bincount(expected.ravel())[1:].tolist()


HEXAGON = [(50, 50), *((50 + 23 * np.sin(turn), 50 + 23 * np.cos(turn)) for turn in np.arange(6) * np.pi / 3)]


@pytest.mark.parametrize(
    ("shape", "centres", "spacing"),
    [
        ((60, 90), [(30, 30), (30, 48)], 1),
        ((60, 90), [(22, 20), (34, 33), (26, 50), (3, 80)], 1),
        ((100, 100), HEXAGON, 1),
        ((30, 30, 50), [(15, 15, 15), (15, 15, 33)], 1),
        ((20, 30, 30), [(18, 15, 15), (36, 15, 15)], (3, 1, 1)),
    ],
)
def test_touching_balls_are_split(shape, centres, spacing):
    labels = balls(shape, centres, 12, spacing)
    ids, found, _ = objects(labels, spacing=None if spacing == 1 else spacing, split=True)
    centroids = np.array([one.centroid for one in regionprops(ids)])[found.pieces.labels == 2] * spacing
    assert len(centroids) == len(centres) and (ids[labels == 2] > 0).mean() > 0.97
    assert np.linalg.norm(centroids[:, None] - centres, axis=-1).min(axis=0).max() < 4
    assert (objects(labels, (7,) * len(shape), None if spacing == 1 else spacing, split=True)[0] == ids).all()


def test_split_leaves_ellipses_bars_rings_and_the_ground_whole():
    y, x = np.indices((120, 150))
    ring = np.abs(np.hypot(y - 80, x - 100) - 20) < 5
    labels = 1 + ((np.hypot((y - 25) / 10, (x - y - 20) / 28) < 1) | ring | (np.abs(x - 20) < 5) & (y > 55)).astype(
        np.uint8
    )
    assert (objects(labels, split=True)[0] == objects(labels)[0]).all()


@pytest.mark.parametrize("block", [(24, 31), (5, 7)])
@pytest.mark.parametrize("seed", range(3))
def test_polygons_are_valid_and_tile_the_image(block, seed):
    ids = label(np.random.default_rng(seed).choice(3, (24, 31), p=(0.05, 0.7, 0.25)), connectivity=1)
    found = dict(polygons(ids.__getitem__, ids.shape, list(cut(ids.shape, block))))
    shapes = shapely.from_geojson(list(found.values()))
    assert list(found) == list(range(1, ids.max() + 1)) and shapely.is_valid(shapes).all()
    assert {json.loads(text)["type"] for text in found.values()} == {"Polygon"}
    assert shapely.coverage_is_valid(shapes) and shapely.get_num_interior_rings(shapes).any()
    y, x = np.indices(ids.shape) + 0.5
    assert all(
        (shapely.contains_xy(shape, x, y) == (ids == id_)).all() for id_, shape in zip(found, shapes, strict=True)
    )


def test_the_python_result_measures_in_its_units():
    image = np.zeros((40, 60), np.uint8)
    image[10:20, 10:30], image[38:, :2] = 200, 200
    result = saf_cli.segment(image, names=["ground", "grain"], spacing=(0.5, 0.25), regions=True)
    table, found = result.table("µm"), result.objects(min_size=5, unit="µm", objects_of="all")
    assert [column[1] for column in table.values()] == [2, "grain", 204, 204 / 2400, 25.5, "µm²"]
    grain = {heading: column[1] for heading, column in found.table.items()}
    assert (grain["area"], grain["world_x"], grain["world_y"], grain["mean"]) == (25, 19.5 / 4, 14.5 / 2, 200)
    assert found.dropped == 1 and found.ids.max() == 2 and found.table["touches_border"].tolist() == [True, False]
    assert result.region_table()["area"].sum() == 2400 and result.overlay().shape[0] > 40
