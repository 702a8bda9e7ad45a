"""The default's flow for every s: its force against the paper's objective, and what turning s down does."""

import numpy as np
import pytest

from benchmarks.scores import boundary_length
from saf_cli import segment
from saf_cli.flow.objective import label_gains
from tests import twins
from tests.pictures import sample

PHOTO = sample("coffee")[::2, ::2]


@pytest.mark.parametrize("s", [0, 0.3, 0.5, 1])
def test_the_gains_are_finite_differences_of_the_papers_objective(s):
    """A pixel takes each label in turn. The gains are exact for a pixel that is a small part of every class."""
    rng, precision = np.random.default_rng(0), np.array([[2, 0.5], [0.5, 1]])
    f = rng.normal(size=(100_000, 2))
    w = twins.softmax(f @ rng.normal(size=(2, 3)) * 3)
    a = label_gains(s, w.T @ w, f.T @ w, precision)
    for pixel in range(3):
        moved = (np.vstack([w[:pixel], corner, w[pixel + 1 :]]) for corner in np.eye(3))
        objectives = np.array([np.trace(precision @ f.T @ v @ twins.normaliser(v, s) @ (v.T @ f)) / 2 for v in moved])
        gains = a[0] + f[pixel] @ a[1:]
        np.testing.assert_allclose(gains - gains[0], objectives - objectives[0], atol=5e-3)


@pytest.mark.parametrize("c", [3, 16])
def test_the_dial_has_no_jump_at_one(c):
    one, near = (segment(PHOTO, c=c, s=s) for s in (1, 0.999))
    assert near.method == "planar" and near.steps == one.steps and np.mean(one.labels == near.labels) > 0.99


@pytest.mark.parametrize("name", ["coffee", "camera"])
def test_labels_merge_and_regions_grow_simpler_as_s_falls(name):
    results = [segment(sample(name)[::2, ::2], s=s) for s in (1, 0.75, 0.5, 0.25, 0)]
    counts, lengths = [one.clusters for one in results], [boundary_length(one.labels) for one in results]
    assert counts == sorted(counts, reverse=True) and counts[0] == 16 and 2 < counts[-1] <= 8
    assert lengths == sorted(lengths, reverse=True)


def test_a_wider_window_merges_more():
    assert segment(PHOTO, s=0.25, neigh=15).clusters < segment(PHOTO, s=0.25, neigh=3).clusters


@pytest.mark.parametrize("limit", [2, 6, 5000])
def test_the_trace_shows_the_labels_that_were_absorbed(limit):
    result = segment(PHOTO, s=0, max_steps=limit)
    shares = result.trace.shares
    assert shares.shape == (result.steps + 1, 16) and np.isfinite(result.trace.confusion_trace).all()
    assert shares[0].all() and np.count_nonzero(shares[-1]) == result.clusters
    assert (result.stop == "max_steps") == (result.steps == limit)


@pytest.mark.parametrize("s", [0, 0.5])
def test_replay_and_threads_give_the_same_labels(s):
    result = segment(sample("coffee"), s=s, threads=1)
    np.testing.assert_array_equal(result.model.predict(sample("coffee")).labels, result.labels)
    np.testing.assert_array_equal(segment(sample("coffee"), s=s, threads=3).labels, result.labels)
