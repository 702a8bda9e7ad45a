"""The gradient, and the paper's propositions on A₀, A₁ and B(W)."""

import numpy as np
import pytest

from saf_cli.flow.objective import confusion_trace, gradient_factors
from tests import twins

seeds = pytest.mark.parametrize("seed", range(5))


def assignments(seed):
    rng = np.random.default_rng(seed)
    return twins.softmax(2 * rng.normal(size=(rng.integers(12, 30), rng.integers(2, 7))))


def self_assignment(w, s):
    """A_s(W) as the package computes it."""
    return w @ gradient_factors(s, w.T @ w, np.eye(w.shape[1]))[0] @ w.T


@seeds
@pytest.mark.parametrize("s", [0, 0.3, 0.5, 1])
def test_the_gradient_matches_finite_differences(seed, s):
    w = assignments(seed)
    points = np.random.default_rng(seed).random((len(w), 3))
    k = np.exp(-twins.squared_distances(points, points) / 0.1)
    p, q, r = gradient_factors(s, w.T @ w, w.T @ k @ w)
    numeric = np.zeros_like(w)
    for entry in np.ndindex(w.shape):
        nudge = np.zeros_like(w)
        nudge[entry] = 1e-6
        numeric[entry] = (
            np.trace(k @ (twins.self_assignment(w + nudge, s) - twins.self_assignment(w - nudge, s))) / 2e-6
        )
    np.testing.assert_allclose(2 * k @ w @ p + 2 * w[:, : len(q)] @ q + r, numeric, atol=1e-6)


@seeds
def test_self_affinity_is_doubly_stochastic_with_one_unit_eigenvalue(seed):
    w = assignments(seed)
    a = self_assignment(w, 0)
    eigenvalues = np.linalg.eigvalsh(a)
    np.testing.assert_allclose(a, a.T)
    np.testing.assert_allclose(a.sum(axis=0), 1)
    assert a.min() > 0 and eigenvalues[0] > -1e-12 and np.linalg.matrix_rank(a) <= w.shape[1]
    assert eigenvalues[-1] == pytest.approx(1) and eigenvalues[-2] < 1 - 1e-6


@seeds
def test_self_influence_projects_onto_the_range_of_w(seed):
    w = assignments(seed)
    a, (n, c) = self_assignment(w, 1), w.shape
    np.testing.assert_allclose(a, a.T, atol=1e-10)
    np.testing.assert_allclose(a @ w, w, atol=1e-10)
    np.testing.assert_allclose(np.linalg.eigvalsh(a), [0] * (n - c) + [1] * c, atol=1e-10)


@seeds
def test_the_confusion_trace_is_that_of_self_affinity_and_below_the_rank(seed):
    w = assignments(seed)
    assert confusion_trace(w.T @ w) == pytest.approx(np.trace(twins.self_assignment(w, 0)))
    assert 1 < confusion_trace(w.T @ w) < np.linalg.matrix_rank(w)


@seeds
def test_at_a_labeling_all_s_agree_and_the_trace_counts_the_labels(seed):
    w = np.eye(4)[np.r_[0:4, np.random.default_rng(seed).integers(4, size=20)]]
    assert confusion_trace(w.T @ w) == pytest.approx(4)
    for s in (0.4, 1):
        np.testing.assert_allclose(self_assignment(w, s), self_assignment(w, 0), atol=1e-12)


def test_a_repeated_label_goes_through_the_pseudo_inverse():
    w = assignments(0)
    split = np.column_stack([w[:, 1:], w[:, :1] / 2, w[:, :1] / 2])
    np.testing.assert_allclose(self_assignment(split, 1), self_assignment(w, 1), atol=1e-8)
