"""The measures of objects, against scikit-image and against shapes with known answers."""

import math

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import nnls
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.special import ellipe
from skimage.measure import regionprops

import saf_cli
from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.measurement import Extras, measure
from saf_cli.measure.objects import find_objects
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.tables import Channels


def measured(inside, spacing=None):
    """The row of the only object."""
    table = saf_cli.measure_objects(inside, inside, spacing=spacing, diagonal=True).table
    return {heading: column.item() for heading, column in table.items()}


def places(extent, spacing):
    """Physical (z,) y, x around a centre that lies off the grid."""
    along = [np.arange(-extent, extent, side) + 0.37 * side for side in spacing]
    return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1)


def turned(points, degrees):
    """Coordinates along and across a line that rises to the right at this angle."""
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return points[..., 1] * cosine - points[..., 0] * sine, points[..., 1] * sine + points[..., 0] * cosine


def blobs(shape, seed=0):
    random = np.random.default_rng(seed)
    return ndimage.gaussian_filter(random.normal(size=shape), 1.5) > 0.1 / (len(shape) - 1) ** 0.7, random.normal(
        1e6, 3, (*shape, 2)
    )


@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 0.5), (1.5, 0.5), (0.4, 0.7)])
@pytest.mark.parametrize("degrees", [0, 20, 45, -70])
def test_an_ellipse(spacing, degrees):
    along, across = turned(places(50, spacing), degrees)
    row = measured(np.hypot(along / 45, across / 20) <= 1, spacing)
    perimeter = 4 * 45 * ellipe(1 - (20 / 45) ** 2)
    expected = {"perimeter": perimeter, "major_axis": 90, "minor_axis": 40, "aspect_ratio": 2.25, "solidity": 1}
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.012)
    assert row["circularity"] == pytest.approx(4 * math.pi**2 * 900 / perimeter**2, rel=0.025)
    assert (row["feret_max"], row["feret_min"]) == pytest.approx((90, 40), abs=max(spacing))
    assert row["orientation"] == pytest.approx(degrees, abs=0.3)


@pytest.mark.parametrize("degrees", [0, 13, 30, 45])
def test_a_rectangles_perimeter_hardly_depends_on_its_angle(degrees):
    along, across = turned(places(60, (1, 1)), degrees)
    row = measured((abs(along) < 40) & (abs(across) < 30))
    assert row["perimeter"] == pytest.approx(280, rel=0.025)
    assert (row["feret_max"], row["feret_min"]) == pytest.approx((100, 60), abs=1.1)


def test_the_thinnest_objects_have_finite_measures():
    dot, line, wall = np.zeros((5, 5), bool), np.zeros((12, 5), bool), np.zeros((6, 3, 7), bool)
    dot[2, 2] = line[1:11, 2] = wall[1:5, 1, 1:6] = True
    keys = "feret_max", "feret_min", "solidity", "orientation", "aspect_ratio", "bbox_y", "bbox_height", "bbox_width"
    assert [measured(dot)[key] for key in keys[:3]] + [measured(dot)["aspect_ratio"]] == [1, 1, 1, 1]
    assert [measured(line, (2, 0.5))[key] for key in keys] == pytest.approx([20, 0.5, 1, 90, 40, 1, 20, 0.5], rel=0.01)
    assert [measured(wall)[key] for key in keys[:3]] == pytest.approx([6, 1, 1])
    assert [measured(line[..., None])[key] for key in (*keys[:3], "elevation")] == pytest.approx([10, 1, 1, 90])
    assert all(math.isfinite(value) for value in measured(dot[None]).values() if not isinstance(value, str))


def test_a_hole_adds_to_the_perimeter_and_lowers_the_solidity():
    radius = np.linalg.norm(places(35, (1, 1)), axis=-1)
    row = measured((radius < 30) & (radius > 15))
    assert (row["perimeter"], row["solidity"]) == pytest.approx((90 * math.pi, 0.75), rel=0.01)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 0.7, 0.7)])
def test_a_spheroid(spacing):
    up, round_ = math.radians(25), math.radians(-40)
    axis = [math.sin(up), -math.cos(up) * math.sin(round_), math.cos(up) * math.cos(round_)]
    points = places(32, spacing)
    along = points @ axis
    row = measured(along**2 / 30**2 + (np.square(points).sum(axis=-1) - along**2) / 18**2 <= 1, spacing)
    surface = 2 * math.pi * 18**2 * (1 + 30 / (18 * 0.8) * math.asin(0.8))
    expected = {"surface_area": surface, "major_axis": 60, "middle_axis": 36, "minor_axis": 36, "solidity": 1}
    expected["sphericity"] = (36 * math.pi * (4 / 3 * math.pi * 30 * 18**2) ** 2) ** (1 / 3) / surface
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.012)
    assert (row["orientation"], row["elevation"]) == pytest.approx((-40, 25), abs=0.3)
    assert (row["feret_max"], row["feret_min"]) == pytest.approx((60, 36), abs=1)


def test_a_tetrahedron_is_thinnest_between_two_edges():
    corners = 20 * Rotation.random(random_state=0).apply([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    row = measured((places(36, (1, 1, 1)) @ corners.T >= -400).all(axis=-1))
    assert row["feret_min"] == pytest.approx(40, abs=1.5)  # across a face it is 46


@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 0.8), (2, 0.5, 0.5)])
def test_against_scikit_image(spacing):
    inside, image = blobs((90, 110) if len(spacing) == 2 else (16, 50, 60))
    found = saf_cli.measure_objects(inside, image, spacing=spacing)
    table, compared = found.table, 0
    for row, region in enumerate(regionprops(found.ids, image, spacing=spacing)):
        expected = {"area": region.area, "bbox_x": region.slice[-1].start, "bbox_y": region.slice[-2].start}
        expected |= {"bbox_width": region.image.shape[-1] * spacing[-1], "sum_2": region.image_intensity[..., 1].sum()}
        expected |= {f"{key}_2": region[f"intensity_{key}"][1] for key in ("mean", "min", "max", "std")}
        if region.num_pixels > 30 and min(region.image.shape) > 3:
            compared += 1
            expected |= {"major_axis": region.axis_major_length, "minor_axis": region.axis_minor_length}
            assert table["feret_max"][row] == pytest.approx(region.feret_diameter_max, abs=max(spacing))
            if len(spacing) == 2:
                expected["orientation"] = math.degrees(region.orientation) % 180 - 90
                assert table["solidity"][row] == pytest.approx(region.solidity, abs=0.15)
            if spacing == (1, 1):
                assert table["perimeter"][row] == pytest.approx(region.perimeter_crofton, rel=0.1)  # 4 directions
        assert {key: table[key][row] for key in expected} == pytest.approx(expected, rel=1e-7, abs=1e-6)
    assert compared >= 3


@pytest.mark.parametrize("shape", [(70, 80), (14, 30, 34)])
def test_the_hulls_kernels_match_plain_numpy(shape):
    inside, image = blobs(shape, seed=1)
    found = saf_cli.measure_objects(inside, image, min_size=20)
    for row, region in enumerate(regionprops(found.ids)):
        hull = ConvexHull(region.coords)
        corners = region.coords[hull.vertices]
        faces, box = hull.equations, np.mgrid[region.slice].reshape(len(shape), -1).T
        held = (box @ faces[:, :-1].T + faces[:, -1] < 1e-9).all(axis=1).sum()
        # The least width is the distance from the origin to the hull of all differences of points.
        width = 1 - ConvexHull(np.concatenate(corners[:, None] - corners)).equations[:, -1].max()
        own = [found.table[key][row] for key in ("solidity", "feret_max", "feret_min")]
        assert own[:2] == pytest.approx([region.num_pixels / held, pdist(region.coords).max() + 1])
        assert own[2] == pytest.approx(width)
    assert len(found.table["object"]) >= 3


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_hulls_of_specks_which_are_often_flat(ndim):
    inside = np.random.default_rng(2).random((60, 60) if ndim == 2 else (20, 20, 20)) < 0.6 / ndim**2
    found = saf_cli.measure_objects(inside, inside, diagonal=True)
    for row, region in enumerate(regionprops(found.ids)):
        points, box = region.coords, np.mgrid[region.slice].reshape(ndim, -1).T
        # A point is in the hull if it is a mixture of the pixels.
        mixing = np.vstack([points.T, np.ones(len(points))])
        held = sum(nnls(mixing, np.append(point, 1))[1] < 1e-9 for point in box)
        assert found.table["solidity"][row] == pytest.approx(len(points) / held)
        assert found.table["feret_max"][row] == pytest.approx(pdist(points).max(initial=0) + 1)
        if np.linalg.matrix_rank(points - points[0]) < ndim:
            assert found.table["feret_min"][row] == pytest.approx(1)


def in_blocks(labels, values, geometry, side):
    corners = np.ndindex(*(-(-length // side) for length in labels.shape))
    boxes = [
        tuple(slice(at * side, min((at + 1) * side, end)) for at, end in zip(corner, labels.shape, strict=True))
        for corner in corners
    ]
    image = Labelled(labels.shape, boxes, labels.__getitem__, values.__getitem__)
    found = find_objects(image, 2, of=(1, 2))
    return measure(image, found, geometry, Legend(), 2, Channels(values.shape[-1], False), Extras()).table


@pytest.mark.parametrize("sizes", [(1.0, 3.0), (3.0, 1.0, 1.0)])
def test_blocks_and_batches_change_nothing(sizes, monkeypatch):
    inside, values = blobs((40, 45) if len(sizes) == 2 else (12, 20, 22))
    labels = inside + 1
    labels[..., 5:9, 7:14] = 0
    whole = in_blocks(labels, values, geometry := Geometry(len(sizes), sizes, "mm"), 50)
    monkeypatch.setattr("saf_cli.measure.measurement._BYTES_AT_ONCE", 4000)
    pieces = in_blocks(labels, values, geometry, 7)
    for heading, column in whole.items():
        if column.dtype != object:
            np.testing.assert_allclose(pieces[heading], column, 1e-7, 1e-7, err_msg=heading)


def test_a_disc_on_a_sheared_grid_is_round():
    affine = np.array([[1, 0.6, 0, 0], [0, 0.8, 0, 0], [0, 0, 1, 0]])
    y, x = np.mgrid[-45:45, -45:45] + 0.3
    labels = 1 + (np.hypot(x + 0.6 * y, 0.8 * y) < 30)
    table = in_blocks(labels, labels[..., None], Geometry(2, (1.0, 1.0), "mm", affine, "mm"), 90)
    keys = "perimeter", "major_axis", "minor_axis", "feret_max", "feret_min"
    assert [table[key][1] for key in keys] == pytest.approx([60 * math.pi, 60, 60, 60, 60], rel=0.02)
