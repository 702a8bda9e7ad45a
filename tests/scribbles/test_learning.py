"""What strokes teach, through the Python API."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

import saf_cli
from benchmarks.drawing import draw_strokes
from saf_cli.models.pixels.extractors.cues import Cues
from saf_cli.scribbles.classes import number_strokes
from saf_cli.scribbles.nearness import sweep
from tests.commands.running import sample
from tests.pictures import blobs, noisy, overlap
from tests.scribbles.drawing import stripes, strokes_on

pytestmark = pytest.mark.filterwarnings("ignore:the strokes do not tell")


def test_ids_are_kept_and_a_class_may_have_two_looks():
    image, bands = stripes()
    truth = (bands % 3 == 1).astype(int)  # the middle grey against both the dark and the bright
    strokes = strokes_on(bands % 3, ids=[300, 7, 300], length=8)
    result = saf_cli.segment(image, scribbles=strokes, names=["middle", "outer"])
    assert np.mean(result.labels == np.where(truth, 7, 300)) > 0.99
    assert (result.ids, result.names) == ([7, 300], ["middle", "outer"])
    assert result.sizes.tolist() == [np.sum(result.labels == id_) for id_ in (7, 300)]


def test_a_stroke_keeps_its_class_against_all_evidence():
    image, bands = stripes()
    strokes = strokes_on(bands % 3, length=8)
    strokes[50, 10] = 3
    labels = saf_cli.segment(image, scribbles=strokes, neigh=21).labels
    assert (labels == strokes)[strokes > 0].all() and np.mean(labels == bands % 3 + 1) > 0.99


def test_texture_is_trusted_where_values_say_nothing():
    noise = np.random.default_rng(0).normal(0, 1, (128, 160))
    truth = np.broadcast_to(np.arange(160) // 80, noise.shape)
    grained = [ndimage.gaussian_filter(noise, sigma) for sigma in ((0, 2), (2, 0))]
    result = saf_cli.segment(np.choose(truth, grained), scribbles=strokes_on(truth, count=4, margin=8))
    assert result.trust["value"] < 0.3 * sum(result.trust.values())
    assert np.mean(result.labels == truth + 1) > 0.95
    other = result.model.predict(np.choose(truth[:, ::-1], grained)[::-1])
    assert np.mean(other.labels == truth[:, ::-1] + 1) > 0.95


def test_uneven_light_is_taken_out_unless_it_makes_the_classes():
    rng, across = np.random.default_rng(0), np.broadcast_to(np.linspace(0, 1, 200), (160, 200))
    blobs = ndimage.gaussian_filter(rng.normal(size=across.shape), 8) > 0
    shaded = (1000 + 500 * blobs) * (0.3 + across) + rng.normal(0, 40, across.shape)
    strokes = strokes_on(blobs.astype(int), count=5, length=8, margin=1)
    result, unflattened = (saf_cli.segment(shaded, scribbles=strokes, flatten=way) for way in ("auto", "off"))
    assert np.mean(result.labels == blobs + 1) > 0.98 > np.mean(unflattened.labels == blobs + 1)
    assert np.mean(result.model.predict(shaded[:, ::-1]).labels == blobs[:, ::-1] + 1) > 0.98

    ramp, halves = 50 + 150 * across + rng.normal(0, 5, across.shape), (across > 0.5).astype(int)
    model = saf_cli.fit(ramp, scribbles=strokes_on(halves, count=8))
    assert np.mean(model.predict(ramp[:, ::-1]).labels == halves[:, ::-1] + 1) > 0.9


def test_nearness_parts_what_looks_alike_and_stays_out_of_the_model():
    image, bands = stripes(levels=(200, 200, 60, 60, 200, 200), noise=5)
    truth = bands // 2
    result = saf_cli.segment(image, scribbles=strokes_on(truth))
    assert result.trust["nearness"] > 1 and np.mean(result.labels == truth + 1) > 0.99
    assert np.mean(result.model.predict(image).labels == truth + 1) < 0.95


def test_one_stroke_each_does_not_bring_in_nearness():
    image, bands = stripes(levels=(60, 160))
    result = saf_cli.segment(image, scribbles=strokes_on(bands % 2, count=1, length=8))
    assert np.mean(result.labels == bands % 2 + 1) > 0.99


def test_a_slice_labels_its_volume_under_a_mask():
    volume, bands = stripes((9, 24, 120))
    strokes, mask = np.zeros(volume.shape, int), np.ones(volume.shape, bool)
    strokes[4], mask[:, :2] = strokes_on(bands[0] % 3, length=8), False
    result = saf_cli.segment(volume, scribbles=strokes, mask=mask, channels_last=False, spacing=(2, 1, 1))
    assert np.mean(result.labels == (bands % 3 + 1) * mask) > 0.99 and not result.confidence[~mask].any()


def test_classes_drawn_on_different_images_make_one_model(tmp_path):
    (first, bands), second, third = stripes(), stripes(seed=1)[0], stripes(seed=2)[0]
    strokes = strokes_on(bands % 3, length=8)
    model = saf_cli.fit(
        [first, second, third], scribbles=[strokes * (strokes < 3), None, strokes * (strokes == 3)], names="a,b,c"
    )
    model.save(tmp_path / "model.npz")
    loaded = saf_cli.load(tmp_path / "model.npz")
    labels = loaded.predict(second).labels
    assert loaded.names == ["a", "b", "c"] and (labels == model.predict(second).labels).all()
    assert np.mean(labels == bands % 3 + 1) > 0.99


def test_threads_do_not_change_the_result():
    image = sample("cat")
    strokes = np.zeros(image.shape[:2], int)
    strokes[20:23, 10:60], strokes[100:103, 90:120] = 1, 2
    one, two = (saf_cli.segment(image, scribbles=strokes, threads=threads).labels for threads in (1, 2))
    assert (one == two).all()


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (3, 3), (1, 40)])
@pytest.mark.parametrize("flat", [False, True])
def test_two_dots_on_a_tiny_image(shape, flat):
    image, strokes = np.arange(np.prod(shape), dtype=float).reshape(shape) * (not flat), np.zeros(shape, int)
    strokes.flat[[0, -1]] = 1, 2
    result = saf_cli.segment(image, scribbles=strokes)
    assert result.labels.flat[[0, -1]].tolist() == [1, 2] and np.isfinite(result.confidence).all()


@pytest.mark.parametrize("options", [{"c": 2}, {"palette": [60, 200]}, {"scribbles": True}])
def test_confidence_is_low_where_the_image_is_ambiguous(options):
    image, bands = stripes((48, 120), levels=(60, 200), noise=4)
    image[:14, 44:56] = 130
    if "scribbles" in options:
        options = {"scribbles": np.pad(strokes_on(bands[20:] % 2, length=8), ((20, 0), (0, 0)))}
    confidence = saf_cli.segment(image, **options).confidence
    assert 0 <= confidence.min() <= confidence.max() <= 1
    assert 1 - confidence[3:10, 47:53].mean() > 8 * (1 - confidence[30:, 47:53].mean())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda strokes: strokes[1:], {}, "spatial shape"),
        (lambda strokes: strokes * 0, {}, "no strokes"),
        (lambda strokes: strokes == 1, {}, "one class"),
        (lambda strokes: strokes - 1.0, {}, "whole numbers"),
        (lambda strokes: strokes, {"c": 4}, "contradicts"),
        (lambda strokes: strokes, {"names": ["a"]}, "1 name"),
        (lambda strokes: strokes, {"preset": "paper"}, "leave out preset='paper'"),
        (lambda strokes: strokes, {"palette": [0, 9]}, "leave one of them out"),
    ],
)
def test_refusals(change, options, message):
    image, bands = stripes()
    with pytest.raises(saf_cli.SafError, match=message):
        saf_cli.segment(image, scribbles=change(strokes_on(bands % 3, length=8)), **options)


def test_sweeps_find_the_shortest_paths():
    rng, size, offsets = np.random.default_rng(0), 400, np.array([-21, -20, -19, -1])
    places, costs = np.arange(21, size - 21), rng.uniform(0.5, 2, (4, size)).astype(np.float32)
    distances = np.full((size, 2), 1e6, np.float32)
    distances[[50, 300], [0, 1]] = 0
    sweep(distances, offsets, costs, places, 6)
    graph = sparse.diags_array([cost[-offset:] for cost, offset in zip(costs, offsets, strict=True)], offsets=offsets)
    expected = dijkstra(graph.tocsr()[places][:, places], directed=False, indices=[50 - 21, 300 - 21])
    np.testing.assert_allclose(distances[places].T, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(40, 50), (9, 10, 11)])
def test_strokes_are_the_connected_parts(shape):
    marked = np.random.default_rng(0).random(shape) < 3.0 ** (1 - len(shape))
    expected = ndimage.label(marked, np.ones((3,) * len(shape)))[0][marked] - 1
    assert (number_strokes(np.argwhere(marked), np.zeros(len(expected), int)) == expected).all()


def test_a_second_run_keeps_the_cues_and_gives_the_labels_of_a_first(monkeypatch):
    truth = blobs(0.5, 8, (80, 96))
    image, strokes = (
        noisy(np.array([100, 130])[truth], 20),
        np.where(np.indices(truth.shape)[0] % 30 == 5, truth + 1, 0),
    )
    more, made, statistics = np.where(np.indices(truth.shape)[1] == 40, truth + 1, strokes), [], Cues._statistics

    def counted(cues, lattice, *others):
        if lattice.pictures[0].strokes:  # the student's copies have none
            made.append(1)
        return statistics(cues, lattice, *others)

    monkeypatch.setattr(Cues, "_statistics", counted)
    assert saf_cli.segment(image, scribbles=strokes).confidence.any() and len(made) == 1
    second = saf_cli.segment(image, scribbles=more)
    assert second.confidence.any() and len(made) == 1
    image[:40] = image[:40, ::-1]  # in place
    assert not np.array_equal(saf_cli.segment(image, scribbles=more).labels, second.labels) and len(made) == 2
    image[:40] = image[:40, ::-1]
    again = saf_cli.segment(image, scribbles=more)
    assert np.array_equal(again.labels, second.labels) and np.array_equal(again.confidence, second.confidence)


def test_a_model_that_trusts_no_texture_labels_without_it(monkeypatch, tmp_path):
    image, bands = stripes()
    saf_cli.fit(image, scribbles=strokes_on(bands % 3, length=8)).save(tmp_path / "model.npz")
    monkeypatch.delattr(Cues, "_statistics")
    labels = saf_cli.load(tmp_path / "model.npz").predict(stripes(seed=1)[0]).labels
    assert np.mean(labels == bands % 3 + 1) > 0.99


def test_a_model_bears_blur_noise_and_uneven_contrast():
    truth, other = blobs(0.2, 4), blobs(0.2, 4, seed=3)
    model = saf_cli.fit(noisy(40 + 120 * truth, 4), scribbles=draw_strokes(truth))
    contrast = np.linspace(70, 170, other.shape[1]) * ndimage.gaussian_filter(1.0 * other, 1)
    assert overlap(model.predict(noisy(40 + contrast, 10)).labels == 2, other) > 0.87


def test_the_confidence_is_a_probability_whose_mean_is_the_expected_accuracy():
    truth, other = blobs(0.5, 2), blobs(0.5, 2, seed=3)
    model = saf_cli.fit(noisy(100 + 30 * truth, 25), scribbles=draw_strokes(truth))
    result = model.predict(noisy(100 + 30 * other, 25, seed=1))
    right, sure = result.labels == other + 1, result.confidence
    assert abs(result.expected_accuracy - sure.mean()) < 0.01 and abs(sure.mean() - right.mean()) < 0.1
    assert right[sure < 0.7].mean() < 0.75 < 0.9 < right[sure > 0.9].mean()
