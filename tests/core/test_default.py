"""The default is right where a threshold is: on a slice of the proving ground, and on scenes that once misled it."""

import numpy as np
import pytest
from scipy import ndimage

import saf_cli
from benchmarks import proving
from benchmarks.scenes import Phase, draw_scene
from tests.pictures import agreement, noisy
from tests.stored.inputs import hazy, rimmed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def lattice_of_spots(shape, pitch, radius):
    """Each place's distance from the nearest point of a grid, in radii."""
    return np.sqrt(np.square(np.indices(shape) % pitch - pitch // 2).sum(axis=0)) / radius


def sizes_of_rarest(labels):
    rarest = 1 + np.bincount(labels.ravel())[1:].argmin()
    return np.bincount(ndimage.label(labels == rarest)[0].ravel())[1:]


def test_a_slice_of_the_proving_ground_is_labelled_and_counted():
    labelled, counted = (list(filter(None, trials)) for trials in zip(*map(proving.try_easy, range(40)), strict=True))
    assert len(labelled) > 15 and np.mean([one.right for one in labelled]) >= 0.95
    assert len(counted) > 10 and np.mean([one.right for one in counted]) > 0.75


def test_a_slice_of_the_blank_scenes_has_one_class():
    assert [seed for seed in range(10) if not proving.try_blank(seed).right] == []


@pytest.mark.parametrize("sign", [1, -1])
def test_small_clear_spots_are_counted_exactly(sign):
    spots = np.exp(-np.square(lattice_of_spots((200, 300), 20, 1.5)) / 2)
    assert len(sizes_of_rarest(saf_cli.segment(noisy(128 + sign * 110 * (spots - 0.5), 5), c=2).labels)) == 150


@pytest.mark.parametrize("share", [0.002, 0.02, 0.2])
def test_fine_pores_keep_their_share(share):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(192, 192)), 1)
    pores = field < np.quantile(field, share)
    assert sizes_of_rarest(saf_cli.segment(noisy(np.where(pores, 50, 170), 8), c=2).labels).sum() == pytest.approx(
        pores.sum(), rel=0.1
    )


def test_the_cores_of_sparse_spots_are_no_dust():
    clean = {"shape": (256, 256), "dust": 0, "overlay": "", "haze": 0, "shading": 0, "blur": 0, "variation": 0.15}
    for seed in range(8):
        scene = draw_scene(seed, 2, phases=(Phase("puncta", 8, 0.014),), noise=0.025, **clean)
        assert sizes_of_rarest(proving.segment(scene).labels).sum() == pytest.approx(scene.truth.sum(), rel=0.3)


@pytest.mark.parametrize("seed", [20727, 20735, 21111, 22205])
def test_shading_takes_no_class(seed):
    """A slight one under a slight contrast; a haze; one with two modes; one under which most neighbours are equal."""
    assert proving.is_right(draw_scene(seed))


def test_a_fine_structure_is_not_the_noise_of_many_bands():
    rng = np.random.default_rng(0)
    grains, spectra = rng.random((128, 128)) < 0.25, rng.uniform(60, 200, (2, 10))
    shading = np.linspace(0.9, 1.1, 128)[:, None]
    image = shading * spectra[grains.astype(int)] + rng.normal(0, 6, (128, 128, 10))
    assert agreement(saf_cli.segment(image, c=2, channels_last=True).labels, 1 * grains) > 0.95


def test_spots_on_a_haze_are_found():
    distances, (_, y, x) = lattice_of_spots((16, 64, 64), 16, 3), np.indices((16, 64, 64))
    haze = 70 * np.exp(-(np.square(y - 25) + np.square(x - 35)) / 1500)
    labels = saf_cli.segment(noisy(30 + haze + 80 * (distances < 1), 4), c=2, channels_last=False).labels
    assert len(sizes_of_rarest(labels)) == 16


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gain", [1, 0.6])
def test_a_model_takes_out_a_haze_as_its_fit_did(gain):
    fitted, later = saf_cli.segment(hazy(), c=2), saf_cli.fit(hazy(), c=2).predict((gain * hazy()).astype(np.uint8))
    assert fitted.choice["light"] < 0.3 and later.fit > 0.85 and np.mean(later.labels == fitted.labels) > 0.999


def test_objects_keep_their_size_where_the_light_fades_with_depth():
    balls, light = lattice_of_spots((64, 48, 48), 16, 5) < 1, np.geomspace(1, 0.3, 64)[:, None, None]
    sizes = sizes_of_rarest(saf_cli.segment(noisy(light * (40 + 170 * balls), 3), c=2, channels_last=False).labels)
    assert len(sizes) == 36 and sizes.min() > 0.9 * sizes.max()


@pytest.mark.parametrize("dimmest", [0.3, 0.5])
def test_clear_objects_keep_their_size_under_a_vignette_and_a_camera_offset(dimmest):
    discs, (y, x) = lattice_of_spots((400, 400), 40, 6) < 1, np.indices((400, 400)) / 200 - 1
    photons = dimmest ** ((x**2 + y**2) / 2) * (40 + ndimage.gaussian_filter(300.0 * discs, 1.5))
    image = (100 + np.random.default_rng(0).poisson(photons)).astype(np.uint16)
    sizes = sizes_of_rarest(saf_cli.segment(image, c=2).labels)
    assert len(sizes) == 100 and np.quantile(sizes, 0.05) > 0.85 * np.quantile(sizes, 0.95)


@pytest.mark.parametrize(("factor", "order"), [(3, 0), (6, 0), (5, 3)])
def test_an_enlarged_image_keeps_its_classes(factor, order):
    y, x = np.indices((160, 160))
    disc = np.hypot(y - 50, x - 90) < 9
    image = ndimage.zoom(noisy(100 + 40 * disc + x / 12, 7), factor, order=order, grid_mode=True, mode="reflect")
    assert sizes_of_rarest(saf_cli.segment(image, c=2).labels).sum() == pytest.approx(factor**2 * disc.sum(), rel=0.3)
    assert saf_cli.segment(image, c="auto").options.c == 2


@pytest.mark.parametrize("blur", [1, 2, 3])
def test_blurred_edges_are_no_classes(blur):
    discs = ndimage.gaussian_filter((lattice_of_spots((192, 192), 48, 14) < 1) * 1.0, blur)
    assert saf_cli.segment(noisy(50 + 150 * discs, 3), c="auto").clusters == 2


@pytest.mark.parametrize("features", ["pixels", "lines", "texture"])
@pytest.mark.parametrize("c", [2, 4, "auto"])
def test_a_blank_field_has_one_class(features, c):
    field = noisy(100 + np.linspace(0, 30, 160) + np.zeros((128, 1)), 6)
    assert saf_cli.segment(field, c=c, features=features).clusters == 1


@pytest.mark.parametrize("grain", [0.7, 0.9])
def test_the_grain_of_a_camera_is_blank(grain):
    scenes = (draw_scene(seed, 1, grain=grain, shape=(200, 260), overlay="", haze=0) for seed in range(5))
    assert [proving.segment(scene, c=2).clusters for scene in scenes] == [1] * 5


def test_dense_specks_are_not_taken_for_noise():
    specks = np.random.default_rng(0).random((80, 80)).repeat(2, axis=0) < 0.4
    assert agreement(saf_cli.segment(noisy(np.where(specks, 180, 70), 15), c=2).labels, specks + 1) > 0.97


def test_counted_photons_are_noise():
    assert saf_cli.segment(16 * np.random.default_rng(0).poisson(1.5, (160, 160)).astype(np.uint8), c=2).clusters == 1


@pytest.mark.parametrize("c", [3, "auto"])
def test_the_blur_around_bright_cells_is_no_dim_cell(c):
    result = saf_cli.segment(rimmed(), c=c)
    assert np.bincount(result.objects().table["label"]).tolist() == [0, 0, 32, 32]
    assert np.array_equal(result.model.predict(rimmed()).labels, result.labels)


@pytest.mark.parametrize(("blur", "width", "solid"), [(0, 1, True), (0.5, 2, True), (1, 4, True), (1, 3, False)])
def test_a_thin_layer_between_two_classes_stays(blur, width, solid):
    y, x = np.indices((256, 256))
    radii = np.hypot(y % 64 - 32, x % 64 - 32)
    truth = (radii < 14 + width).astype(int) + ((radii < 14) & ~(solid & (x > 128)))
    labels = saf_cli.segment(noisy(40 + ndimage.gaussian_filter(65.0 * truth, blur), 4), c=3).labels
    assert np.mean(labels[(truth == 1) & (x < 128)] == 2) > (0.9 if solid else 0.4)
