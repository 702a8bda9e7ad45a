"""Outlines of any pattern of ids, held against GEOS's own union of their pixels."""

import numpy as np
import pytest
import shapely
from skimage.measure import label

from saf_cli.io.images.axes import cut
from saf_cli.measure import polygons
from saf_cli.measure.polygons import outlines


def traced(ids, block=None, longest=None):
    batches = list(outlines(ids.__getitem__, ids.shape, list(cut(ids.shape, block or ids.shape)), longest))
    return np.concatenate([batch[0] for batch in batches]), np.concatenate([batch[1] for batch in batches])


def assert_right(ids, **choices):
    found, shapes = traced(ids, **choices)
    assert found.tolist() == sorted(set(ids.ravel().tolist()) - {0})
    assert shapely.is_valid(shapes).all() and shapely.coverage_is_valid(shapes)
    assert shapely.is_ccw(shapely.get_exterior_ring(shapely.get_parts(shapes))).all()
    for id_, shape in zip(found, shapes, strict=True):
        y, x = np.nonzero(ids == id_)
        assert shape.equals(shapely.union_all(shapely.box(x, y, x + 1, y + 1)))
        pieces = label(ids == id_, connectivity=1).max()
        assert (shape.geom_type, len(shapely.get_parts(shape))) == ("MultiPolygon" if pieces > 1 else "Polygon", pieces)
    return shapes


@pytest.mark.parametrize("density", [0.45, 0.6, 0.8])
@pytest.mark.parametrize("seed", range(3))
def test_pieces_that_touch_at_corners_are_valid(seed, density, monkeypatch):
    monkeypatch.setattr(polygons, "_EDGES_AT_ONCE", 200)
    classes = np.random.default_rng(seed).choice(3, (22, 27), p=(0.05, density, 0.95 - density))
    assert_right(label(classes, connectivity=2), block=(5, 7))
    assert_right(classes)


def test_rings_within_rings_keep_their_own_holes():
    y, x = np.abs(np.indices((19, 19)) - 9)
    (shape,) = assert_right(np.maximum(y, x) % 2)
    assert shapely.get_num_interior_rings(shapely.get_parts(shape)).tolist() == [1] * 5


def test_a_chequerboard_is_one_object_of_many_squares():
    assert_right(np.indices((8, 9)).sum(axis=0) % 2)


def test_long_edges_are_divided():
    (shape,) = assert_right(np.ones((10, 30), int), longest=4)
    assert np.abs(np.diff(shapely.get_coordinates(shape), axis=0)).max() == 4


def test_fifty_thousand_holes():
    ground = np.ones((401, 501), np.uint8)
    ground[1::2, 1::2] = 0
    _, (shape,) = traced(ground)
    assert (len(shape.interiors), shape.area) == (50_000, ground.sum())
