"""The planar flow's kernels against plain NumPy, on masked images and volumes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from saf_cli import fit, segment
from saf_cli.clustering.kmeans import as_planes, nearest_centres, weighted_lloyd
from saf_cli.compiled.tables import label_means, label_sizes, look_up
from saf_cli.compiled.threads import using_threads
from saf_cli.flow.planar import stepper
from saf_cli.flow.planar.averaging import Averaging, average
from saf_cli.flow.planar.stepper import NEGLIGIBLE, UNCAPPED, PlanarStepper, Update, replay_updates
from saf_cli.neighborhoods import lattice as lattices
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture
from tests import twins
from tests.pictures import SAMPLES, sample

shapes = pytest.mark.parametrize("shape", [(9, 45), (2, 70), (5, 6, 11)])


def planes(shape, dilation=1):
    rng = np.random.default_rng(len(shape))
    picture = Picture(rng.random((*shape, 2), np.float32), rng.random(shape) > 0.2)
    lattice, features = Lattice([picture], 7, dilation), picture.gather(picture.values)
    return lattice, picture.valid, features, lattice.planes(features, np.zeros(2, np.float32))


def rows(lattice, array):
    return np.column_stack([lattice.gather(plane) for plane in array])


def stencil_matrix(mask, dilation):
    """Weights for each pair of valid pixels, which sum to 1 in the interior."""
    places = np.argwhere(mask)
    apart = np.abs(places[:, None] - places)
    strengths = np.array([0.5, 1, 0.2 * (mask.ndim == 2), 0])
    matrix = strengths[np.count_nonzero(apart, axis=-1)] * np.isin(apart, (0, dilation)).all(axis=-1)
    return matrix / (5.3 if mask.ndim == 2 else 6.5)


@pytest.mark.parametrize(("shape", "dilation"), [((9, 45), 1), ((9, 45), 4), ((2, 70), 1), ((5, 6, 11), 2)])
@pytest.mark.parametrize("bandwidth", [0.2, np.inf])
def test_averaging_matches_its_twin(shape, dilation, bandwidth):
    lattice, mask, features, x = planes(shape, dilation)
    omega = stencil_matrix(mask, dilation) * np.exp(-twins.squared_distances(features, features) / bandwidth)
    averaged = average(lattice, x, [Averaging(dilation, bandwidth)])[0]
    np.testing.assert_allclose(rows(lattice, averaged[1:]), omega @ features / omega.sum(axis=1)[:, None], atol=1e-5)
    assert (averaged[0] == lattice.valid).all() and not averaged[:, ~lattice.valid].any()


@shapes
@pytest.mark.parametrize(("c", "h", "cap"), [(2, 1, UNCAPPED), (5, 0.3, UNCAPPED), (5, 1, 0.8), (70, 1, UNCAPPED)])
def test_updates_match_their_twin(shape, c, h, cap):
    lattice, mask, features, x = planes(shape)
    start, a = np.random.default_rng(c).normal(size=(2, 3, c)) * 2
    flow = PlanarStepper(lattice, x, c, lambda _: Update(a, 4.0, cap), summed=3)
    flow.start(x, start)
    extended = np.column_stack([np.ones(len(features)), features])
    w, evidence = twins.softmax(extended @ start), extended @ a
    np.testing.assert_allclose(rows(lattice, flow.w), w, atol=5 * NEGLIGIBLE)
    evidence = np.maximum(evidence - evidence.max(axis=1, keepdims=True), -cap)
    for _ in range(3):
        w = rows(lattice, flow.w).astype(float)
        expected = twins.softmax((1 - h) * np.log(w.clip(min=1e-10)) + h * (evidence + 4 * stencil_matrix(mask, 1) @ w))
        flow.advance(h)
        np.testing.assert_allclose(rows(lattice, flow.w), expected, atol=1e-5 if h < 1 else 5 * NEGLIGIBLE)
    w = rows(lattice, flow.w)
    np.testing.assert_allclose(flow.sums, extended.T @ w, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(flow.products, w.T @ w, rtol=1e-4, atol=1e-4)
    flow.finish(h)
    np.testing.assert_array_equal(lattice.gather(flow.labels()), w.argmax(axis=1))
    assert not flow.w[:, ~lattice.valid].any()


@pytest.mark.parametrize("shape", [(90, 150), (40, 12, 30)])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_sweep_gives_the_bytes_of_whole_passes(monkeypatch, shape, threads):
    monkeypatch.setattr(lattices, "_BAND_CHUNKS", 7)
    lattice, _, _, x = planes(shape, 4)
    stepwise, steps = average(lattice, x, [1, 4, 2, 1])
    start, *gains = np.random.default_rng(0).normal(size=(6, 3, 5)) * 3
    updates = [Update(a, 4.0, UNCAPPED) for a in gains]
    remaining = iter(updates)
    flow = PlanarStepper(lattice, x, 5, lambda _: next(remaining))
    flow.start(stepwise, start)
    stop = flow.run(1, len(updates))
    with using_threads(threads):
        assert lattice.span(len(updates) + 3) < lattice.size / 2  # so the planes share their memory
        averaged = average(lattice, x, steps)[0]
        labels, replayed_stop = replay_updates(lattice, x, (averaged, start), updates, 1)
    np.testing.assert_array_equal(averaged, stepwise)
    np.testing.assert_array_equal(labels, flow.labels())
    assert replayed_stop == stop


def test_skipping_leaves_the_labels_alone(monkeypatch):
    model = fit(sample("coffee"))
    skipping = model.predict(sample("coffee")).labels
    monkeypatch.setattr(stepper, "NEGLIGIBLE", 0.0)
    assert (model.predict(sample("coffee")).labels == skipping).mean() > 0.995


def test_only_a_noisy_image_takes_all_updates_of_a_palette():
    bands, noise = np.arange(96)[:, None] // 8, np.random.default_rng(0).normal(size=(96, 96))
    assert [segment(bands + sigma * noise, c=12).steps for sigma in (0.1, 1.5)] == [3 + 8, 3 + 20]


def test_weighted_k_means_matches_its_twin():
    rng = np.random.default_rng(0)
    points, weights = rng.random((100, 3), np.float32), rng.integers(1, 9, 100)
    x, distances = as_planes(points), twins.squared_distances(points, points[:20])
    x[0, :100], nearest = weights, distances.argmin(axis=1)
    labels, weighted = nearest_centres(x, points[:20])
    np.testing.assert_array_equal(labels[:100], nearest)
    np.testing.assert_allclose(weighted[:100], weights * distances.min(axis=1), atol=1e-6)
    centres, sizes, error = weighted_lloyd(x, points[:20], 1)
    means = [np.average(points[nearest == label], 0, weights[nearest == label]) for label in range(20)]
    np.testing.assert_allclose(centres, means, atol=1e-6)
    assert sizes.sum() == weights.sum() and error == pytest.approx(weighted.sum() / weights.sum())


def test_tables_match_their_twins():
    rng = np.random.default_rng(0)
    labels, values = rng.integers(4, size=60).astype(np.uint16), rng.integers(200, size=(60, 2)).astype(np.uint8)
    table = rng.random(256, np.float32)
    np.testing.assert_array_equal(look_up(table, values[::2]), table[values[::2]], strict=True)
    np.testing.assert_array_equal(label_sizes(values[::2], 201), np.bincount(values[::2].ravel(), minlength=201))
    means = label_means([values[:25], values[25:] * np.int64(3)], labels, 5, [1.0, 3.0])
    np.testing.assert_allclose(means, [*(values[labels == label].mean(axis=0) for label in range(4)), (0, 0)])


@pytest.mark.skipif(os.uname().machine != "x86_64" if hasattr(os, "uname") else True, reason="names an x86 processor")
def test_a_processor_without_avx_512_gives_the_same_labels(tmp_path):
    code = "import sys, numpy, saf_cli, PIL.Image as I; numpy.save(sys.argv[2], saf_cli.segment(numpy.asarray(I.open(sys.argv[1])), c=6).labels)"  # noqa: E501
    older = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", code, SAMPLES / "cells.png", tmp_path / "a.npy"], env=os.environ | older, check=True
    )
    assert (np.load(Path(tmp_path, "a.npy")) == segment(sample("cells"), c=6).labels).mean() > 0.999
