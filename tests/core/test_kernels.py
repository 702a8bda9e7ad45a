import numpy as np
import pytest

from saf_cli.affinity import group_equal
from saf_cli.clustering.kmeans import k_center, lloyd, merge_centres
from saf_cli.compiled import UNROLL, padded, round_up, zeros
from saf_cli.flow import kernels
from tests import twins

TOLERANCE = {np.float32: 2e-5, np.float64: 1e-12}
shapes = pytest.mark.parametrize(("n", "c"), [(1, 2), (71, 16), (203, 37)])
precisions = pytest.mark.parametrize("dtype", TOLERANCE)


def close(actual, expected, dtype):
    np.testing.assert_allclose(actual, expected, rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype] * np.abs(expected).max())


@shapes
@precisions
def test_products_and_sums_over_groups_match_their_twins(n, c, dtype):
    rng = np.random.default_rng(n)
    w, x = twins.softmax(rng.normal(size=(n, c))), rng.normal(size=(n, UNROLL)).astype(np.float32)
    a, r, groups = rng.normal(size=(5, c)), rng.normal(size=(1, c)), rng.integers(n, size=n, dtype=np.uint32)
    out, cross = padded(w, dtype), np.zeros((UNROLL, round_up(c)))
    kernels.product(out, x, padded(a, dtype), padded(r, dtype))
    close(out[:, :c], x[:, :5] @ a + r, dtype)
    kernels.sum_groups(out, padded(w, dtype), groups)
    kernels.add_moments(cross, x, out)
    close(cross[:, :c], x[groups].T @ w, dtype)


@shapes
@precisions
def test_log_likelihood_matches_its_twin(n, c, dtype):
    rng = np.random.default_rng(n)
    w, field = twins.softmax(8 * rng.normal(size=(n, c))).clip(min=1e-10), rng.normal(size=(5, c))
    q, groups, v = rng.normal(size=(c, c)), rng.integers(5, size=n, dtype=np.uint32), zeros(n, round_up(c), dtype)
    x, a = rng.normal(size=(n, 5)).astype(np.float32), rng.normal(size=(5, c))
    entropy = kernels.log_likelihood(
        v, padded(w, dtype), padded(field, dtype), groups, x, padded(a, dtype), padded(q, dtype)
    )
    close(v[:, :c], np.log(w) + field[groups] + x @ a + w @ q, dtype)
    assert entropy == pytest.approx(twins.entropy(w) * n * np.log(c), abs=TOLERANCE[dtype] * n)


@shapes
@precisions
@pytest.mark.parametrize("spread", [1, 1e5])
def test_euler_step_matches_its_twin_in_the_listed_rows(n, c, dtype, spread):
    rng = np.random.default_rng(n)
    w, rows = twins.softmax(12 * rng.normal(size=(n, c))), np.flatnonzero(np.arange(n) % 5 < 3).astype(np.uint32)
    u, slope = (spread * (rng.normal(size=(2, n, c)) - 3)).astype(dtype)
    trend, live = (padded(u, dtype), padded(slope, dtype), 0.5), padded(np.ones((1, c)), dtype)
    trend[0][:, c:] = kernels.NEVER
    stepped, expected = padded(w, dtype), w.copy()
    expected[rows] = twins.euler_step(w, (u + slope / 2).astype(float), 0.7)[rows]
    kernels.euler_step(stepped, rows, trend, 0.7, live, zeros(*stepped.shape, dtype))
    np.testing.assert_allclose(stepped[:, :c], expected, rtol=TOLERANCE[dtype])
    assert not stepped[:, c:].any()


@shapes
def test_the_kernels_of_a_span_match_their_twins(n, c):
    rng = np.random.default_rng(n)
    w, decided = twins.softmax(30 * rng.normal(size=(n, c))).clip(min=1e-10), np.zeros(n, bool)
    kernels.find_decided(decided, padded(w))
    np.testing.assert_array_equal(decided, w.max(axis=1) > 0.999)
    entropy = kernels.entropy_of(padded(w), np.flatnonzero(~decided).astype(np.uint32))
    assert entropy == pytest.approx(-np.sum((w * np.log(w))[~decided]), abs=1e-6 * n)
    old, old_secant, exact = rng.normal(size=(3, n, c))
    u, slope, secant = padded(old), padded(old), padded(old_secant)
    kernels.renew_trend(u, slope, secant, padded(exact), 0.5, padded(np.ones((1, c))), 0.25)
    close(secant[:, :c], (exact - old) / 0.5, np.float32)
    close(slope[:, :c], 1.25 * (exact - old) / 0.5 - 0.25 * old_secant, np.float32)
    close(u[:, :c], exact, np.float32)


def test_equal_rows_are_grouped_and_no_group_grows_too_large_for_float32():
    features = np.random.default_rng(0).integers(3, size=(9000, 3)).astype(np.float32)
    points, groups = group_equal(features)
    np.testing.assert_array_equal(points[groups], features)
    assert len(points) < 100 and np.bincount(groups).max() == 256


@pytest.mark.parametrize(("c", "dimension"), [(1, 1), (5, 3), (40, 7)])
def test_lloyd_matches_its_twin(c, dimension):
    points = np.random.default_rng(c).random((300, dimension)).astype(np.float32)
    distances = twins.squared_distances(points, points[:c])
    nearest = distances.argmin(axis=1)
    centres, sizes, error = lloyd(points, np.vstack([points[:c], np.full(dimension, 9)]), 1)
    close(centres, [points[nearest == label].mean(axis=0) for label in range(c)], np.float32)
    np.testing.assert_array_equal(sizes, np.bincount(nearest))
    assert error == pytest.approx(distances.min(axis=1).mean(), rel=1e-5)


def test_k_center_matches_its_twin_and_stops_at_the_distinct_points():
    points = np.random.default_rng(0).random((200, 3))
    np.testing.assert_array_equal(k_center(points, 9), twins.k_center(points, 9))
    assert len(k_center(np.tile(points[:3], (5, 1)), 9)) == 3


def test_ward_merges_the_small_class_and_power_zero_the_near_ones():
    centres, sizes = np.array([[0.0], [1.0], [4.0]]), np.array([100.0, 100.0, 1.0])
    np.testing.assert_allclose(merge_centres(centres, sizes, 2, 1).ravel(), [0, 104 / 101])
    np.testing.assert_allclose(merge_centres(centres, sizes, 2, 0).ravel(), [0.5, 4])
