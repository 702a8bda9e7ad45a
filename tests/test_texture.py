import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data as samples

from benchmarks.scores import adjusted_rand_index
from saf_cli.clustering.spatial import find_textures
from saf_cli.features.texture import REACH, describe


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def standardised(pattern):
    """The same mean and contrast for all, so that only the pattern differs."""
    return (0.5 + 0.12 * (pattern - pattern.mean()) / pattern.std()).astype(np.float32)


def grain(shape, sigma, seed=0):
    return standardised(gaussian_filter(noise(shape, seed), sigma))


def two_grains(truth):
    return np.choose(truth, [grain(truth.shape, (0, 2)), grain(truth.shape, (2, 0), seed=1)])[..., None]


def nearest(descriptor, projection):
    features = (descriptor - projection.mean) @ projection.matrix
    return np.square(features[..., None, :] - projection.centres).sum(-1).argmin(-1)


def classify(values, c, valid=None):
    descriptor = describe(values, valid)
    return nearest(descriptor, find_textures([[(descriptor, valid)]], c))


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


def test_a_volume_is_separated_by_its_grain_in_depth():
    truth = halves(20, 32, 96)
    values = np.choose(truth, [grain(truth.shape, (2, 0, 0)), grain(truth.shape, 0, seed=1)])
    assert adjusted_rand_index(classify(values[..., None], 2), truth) > 0.85


def test_one_projection_serves_several_images():
    descriptors = [describe(grain((64, 64), sigma)[..., None]) for sigma in ((0, 2), (2, 0))]
    projection = find_textures([[(descriptor, None) for descriptor in descriptors]], 2)
    assert sorted(np.unique(nearest(descriptor, projection)).tolist() for descriptor in descriptors) == [[0], [1]]


def test_a_tile_with_its_halo_reproduces_the_whole():
    values, valid = noise((120, 130, 3)), noise((120, 130), seed=1) > 0.2
    tile, core = np.s_[50 - REACH : 70 + REACH, : 30 + REACH], np.s_[REACH:-REACH, :30]
    np.testing.assert_array_equal(describe(values[tile], valid[tile])[core], describe(values, valid)[50:70, :30])


def test_excluded_pixels_are_as_good_as_absent():
    values, inside = np.full((60, 70, 2), np.nan, np.float32), np.s_[10:45, 20:60]
    values[inside] = noise((35, 40, 2))
    valid = np.isfinite(values[..., 0])
    descriptor = describe(values, valid)
    np.testing.assert_array_equal(descriptor[inside], describe(values[inside]))
    assert not descriptor[~valid].any()


def test_the_fit_ignores_excluded_pixels():
    valid = noise((64, 128)) > 0.3
    descriptor = describe(two_grains(halves(64, 128)), valid)
    spoiled = np.where(valid[..., None], descriptor, np.nan)
    for first, second in zip(*(find_textures([[(d, valid)]], 2) for d in (descriptor, spoiled)), strict=True):
        np.testing.assert_array_equal(first, second)


def test_a_mask_of_isolated_pixels_can_be_fitted():
    truth, valid = halves(64, 192), np.zeros((64, 192), bool)
    valid[::3, ::3] = True
    values = (0.2 * noise(truth.shape) + 0.6 * truth).astype(np.float32)[..., None]
    assert adjusted_rand_index(classify(values, 2, valid)[valid], truth[valid]) > 0.9


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 3), (5, 2, 40), (1, 1, 1, 1), (2, 6, 5, 2), (40, 40, 1)])
@pytest.mark.parametrize("c", [1, 3, 40])
@pytest.mark.parametrize("contrast", [0, 1])
def test_any_size_and_class_count_gives_finite_features(shape, c, contrast):
    descriptor = describe(contrast * noise(shape))
    mean, matrix, centres = find_textures([[(descriptor, None)]], c)
    features = (descriptor - mean) @ matrix
    assert features.dtype == np.float32 and np.isfinite(features).all()
    assert features.shape == (*shape[:-1], centres.shape[1])
    assert 1 <= len(centres) <= c and 1 <= centres.shape[1] <= 16
