import numpy as np
import pytest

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
def test_log_likelihood_matches_its_twin(n, c, dtype):
    rng = np.random.default_rng(n)
    w, x = twins.softmax(8 * rng.normal(size=(n, c))).clip(min=1e-10), rng.normal(size=(n, 5)).astype(np.float32)
    a, q, r = rng.normal(size=(5, c)), rng.normal(size=(c, c)), rng.normal(size=(1, c))
    v = zeros(n, round_up(c), dtype)
    entropy = kernels.log_likelihood(v, padded(w, dtype), x, *(padded(matrix, dtype) for matrix in (a, q, r)))
    close(v[:, :c], np.log(w) + x @ a + w @ q + r, dtype)
    assert entropy == pytest.approx(twins.entropy(w) * n * np.log(c), abs=TOLERANCE[dtype] * n)


@shapes
@precisions
@pytest.mark.parametrize("spread", [1, 1e5])
def test_euler_step_matches_its_twin(n, c, dtype, spread):
    rng = np.random.default_rng(n)
    w, u = twins.softmax(12 * rng.normal(size=(n, c))), (spread * (rng.normal(size=(n, c)) - 3)).astype(dtype)
    x = rng.normal(size=(n, UNROLL)).astype(np.float32)
    cross, gram = np.zeros((UNROLL, round_up(c))), np.zeros((round_up(c, UNROLL), round_up(c)))
    stepped, expected = padded(w, dtype), twins.euler_step(w, u.astype(float), 0.7)
    kernels.euler_step(stepped, padded(u, dtype), 0.7, padded(np.ones((1, c)), dtype), x, cross, gram)
    np.testing.assert_allclose(stepped[:, :c], expected, rtol=TOLERANCE[dtype])
    assert not stepped[:, c:].any()
    close(cross[:, :c], x.T @ expected, dtype)
    close(gram[:c, :c], expected.T @ expected, dtype)


@shapes
def test_mean_field_step_matches_its_twin(n, c):
    rng = np.random.default_rng(n)
    u, x, a = rng.random((n, c)), rng.normal(size=(n, UNROLL)).astype(np.float32), rng.normal(size=(5, c))
    w = padded(rng.random((n, c)))
    kernels.mean_field_step(w, padded(u), 3.0, -1.5, padded(np.ones((1, c))), x, padded(a))
    expected = twins.softmax(3 * u + np.maximum(x[:, :5] @ a, -1.5))
    close(w[:, :c], expected, np.float32)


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
