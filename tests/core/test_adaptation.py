"""Shared classes follow each image's exposure, and leave alone what is being measured."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import saf_cli
from benchmarks import controls
from benchmarks.drawing import draw_strokes
from saf_cli.features.maps import FeatureMap, at_learned_size
from saf_cli.io.images.axes import cut
from saf_cli.models.pixels.adaptation.probe import take_probe
from saf_cli.models.pixels.adaptation.reference import align
from saf_cli.models.pixels.adaptation.search import Follow
from saf_cli.picture import Adaptation, Picture
from tests.pictures import COLOURS, QUADRANTS, blobs, noisy, sample
from tests.scribbles.drawing import section

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXPOSURES = [(0.0, 0.6, 15), (0.02, 1.5, -10), (0.2, 1.0, 0), (0.6, 0.8, 20)]  # pores, gain and offset


def share_error(result, truth):
    return np.abs(result.sizes - np.bincount(truth.ravel(), minlength=result.clusters)).max() / truth.size


@pytest.mark.parametrize("phases", [2, 3])
@pytest.mark.parametrize("guided", [False, True])
def test_sections_keep_their_shares_at_any_exposure(phases, guided):
    sections = [section(seed, *one, phases) for seed, one in enumerate(EXPOSURES)]
    given = {"scribbles": [None, None, draw_strokes(sections[2][1]), None]} if guided else {"c": phases}
    model = saf_cli.fit([image for image, _ in sections], **given)
    assert max(share_error(model.predict(image), truth) for image, truth in sections) < 0.005
    with pytest.warns(UserWarning, match="another exposure, and adapt is off"):
        image, truth = section(9, 0.3, 0.5, 0, phases)
        assert share_error(model.predict(image, adapt="off"), truth) > 0.05


def test_one_noisy_section_does_not_cost_the_others_their_pores():
    images = [tifffile.imread(path) for path in sorted(Path(__file__).parents[2].glob("sample_images/sections/*.tif"))]
    model = saf_cli.fit(images, c=3)
    shares = [model.predict(images[index]).sizes[0] / images[index].size for index in (0, 1, 3)]
    assert shares == pytest.approx([0.05, 0.1, 0.2], abs=0.006)


def test_the_gain_and_the_offset_are_reported_in_the_images_units():
    model = saf_cli.fit(section(0, 0.2, 1, 0, 3)[0], c=3)
    found = model.predict(section(1, 0.4, 0.7, 20, 3)[0].astype(np.uint16) * 257).adaptation
    assert found["changed"] and found["gain"] == [[pytest.approx(0.7, rel=0.02)]]
    assert found["offset"] == [[pytest.approx(20 * 257, rel=0.1)]]


def test_each_channel_gets_its_own_gain():
    image = noisy(COLOURS[QUADRANTS] * 0.6 + 40, 4)
    tinted = noisy((COLOURS[QUADRANTS] * 0.6 + 40) * (1.3, 0.9, 0.5), 4, seed=1)
    model = saf_cli.fit(image, c=4)
    result = model.predict(tinted)
    assert (result.labels == model.predict(image).labels).all()
    assert result.adaptation["gain"] == [pytest.approx([1.3, 0.9, 0.5], rel=0.05)]


@pytest.mark.parametrize("gain", [0.5, 1, 2])
@pytest.mark.parametrize("guided", [False, True])
def test_a_blank_control_has_no_cells(gain, guided):
    truth, random = blobs(0.15), np.random.default_rng(1)
    ground = 30 + 60 * gaussian_filter(random.normal(size=truth.shape), 8)
    model = saf_cli.fit(noisy(ground + 80 * truth, 5), **({"scribbles": draw_strokes(truth)} if guided else {"c": 2}))
    assert model.predict(noisy(gain * ground[::-1], 5 * gain, seed=2)).sizes[1] == 0


@pytest.mark.parametrize("signal", [0, 0.2])
def test_objects_as_fine_as_noise_do_not_make_a_control_positive(signal):
    stained, control = gaussian_filter(np.random.default_rng(0).normal(size=(2, 160, 160)), (0, 0.6, 0.6)) > 0.1
    model = saf_cli.fit(noisy(90 + 60 * stained, 3), c=2)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert model.predict(noisy(90 + 60 * signal * control, 3, seed=1)).sizes[1] == 0
    dimmer = model.predict(noisy(0.6 * (90 + 60 * control), 2, seed=2))
    assert share_error(dimmer, control.astype(int)) < 0.01


@pytest.mark.parametrize("seed", [51, 113])
def test_shares_that_differ_a_little_are_not_evened_out(seed):
    (_, first), _, (_, exposed), *_ = controls.folder(seed)
    found = saf_cli.fit(first.image, c=first.c, channels_last=True).predict(exposed.image, channels_last=True)
    assert np.abs(np.sort(found.sizes) - np.sort(np.bincount(exposed.truth.ravel()))).max() < 0.006 * exposed.truth.size


def test_generated_controls_stay_negative_and_gains_are_followed():
    results = controls.tally(range(15), ["auto"])
    for kind in (controls.CONTROLS, controls.GAINS):
        assert len(results[kind]["auto"]) > 8 and results[kind]["auto"].count(False) <= 1


def test_the_order_of_the_images_does_not_change_their_exposures():
    sections = [section(seed, *one, 3)[0] for seed, one in enumerate(EXPOSURES)]
    probes = [take_probe(Picture(one[..., None]).crop, one.shape, cut(one.shape, one.shape)).stats for one in sections]
    forwards, backwards = (align(probes[::step], 3, Follow.SHOWN) for step in (1, -1))
    np.testing.assert_array_equal(forwards, backwards[::-1])


def test_an_image_that_was_learned_from_and_its_crops_are_left_as_they_are():
    image = sample("coffee")
    model = saf_cli.fit(image, c=4)
    for box in (np.s_[:], np.s_[:90, :120], np.s_[80:140, 100:200], np.s_[100:, 150:]):
        with warnings.catch_warnings(action="ignore"):
            assert not model.predict(image[box]).adaptation["changed"]


def test_images_of_one_exposure_but_other_classes_are_not_aligned():
    images = [noisy(np.take(levels, blobs(0.5, seed=1)), 5) for levels in ((50, 120), (120, 190))]
    model = saf_cli.fit(images, c=3)
    assert [(model.predict(image).sizes > 0).tolist() for image in images] == [[1, 1, 0], [0, 1, 1]]


def test_drawn_images_of_different_exposures_teach_the_same_classes():
    sections = [section(seed, 0.3, *exposure, 3) for seed, exposure in enumerate([(0.6, 0), (1.5, 10), (1, -20)])]
    model = saf_cli.fit([one[0] for one in sections[:2]], scribbles=[draw_strokes(one[1]) for one in sections[:2]])
    assert max(share_error(model.predict(image), truth) for image, truth in sections) < 0.005


def test_hounsfield_units_stay_fixed_unless_asked():
    truth = np.digitize(gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 5), (-0.02, 0.03))
    scan = (np.take([-1000, 40, 700], truth) + np.random.default_rng(1).normal(0, 20, truth.shape)).astype(np.int16)
    model = saf_cli.fit(scan, c=3)
    assert model.predict(scan).adaptation is None and model.predict(scan // 2, adapt="on").adaptation["changed"]


@pytest.mark.parametrize("given", [{"c": 9}, {"palette": COLOURS}, {"c": 4, "preset": "paper", "step": "auto"}])
def test_palettes_and_the_papers_method_stay_fixed(given):
    image = noisy(COLOURS[QUADRANTS], 8)
    model = saf_cli.fit(image, **given)
    assert model.predict(image).adaptation is None
    with pytest.raises(saf_cli.SafError, match="cannot follow other images; leave out adapt='on'"):
        model.predict(image, adapt="on")


def test_many_labels_follow_on_request():
    image = sample("cat")
    model = saf_cli.fit(image, c=12, adapt="on")
    assert np.mean(model.predict(image // 2).labels == model.predict(image).labels) > 0.9


def test_another_kind_of_image_is_doubted():
    image, truth = section(0, 0.3, 1, 0, 3)
    model = saf_cli.fit(image, scribbles=draw_strokes(truth))
    with pytest.warns(UserWarning):
        assert model.predict(sample("camera")).doubt


def test_a_phase_that_was_not_drawn_is_doubted():
    image, truth = section(0, 0.2, 1, 0, 2)
    model = saf_cli.fit(image, scribbles=draw_strokes(truth))
    with pytest.warns(UserWarning, match="fits it much worse"):
        model.predict(
            np.vstack([image, np.random.default_rng(0).integers(240, 255, (10, image.shape[1]), image.dtype)])
        )


def test_noise_alone_has_no_two_classes():
    with pytest.warns(UserWarning, match="one class"):
        assert saf_cli.segment(noisy(np.full((128, 128), 100), 10), c=2).doubt
    assert saf_cli.segment(noisy(100 + 15 * blobs(0.3), 10), c=2).doubt is None


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 3), (2, 5, 5)])
@pytest.mark.parametrize("spread", [0, 30])
def test_tiny_and_flat_images_can_share_a_model(shape, spread):
    images = [noisy(np.full(shape, level), spread, seed=level) for level in (0, 90)]
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="raise", under="ignore"):
        model = saf_cli.fit(images, c=2, channels_last=False)
        assert all(model.predict(image, channels_last=False).labels.min() >= 1 for image in images)


@pytest.mark.parametrize("masked", [False, True])
def test_a_probe_does_not_depend_on_the_blocks(masked):
    picture = Picture(sample("coffee"), blobs(0.1, shape=sample("coffee").shape[:2]) > 0 if masked else None)
    whole, parts = (
        take_probe(picture.crop, picture.shape, cut(picture.shape, size)) for size in ((999, 999), (37, 50))
    )
    assert len(whole.places) > 2000 and (whole.places == parts.places).all() and (whole.stats == parts.stats).all()


@pytest.mark.parametrize("zoom", [0.5, 1.5, 2, 3.3])
def test_resampling_keeps_a_ramp_in_its_place_also_in_a_tile(zoom):
    ramp = np.mgrid[17:57, 23:83].transpose(1, 2, 0).astype(np.float32)
    resampled, place = at_learned_size(Picture(ramp, adaptation=Adaptation(None, np.zeros(2), zoom, (17, 23))))
    back = place(FeatureMap("ramp", np.moveaxis(resampled.values, -1, 0))).at_pixels(ramp.shape[:2])
    np.testing.assert_allclose(back[6:-6, 6:-6], ramp[6:-6, 6:-6], atol=0.1)
