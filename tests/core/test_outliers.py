"""Dust takes no class, but a rare class does."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, gaussian_filter, label
from skimage import data

from benchmarks.scenes import draw_scene
from benchmarks.spoiling import dust
from saf_cli import fit, load, segment
from tests.pictures import agreement, blobs, noisy, sample

TRUTH = blobs(0.45, 6, (160, 200))
PHASES = noisy(np.array([110, 135])[TRUTH], 6)[..., None]


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_dust_takes_no_class(dtype):
    image, spoilt = dust(PHASES)
    result = segment(image.astype(dtype), c=2)
    assert agreement(result.labels[~spoilt], TRUTH[~spoilt]) > 0.98
    assert 0.5 * spoilt.mean() < result.outliers <= spoilt.mean()
    far = image[..., 0] < 30
    assert (result.labels[far] == 1).all() and not result.confidence[far].any()


def test_noisy_corners_and_hot_spots_take_no_class():
    y, x = np.indices(TRUTH.shape)
    corners = np.hypot(y / 80 - 1, x / 100 - 1) > 1.1
    image = np.where(corners, noisy(0 * TRUTH + 12, 4), PHASES[..., 0]).astype("u2")
    image[70:73, 90:93] = 4000
    result = segment(image, c=2)
    assert agreement(result.labels[~corners], TRUTH[~corners]) > 0.98 and result.outliers > corners.mean()


def test_a_label_to_spare_goes_to_the_dust():
    image, spoilt = dust(PHASES)
    result = segment(image, c=3)
    assert not result.outliers and result.sizes[0] == spoilt.sum()


@pytest.mark.parametrize("ground", ["even", "grainy", "sloping"])
def test_a_few_pores_in_a_uniform_solid_are_a_class(ground):
    grain = gaussian_filter(np.random.default_rng(2).normal(size=TRUTH.shape), 2)
    solid = {"even": 0 * grain, "grainy": 40 * grain, "sloping": 0 * grain + np.linspace(-15, 15, 200)}[ground]
    image, pores = dust(noisy(170 + solid, 4)[..., None])
    result = segment(image, c=2)
    assert not result.outliers and not result.doubt and np.mean((result.labels == 1) == pores) > 0.999


def test_specks_that_take_a_class_from_a_texture_are_doubted():
    with pytest.warns(UserWarning, match="only a few specks"):
        result = segment(dust(150 + data.grass()[:300, :300, None] // 4)[0], c=2, space="raw")
    assert result.sizes[0] < 900 and "saf suggest" in result.doubt


@pytest.mark.parametrize(("dimmest", "width"), [(60, 2), (90, 3)])
def test_objects_of_unequal_brightness_are_one_class(dimmest, width):
    objects, count = label(truth := blobs(0.2, width))
    result = segment(noisy(np.array([20, *np.linspace(dimmest, 240, count)])[objects], 5), c=2)
    assert agreement(result.labels, truth) > 0.99 and not result.outliers


def test_a_saved_model_knows_its_outliers_at_any_depth(tmp_path):
    image = dust(PHASES)[0]
    result = segment(image, c=2)
    result.model.save(tmp_path / "model.npz")
    for copy in (image, image.astype("u2") * 257):
        again = load(tmp_path / "model.npz").predict(copy)
        assert again.outliers == result.outliers > 0 and np.mean(again.labels == result.labels) > 0.9999


def test_a_model_warns_of_an_image_that_is_mostly_outliers():
    image = PHASES.copy()
    image[:100] = 0
    with pytest.warns(UserWarning) as caught:
        fit(dust(PHASES)[0], c=2, adapt="off").predict(image)
    assert any("unlike any class" in str(one.message) for one in caught)


@pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.rot90, lambda image: image[3:]])
def test_turning_or_trimming_changes_little(turn):
    first, second = segment(sample("nuclei"), c=3), segment(turn(sample("nuclei")), c=3)
    assert first.choice == second.choice and np.mean(turn(first.labels) == second.labels) > 0.98


@pytest.mark.parametrize("turn", [np.fliplr, np.rot90])
def test_classes_that_cut_a_continuum_turn_with_the_image(turn):
    first, second = (segment(image, c=6, flatten="off") for image in (sample("cat"), turn(sample("cat"))))
    assert np.mean(turn(first.labels) == second.labels) > 0.98


def test_grey_saved_as_rgb_gets_the_labels_of_grey():
    grey = noisy(np.array([110, 130])[TRUTH], 25)
    first, second = segment(grey, c=2), segment(np.dstack([grey] * 3), c=2)
    assert first.choice == second.choice and np.mean(first.labels == second.labels) > 0.999


@pytest.mark.parametrize("seed", range(4))
def test_the_soft_edges_of_noisy_objects_shed_no_specks(seed):
    y, x = np.indices((128, 192))
    light = 3 + 25 * gaussian_filter((np.hypot(y % 64 - 32, x % 64 - 32) < 16).astype(float), 3)
    image = (4 * np.random.default_rng(seed).poisson(light)).astype("u1")
    assert label(segment(image, c=2).labels == 2)[1] == 6


@pytest.mark.parametrize("spoil", [dust, lambda image: (image, np.zeros(image.shape[:2], bool))])
def test_phases_whose_values_overlap_keep_their_classes(spoil):
    truth = blobs(0.5, 14, (300, 300))
    shading = gaussian_filter(np.random.default_rng(1).normal(size=truth.shape), 3)
    image, spoilt = spoil(noisy(150 + 12 * truth + 5 * shading / shading.std(), 3)[..., None])
    assert agreement(segment(image, c=2).labels[~spoilt], truth[~spoilt]) > 0.85


def test_a_few_pores_in_a_mottled_solid_are_found():
    mottle = gaussian_filter(np.random.default_rng(1).normal(size=(300, 300)), 8)
    image, pores = dust(noisy(150 + 8 * mottle / mottle.std(), 3)[..., None])
    result = segment(image, c=2)
    assert np.mean(result.labels[pores] == 1) > 0.9 and np.mean(result.labels[~pores] == 1) < 0.005


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sparse_objects_are_no_dust_on_the_seams_of_a_mosaic():
    offsets = np.kron(np.random.default_rng(1).normal(0, 8, (4, 5)), np.ones((75, 60)))
    image, objects = dust(noisy(150 + offsets, 8)[..., None])
    assert agreement(segment(image, c=2).labels, 1 * objects) > 0.999


@pytest.mark.parametrize("seed", range(3))
def test_hot_pixels_take_no_class_from_a_faint_one(seed):
    truth = blobs(0.12, 14, (200, 200))
    hot = np.random.default_rng(seed).random(truth.shape) < 0.001
    labels = segment(np.where(hot, np.uint8(255), noisy(80 + 15 * truth, 10, seed)), c=2).labels
    assert agreement(labels[~hot], truth[~hot]) > 0.98


def test_dust_takes_no_class_from_two_straight_layers():
    truth = np.indices((200, 200))[0] // 100
    image, spoilt = dust(noisy(140 + 14 * truth, 12)[..., None])
    assert agreement(segment(image, c=2).labels[~spoilt], truth[~spoilt]) > 0.98


@pytest.mark.parametrize("share", [0.08, 0.15])
@pytest.mark.parametrize("contrast", [-9, 9])
def test_a_little_dust_takes_no_class_from_a_small_faint_one(share, contrast):
    truth = blobs(share, 10, (240, 240))
    spoilt = np.zeros_like(truth, bool)
    spoilt[20::60, 20::60] = True
    spoilt = binary_dilation(spoilt, iterations=2)
    result = segment(noisy(gaussian_filter(np.where(spoilt, 230.0, 80 + contrast * truth), 0.7), 5), c=2)
    assert agreement(result.labels[~spoilt], truth[~spoilt]) > 0.98 and result.outliers


@pytest.mark.parametrize("reach", [3, 8])
def test_the_glow_around_sparse_spots_does_not_make_them_dust(reach):
    spots = np.zeros((240, 240), bool)
    spots[20::60, 20::60] = True
    spots = binary_dilation(spots, iterations=2)
    result = segment(noisy(np.where(spots, 230, 60 + 30 * reach * gaussian_filter(1.0 * spots, reach)), 3), c=2)
    assert agreement(result.labels, 1 * spots) > 0.999 and not result.outliers


def test_dust_takes_no_class_from_one_with_soft_edges():
    scene = draw_scene(30139)
    assert agreement(segment(scene.image, c=2).labels[scene.truth < 2], scene.truth[scene.truth < 2]) > 0.95


def test_dust_does_not_hide_faint_lines():
    y, x = np.indices((300, 300))
    lines = (y + x // 3) % 40 < 3
    image, spoilt = dust(noisy(180 - 14 * lines - x / 5, 3)[..., None])
    assert agreement(segment(image, c=2, features="lines").labels[~spoilt], lines[~spoilt].astype(int)) > 0.97
