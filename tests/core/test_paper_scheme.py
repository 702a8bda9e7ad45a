import logging
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli.affinity import gaussian
from saf_cli.affinity.gaussian import gaussian_affinity
from saf_cli.flow import driver
from saf_cli.models.pixels.segmenters import paper as flow
from saf_cli.options import Options
from tests import twins
from tests.pictures import agreement, sample
from tests.processes import python

ORACLE = {"preset": "paper", "c": 6, "neigh": 5}
every_s = pytest.mark.parametrize("s", [0, 0.5, 1])


@pytest.fixture(scope="module")
def oracle(data):
    return np.asarray(Image.open(data / "oracle" / "coffee.png")), np.load(data / "oracle" / "coffee.npz")


@every_s
@pytest.mark.parametrize("steps", [1, 10])
def test_the_first_states_match_the_oracle(oracle, monkeypatch, s, steps):
    states, round_off = [], flow.arg_max
    monkeypatch.setattr(flow, "arg_max", lambda w: states.append(w) or round_off(w))
    result = saf_cli.segment(oracle[0], s=s, kernel="exact", max_steps=steps, **ORACLE)
    assert (result.steps, result.stop) == (steps, "max_steps")
    np.testing.assert_allclose(states[0][:, :6], oracle[1][f"s{s}_W{steps}"], atol=1e-4)


@every_s
@pytest.mark.parametrize("kernel", ["nystrom", "exact"])
def test_the_labels_match_the_oracle(oracle, s, kernel):
    result = saf_cli.segment(oracle[0], s=s, kernel=kernel, **ORACLE)
    assert agreement(result.labels, oracle[1][f"s{s}_labels"]) >= 0.99
    assert result.stop == "converged" and result.steps == pytest.approx(oracle[1][f"s{s}_steps"], rel=0.05)
    assert result.trace.confusion_trace[-1] == pytest.approx(result.clusters, rel=0.02)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_exact_kernel_is_factored_to_the_precision_of_float32(monkeypatch, channels):
    monkeypatch.setattr(gaussian, "_EXACT_SAMPLE", 400)  # which leaves out rare colours at first
    points = (sample("astronaut")[::9, ::9, :channels] / np.float32(255)).reshape(-1, channels)
    affinity, _ = gaussian_affinity(points, 0.1**0.5, Options.resolve(preset="paper", kernel="exact"))
    z = affinity.factor[affinity.groups].astype(float)
    assert z.shape[1] < 500
    assert np.abs(z @ z.T - np.exp(-twins.squared_distances(points.astype(float), points) / 0.1)).max() < 2e-7


@every_s
def test_a_kernel_of_high_rank_is_stored_and_ends_where_the_factored_one_does(monkeypatch, caplog, tmp_path, s):
    image = sample("coffee")[::12, ::12]
    factored = saf_cli.segment(image, s=s, kernel="exact", **ORACLE)
    monkeypatch.setattr(gaussian, "HIGHEST_RANK", 20)
    with caplog.at_level(logging.INFO, "saf_cli"):
        dense = saf_cli.segment(image, s=s, kernel="exact", **ORACLE)
    assert agreement(dense.labels, factored.labels) >= 0.999 and dense.clusters > 1 and "quadratic" in caplog.text
    assert dense.steps == pytest.approx(factored.steps, rel=0.02)
    with pytest.raises(saf_cli.SafError, match="no low rank"):
        saf_cli.fit([image], kernel="exact", max_steps=2).save(tmp_path / "model.npz")


def test_a_kernel_of_high_rank_that_cannot_be_stored_is_refused(monkeypatch):
    monkeypatch.setattr(gaussian, "HIGHEST_RANK", 20)
    with pytest.raises(saf_cli.SafError, match=r"no low rank.*GB.*nystrom"):
        saf_cli.segment(np.tile(sample("coffee"), (2, 2, 1)), kernel="exact", **ORACLE)


@pytest.mark.parametrize(
    "options", [{"s": 1}, {"s": 0.5, "weights": "nonlocal", "neigh": 3}, {"palette": np.eye(3) * 150 + 40}]
)
def test_extrapolated_steps_keep_the_labels_and_a_saved_model_repeats_them(monkeypatch, tmp_path, options):
    image, options = sample("coffee")[:170, :180], {"preset": "paper", "c": 3, "max_steps": 500} | options
    quick = saf_cli.segment(image, **options)
    saf_cli.fit([image], threads=1, **options).save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["exact"].mean() < 0.5
    np.testing.assert_array_equal(saf_cli.load(tmp_path / "model.npz").predict(image).labels, quick.labels)
    monkeypatch.setattr(driver, "_LEAST_ROWS", image.size)
    plain = saf_cli.segment(image, **options)
    assert agreement(quick.labels, plain.labels) >= 0.998 and quick.steps == pytest.approx(plain.steps, rel=0.02)


def test_keops_reaches_the_labels_of_the_exact_kernel_on_one_thread(tmp_path):
    np.save(tmp_path / "image.npy", image := sample("coffee")[::12, ::12])
    code = f"""
        import numpy, psutil, saf_cli
        found = saf_cli.segment(numpy.load("image.npy"), kernel="keops", step="auto", threads=1, **{ORACLE})
        numpy.save("labels.npy", found.labels)
        print(psutil.Process().num_threads())  # OpenMP keeps any that it has started
    """
    # Optimising KeOps's module would take far longer than the run.
    (compiler := tmp_path / "compiler").write_text(
        f'#!/bin/sh\nexec {os.environ.get("CXX", "g++")} "$@" -O0 -fno-lto\n'
    )
    compiler.chmod(0o700)
    settings = {"CXX": str(compiler), "KEOPS_CACHE_FOLDER": str(tmp_path), "OMP_NUM_THREADS": "2"}
    assert python(code, tmp_path, OPENBLAS_NUM_THREADS="1", **settings) == "1"
    exact = saf_cli.segment(image, kernel="exact", step="auto", **ORACLE)
    assert agreement(np.load(tmp_path / "labels.npy"), exact.labels) >= 0.999 and exact.clusters > 3


@pytest.mark.parametrize("failing_from", [None, 0, 20])
def test_keops_takes_a_gpu_in_the_flows_precision_and_survives_its_failure(monkeypatch, caplog, failing_from):
    calls = []

    def reduce(x, y, w, backend):
        if backend == "GPU" and len(calls) == failing_from:
            raise RuntimeError("out of memory")
        calls.append((backend, w.dtype.name))
        return (np.exp(-twins.squared_distances(x, y)) @ w).astype(w.dtype)

    monkeypatch.setitem(sys.modules, "pykeops.config", SimpleNamespace(gpu_available=True))
    monkeypatch.setitem(sys.modules, "pykeops.numpy", SimpleNamespace(Genred=lambda *_, axis: reduce))
    image = sample("coffee")[::12, ::12] // 8 * 8  # many pixels share a colour
    with caplog.at_level(logging.INFO, "saf_cli"):
        found = saf_cli.segment(image, kernel="keops", step="auto", **ORACLE)
    assert agreement(found.labels, saf_cli.segment(image, kernel="exact", step="auto", **ORACLE).labels) >= 0.999
    assert f"on the {'CPU' if failing_from == 0 else 'GPU'}." in caplog.text
    assert caplog.text.count("the GPU failed (out of memory)") == (failing_from is not None)
    assert calls[-1] == (("GPU", "float32") if failing_from is None else ("CPU", "float64"))
    assert failing_from == 0 or ("GPU", "float64") in calls


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(saf_cli.SafError, match=r"C\+\+ compiler.*no-such-compiler.*kernel='nystrom'"):
        saf_cli.segment(np.eye(4), kernel="keops")


@every_s
def test_the_states_follow_the_papers_formulas(monkeypatch, s):
    """This reference needs no public data."""
    image, states, round_off = sample("coffee")[20::30, 20::45], [], flow.arg_max
    monkeypatch.setattr(flow, "arg_max", lambda w: states.append(w) or round_off(w))
    saf_cli.segment(image, preset="paper", c=3, neigh=3, s=s, kernel="exact", max_steps=12)
    first, *_, last = twins.paper_states(image, 3, 3, s, 12)
    moved = np.abs(last - first).max()
    assert moved > 1e-3 and np.abs(states[0][:, :3] - last).max() < 0.01 * moved


def test_the_whole_flow_matches_its_twin():
    image = sample("cat")[::7, ::7]
    labels, steps = twins.paper_flow(image, 5, 3)
    result = saf_cli.segment(image, preset="paper", c=5, neigh=3)
    assert agreement(result.labels, labels) >= 0.995 and result.steps == pytest.approx(steps, rel=0.05)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_the_sketch_is_the_published_one(power):
    points = np.random.default_rng(0).random((150, 3)).astype(np.float32)
    k = np.exp(-twins.squared_distances(points.astype(float), points) / 0.1)
    picked = np.random.default_rng(0).choice(150, 12, replace=False)
    columns = np.linalg.matrix_power(k, power)[:, picked]
    core = np.linalg.matrix_power(k, 2 * power - 1)[np.ix_(picked, picked)]
    options = Options.resolve(preset="paper", landmarks=12, sketch_power=power)
    z = gaussian_affinity(points, 0.1**0.5, options)[0].factor
    np.testing.assert_allclose(z @ z.T, columns @ np.linalg.solve(core, columns.T), atol=1e-4)


@pytest.mark.parametrize(("options", "count"), [({"kernel": "exact"}, 0), ({"sketch_power": 2}, 1), ({}, 0)])
def test_a_quadratic_cost_is_announced(caplog, options, count):
    with caplog.at_level(logging.INFO, "saf_cli"):
        saf_cli.segment(sample("cat")[:9, :9], **options)
    assert sum("quadratic" in message and "about" in message for message in caplog.messages) == count


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_automatic_steps_keep_the_labels_of_short_ones(preset):
    image = sample("coffee")[::2, ::2]
    quick, slow = (saf_cli.segment(image, preset=preset, step=step) for step in ("auto", 0.1))
    assert agreement(quick.labels, slow.labels) >= 0.95 and quick.steps < slow.steps / 4
