"""Lengths, widths and intercepts of shapes whose true values are known."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import saf_cli
from saf_cli.measure import skeletons

Y, X = np.indices((140, 140)) - 69.7


def bar(degrees, width, length=100):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return (np.abs(X * cosine - Y * sine) < length / 2) & (np.abs(X * sine + Y * cosine) < width / 2)


def measured(mask, **options):
    return saf_cli.measure_objects(mask, mask.astype(np.uint8), skeleton=True, **options)


@pytest.mark.parametrize("width", [2, 3, 6, 11])
def test_a_bar_has_its_length_width_and_direction_at_any_angle(width):
    for degrees in range(-84, 91, 7):
        found = measured(bar(degrees, width))
        assert found.table["length"] == pytest.approx([100], rel=0.03)
        assert found.table["width"] == pytest.approx([width], abs=0.5)
        assert found.table["branches"] == [1] and found.table["tortuosity"] < 1.02
        commonest = found.directions["direction"][found.directions["length"].argmax()]
        assert abs((commonest - degrees + 90) % 180 - 90) <= 6


def test_a_rough_outline_adds_no_length():
    rng = np.random.default_rng(0)
    for degrees in range(0, 90, 15):
        rough = ndimage.gaussian_filter(bar(degrees, 9, 120) + rng.normal(0, 0.4, X.shape), 1) > 0.5
        assert measured(rough, min_size=50).table["length"] == pytest.approx([120], rel=0.03)


def test_curves_and_forks():
    ring = np.abs(np.hypot(Y, X) - 50) < 2
    assert measured(ring).table["length"] == pytest.approx([100 * np.pi], rel=0.01)
    assert measured(ring & (Y > 0)).table["tortuosity"] == pytest.approx([np.pi / 2], rel=0.02)
    cross = measured(bar(20, 5) | bar(100, 5)).table
    assert cross["branches"] == [4] and cross["length"] == pytest.approx([200], rel=0.03)


def test_tiles_thin_like_the_whole(monkeypatch):
    shape = bar(20, 25) | bar(100, 5)
    whole = measured(shape).table["length"]
    monkeypatch.setattr(skeletons, "_TILE_SIDE", {2: 24})
    assert measured(shape).table["length"] == pytest.approx(whole, rel=1e-3)


def test_the_intercept_of_random_grains():
    """That of Poisson–Voronoi cells is π/4 of their spacing (Meijering 1953)."""
    seeds = np.random.default_rng(1).uniform(0, 500, (600, 2))
    ids = KDTree(seeds, boxsize=500).query(np.indices((500, 500)).T)[1] + 1
    found = saf_cli.measure_objects(ids, ids, instances=True, intercept=True, spacing=(2, 2))
    assert found.statistics["intercept"] == pytest.approx([np.pi / 4 * 1000 / 600**0.5], rel=0.03)


def test_the_intercepts_of_bricks():
    z, y, x = np.indices((12, 30, 40))
    ids = 1 + (z + 2) // 4 * 100 + (y + 2) // 5 * 10 + (x + 5) // 10
    found = saf_cli.measure_objects(ids, ids, instances=True, intercept=True, spacing=(3, 1, 1)).statistics
    assert [found[f"intercept_{axis}"][0] for axis in "zyx"] == pytest.approx([12, 5, 10])
