"""The length of a description prefers true labels to cuts through noise or shading."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import saf_cli
from saf_cli.models.pixels.description import Coder, has_white_noise
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture
from tests.pictures import agreement, blobs, noisy

RAMP = np.linspace(0, 60, 160)
SPOTS = blobs(0.01, 3, (128, 160))


def planes_of(image):
    lattice = Lattice([Picture(image[..., None])], 7, 8)
    return lattice, lattice.planes(image.reshape(-1, 1).astype(np.float32), np.zeros(1, np.float32))


def describe(image, labels):
    lattice, x = planes_of(image)
    lattice.paste(plane := np.zeros(lattice.size, np.uint16), labels.ravel())
    return Coder(lattice, x, 1.0)(plane)


@pytest.mark.parametrize("blur", [0, 1])
def test_rare_spots_beat_the_halves_of_a_ramp_and_of_the_noise(blur):
    image = noisy(gaussian_filter(60 + RAMP + 50 * SPOTS, blur), 4)
    true, none = describe(image, SPOTS), describe(image, 0 * SPOTS)
    assert true.leave_noise and true.length < none.length and not none.leave_noise
    assert none.length < describe(image, image > np.median(image)).length
    assert none.length < describe(image, image > 60 + RAMP).length


def test_noise_is_white_and_a_texture_is_not():
    noise = np.random.default_rng(0).normal(100, 20, (128, 160))
    assert has_white_noise(*planes_of(noise + RAMP), 0) and not has_white_noise(
        *planes_of(gaussian_filter(noise, 1.5)), 0
    )


@pytest.mark.parametrize("share", [0.1, 0.2, 0.4])
def test_single_pixels_that_fill_the_image_are_kept(share):
    truth = np.random.default_rng(0).random((128, 160)) < share
    assert agreement(saf_cli.segment(noisy(np.where(truth, 80, 170), 10), c=2).labels, truth.astype(int)) > 0.99
