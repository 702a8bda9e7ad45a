"""What is learned from a part of an image holds for the whole."""

import numpy as np
import pytest

import saf_cli
from benchmarks.scores import adjusted_rand_index
from saf_cli.features.sampling import sample_crops
from saf_cli.picture import Picture


def lone_spot(shape, seed):
    """In a hue of its own, but with no value that the noisy ground lacks in some channel."""
    rng, (y, x) = np.random.default_rng(seed), np.indices(shape)
    spot = np.hypot(y - rng.integers(20, shape[0] - 20), x - rng.integers(20, shape[1] - 20)) < 9
    colours = np.array([[40, 120, 200], [100, 160, 140]])
    return (colours[spot.astype(int)] + rng.normal(0, 5, (*shape, 3))).astype(np.uint8), spot


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(900, 1100), (1500, 1600)])
def test_one_small_object_in_a_large_field_is_a_class(shape, seed):
    image, spot = lone_spot(shape, seed)
    assert adjusted_rand_index(saf_cli.segment(image, c=2).labels, spot.astype(int)) > 0.9


def test_crops_stay_near_their_number_of_pixels_and_pass_over_excluded_parts():
    image, valid = lone_spot((700, 800), 0)[0], np.zeros((700, 800), bool)
    valid[:, :300] = True
    crops = sample_crops([Picture(image, valid)], 40_000, rare=True)
    assert all(crop.valid.any() for crop in crops)
    assert 35_000 < sum(crop.valid.size for crop in crops) < 52_000


@pytest.mark.parametrize("side", [1000, 1500])
def test_dust_that_a_sample_seeks_out_takes_no_class(side):
    rng, (y, x) = np.random.default_rng(0), np.indices((side, side))
    truth = np.sin(y / 9) + np.sin(x / 11) > 0
    image = rng.normal(150 + 20 * truth, 8)
    for row, column in rng.integers(0, side - 30, (side**2 // 90_000, 2)):
        image[row : row + 30, column : column + 30] = rng.normal(20, 5, (30, 30))
    assert adjusted_rand_index(saf_cli.segment(image.astype(np.uint8), c=2).labels, truth.astype(int)) > 0.8
