import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data as samples

from benchmarks.scores import adjusted_rand_index
from saf_cli.clustering.spatial import find_textures
from saf_cli.features.texture import REACH, STRIDE, WINDOW, describe
from tests import twins


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def standardised(pattern):
    """The same mean and contrast for all, so that only the pattern differs."""
    return (0.5 + 0.12 * (pattern - pattern.mean()) / pattern.std()).astype(np.float32)


def grain(shape, sigma, seed=0):
    return standardised(gaussian_filter(noise(shape, seed), sigma))


def two_grains(truth):
    return np.choose(truth, [grain(truth.shape, (0, 2)), grain(truth.shape, (2, 0), seed=1)])[..., None]


def described(values, valid=None):
    return describe(values, valid), np.ones(values.shape[:-1], bool) if valid is None else valid


def at_pixels(image):
    return image[0].at_pixels(image[1].shape)


def nearest(image, projection):
    features = (at_pixels(image) - projection.mean) @ projection.matrix
    return np.square(features[..., None, :] - projection.centres).sum(-1).argmin(-1)


def classify(values, c, valid=None):
    image = described(values, valid)
    return nearest(image, find_textures([[image]], c))


def halves(*shape):
    return (np.indices(shape)[-1] >= shape[-1] // 2).astype(int)


def test_photographed_textures_are_separated():
    y, x = np.indices((320, 320))
    truth = np.where(np.hypot(y - 160, x - 160) < 90, 2, x > y)
    textures = [standardised(load()[:320, :320]) for load in (samples.grass, samples.gravel, samples.brick)]
    assert adjusted_rand_index(classify(np.choose(truth, textures)[..., None], 3), truth) > 0.85


def test_a_texture_that_recurs_in_many_places_is_one_class():
    truth = (np.indices((320, 320)) // 40).sum(0) % 2
    assert adjusted_rand_index(classify(two_grains(truth), 2), truth) > 0.7


def test_a_pattern_in_hue_alone_counts():
    truth = halves(96, 192)
    red = two_grains(truth)
    assert adjusted_rand_index(classify(np.concatenate([red, 1 - red], -1), 2), truth) > 0.9


def test_colour_separates_equal_patterns():
    truth = halves(96, 192)
    values = grain(truth.shape, 1)[..., None] + np.float32([[0.1, 0, -0.1], [-0.1, 0, 0.1]])[truth]
    assert adjusted_rand_index(classify(values, 2), truth) > 0.8


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_volume_is_separated_by_its_grain_in_depth_to_within_a_window(seed):
    truth, clear = halves(20, 32, 96), np.abs(np.arange(96) - 47.5) > 2 * WINDOW
    values = np.choose(truth, [grain(truth.shape, (2, 0, 0), seed), grain(truth.shape, 0, seed + 1)])
    assert adjusted_rand_index(classify(values[..., None], 2)[..., clear], truth[..., clear]) == 1


@pytest.mark.parametrize("shape", [(37, 45, 1), (30, 21, 3), (3, 70, 2), (7, 18, 19, 1), (9, 11, 13, 3)])
@pytest.mark.parametrize("excluded", [0, 0.2])
def test_the_descriptor_is_its_plain_twin(shape, excluded):
    values, valid = noise(shape), noise(shape[:-1], seed=1) >= excluded
    plain = twins.texture(values, valid)
    np.testing.assert_allclose(describe(values, valid, stride=1).values, plain, atol=2e-4)
    coarse = plain[..., ::STRIDE, ::STRIDE]
    np.testing.assert_allclose(describe(values, valid).values[tuple(map(slice, coarse.shape))], coarse, atol=2e-4)


def test_one_projection_serves_several_images():
    descriptors = [described(grain((64, 64), sigma)[..., None]) for sigma in ((0, 2), (2, 0))]
    projection = find_textures([descriptors], 2)
    assert sorted(np.unique(nearest(descriptor, projection)).tolist() for descriptor in descriptors) == [[0], [1]]


def test_a_tile_with_its_halo_reproduces_the_whole():
    values, valid = noise((120, 130, 3)), noise((120, 130), seed=1) > 0.2
    tile = np.s_[20 : 72 + REACH, : 32 + REACH]
    part, whole = at_pixels(described(values[tile], valid[tile])), at_pixels(described(values, valid))
    np.testing.assert_allclose(part[32:49, :29], whole[52:69, :29], atol=1e-5)


@pytest.mark.parametrize("stride", [1, 4])
@pytest.mark.parametrize("height", [286, 290, 550])
def test_bands_of_rows_leave_no_seam(stride, height):
    values = noise((height, 20, 1))
    whole, part = (describe(one, stride=stride).at_pixels(one.shape[:2]) for one in (values, values[180:]))
    np.testing.assert_allclose(part[40:], whole[220:], atol=1e-5)


def test_excluded_pixels_are_as_good_as_absent():
    values, inside = np.full((60, 70, 2), np.nan, np.float32), np.s_[12:47, 20:60]
    values[inside] = noise((35, 40, 2))
    masked = at_pixels(described(values, np.isfinite(values[..., 0])))
    np.testing.assert_allclose(masked[inside], at_pixels(described(values[inside])), atol=1e-5)


@pytest.mark.parametrize("shape", [(90, 101), (5, 42, 37)])
def test_the_coarse_grid_is_close_to_the_descriptor_at_every_pixel(shape):
    values = grain(shape, 2)[..., None] * (1 + halves(*shape))[..., None].astype(np.float32) / 2
    exact = describe(values, stride=1).at_pixels(shape)
    assert np.abs(at_pixels(described(values)) - exact).max() < 0.02 * np.ptp(exact, axis=(-3, -2)).max()


def test_a_mask_of_isolated_pixels_can_be_fitted():
    truth, valid = halves(64, 192), np.zeros((64, 192), bool)
    valid[::3, ::3] = True
    values = (0.2 * noise(truth.shape) + 0.6 * truth).astype(np.float32)[..., None]
    assert adjusted_rand_index(classify(values, 2, valid)[valid], truth[valid]) > 0.9


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 3), (5, 2, 40), (1, 1, 1, 1), (2, 6, 5, 2), (40, 40, 1)])
@pytest.mark.parametrize("c", [1, 3, 40])
@pytest.mark.parametrize("contrast", [0, 1])
def test_any_size_and_class_count_gives_finite_features(shape, c, contrast):
    image = described(contrast * noise(shape))
    mean, matrix, centres = find_textures([[image]], c)
    features = (at_pixels(image) - mean) @ matrix
    assert features.dtype == np.float32 and np.isfinite(features).all()
    assert features.shape == (*shape[:-1], centres.shape[1])
    assert 1 <= len(centres) <= c and 1 <= centres.shape[1] <= 16
