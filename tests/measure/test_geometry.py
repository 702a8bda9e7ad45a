"""The geometry, against lengths and areas that are known otherwise."""

import numpy as np
import pytest

from saf_cli.measure.geometry import DEGREE, Geometry, Globe


def world_map(degrees, globe):
    affine = np.array([[degrees, 0, 0, degrees / 2 - 180], [0, -degrees, 0, 90 - degrees / 2], [0, 0, 1, 0]])
    return Geometry(2, (degrees, degrees), DEGREE, affine, DEGREE, globe)


@pytest.mark.parametrize(("globe", "surface"), [(Globe(), 5.10065622e14), (Globe(1000, 0), 4e6 * np.pi)])
def test_the_pixels_of_a_world_map_add_up_to_its_globe(globe, surface):
    assert world_map(2, globe).areas_in(np.s_[0:90, 0:180]).sum() == pytest.approx(surface, rel=1e-8)


def test_a_degree_has_its_tabulated_length():
    metric = world_map(1, Globe()).metric(np.array([[89.5, 0], [29.5, 0]]))  # at the equator, and at 60° north
    assert metric == pytest.approx(np.array([np.diag([110_574, 111_319]), np.diag([111_412, 55_800])]), abs=1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_metric_measures_what_the_affine_does_on_any_flat_grid(seed, ndim):
    random = np.random.default_rng(seed)
    affine, places = random.normal(size=(3, 4)), random.normal(size=(2, ndim))
    geometry = Geometry(ndim, tuple(np.linalg.norm(affine[:, :ndim], axis=0)[::-1]), "mm", affine, "mm")
    metric = geometry.metric(places)[0]
    distance = np.linalg.norm(np.subtract(*geometry.to_world(places)))
    assert np.linalg.norm(metric @ np.subtract(*places)) == pytest.approx(distance)
    assert geometry.pixel_areas(places) == pytest.approx(np.linalg.det(affine[:, :ndim].T @ affine[:, :ndim]) ** 0.5)
    assert not metric[:-1, -1].any()  # a step along a row stays one


def test_areas_and_the_metric_agree_on_a_rotated_map():
    affine = np.array([[0.8, 0.6, 0, 10], [0.6, -0.8, 0, 50], [0, 0, 1, 0]])
    geometry, box = Geometry(2, (1, 1), DEGREE, affine, DEGREE), np.s_[2:6, 3:9]
    places = np.mgrid[box].reshape(2, -1).T
    assert geometry.areas_in(box).ravel() == pytest.approx(np.linalg.det(geometry.metric(places)), rel=1e-4)
