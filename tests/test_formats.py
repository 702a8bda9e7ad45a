"""What stored files rely on but do not hold. Never update these values: retuning needs a new format version."""

import hashlib

import numpy as np
import pytest

from saf_cli.features.illumination import with_illumination
from saf_cli.features.texture import describe
from saf_cli.neighborhoods import Grid, windows
from saf_cli.neighborhoods.lattice import dilations
from saf_cli.picture import Picture
from tests.stored.inputs import shaded

IMAGE_DESCRIPTOR = """
    2.8386 2.8851 2.8723 0.04 0.0924 0.3241 0.625 0.5775 0.2877 0.0512 0.002 4.5936 5.0788 4.3261 4.6817 4.5445
    4.9384 4.5833 4.9094 -0.1831 3.1729 3.451 3.3021 3.452 3.3823 3.5627 3.3325 3.6537 -0.5724 2.1064 2.7941 2.9565
    3.2266 2.8642 3.4569 2.8943 3.2517 -0.6312
"""
VOLUME_DESCRIPTOR = """
    2.828 0.1775 0.2848 0.334 0.3248 0.2324 0.2471 0.2891 0.1102 4.0827 4.8445 4.1342 4.5726 4.05 3.3482 4.0541
    4.582 4.0943 4.3059 4.0438 4.9654 4.0689 4.5843 4.0634 4.9074 4.0338 3.9916 0.1364 2.3093 2.1801 2.7729 2.7777
    2.3081 2.7304 2.6875 2.5474 2.8591 2.9374 2.5338 2.727 2.5232 2.6301 2.8714 2.7239 2.6191 2.5592 -0.0728
"""


@pytest.mark.parametrize(("shape", "expected"), [((24, 28, 3), IMAGE_DESCRIPTOR), ((6, 10, 12, 1), VOLUME_DESCRIPTOR)])
def test_the_texture_filters(shape, expected):
    values = (np.arange(np.prod(shape)) ** 2 % 251 / 251).reshape(shape).astype(np.float32)
    found = describe(values, stride=1).at_pixels(shape[:-1])[(3,) * (len(shape) - 1)]
    np.testing.assert_allclose(found, np.array(expected.split(), float), atol=2e-4)


def test_the_star_offsets():
    stars = [windows.star_offsets(radii) for radii in ((0, 1, 1), (0, 3, 3), (0, 10, 10), (1, 3, 3), (3, 3, 3))]
    digests = [hashlib.sha256(str(star.tolist()).encode()).hexdigest()[:12] for star in stars]
    assert digests == ["4762c7b62b06", "d04f4e4c6a78", "c88fca1e3f4d", "c36d5f30e41a", "b402c0a7a277"]


@pytest.mark.parametrize(
    ("radii", "strengths"), [((3, 3), [0.5] + [1] * 4 + [0.2] * 4), ((1, 2, 2), [0.5, 0.5, 1, 1, 1, 1, 0.5])]
)
def test_the_adjacent_weights(radii, strengths):
    shares = windows.adjacent_stencil((0,) * (3 - len(radii)) + radii)[1]
    np.testing.assert_allclose(shares, np.divide(strengths, sum(strengths)), rtol=1e-6)


def test_the_fall_of_adaptive_weights():
    features = np.float32([[1], [0], [2]])
    middle = windows.adaptive(Grid([np.ones((1, 3), bool)], (1, 1)), features, 2.0).weights[1]
    np.testing.assert_allclose(middle[:3] / middle[0], [1, 1, np.exp(-1)], rtol=1e-6)


def test_the_estimate_of_the_light():
    light = with_illumination(Picture(shaded().repeat(4, 0).repeat(4, 1)[..., None]), None).illumination
    np.testing.assert_allclose(light.surface[0], [-0.3992, 0.5525, -0.1013, 0.0239, -0.0111], atol=2e-4)
    np.testing.assert_allclose(light.levels[::64], [4.8047, 5.3561, 5.3963, 5.4382], atol=2e-4)
    np.testing.assert_allclose([light.black, light.sharpening], [-13.3148, 1.3874], atol=2e-4)


def test_how_a_dilation_follows_the_window():
    assert (dilations((1, 3, 10), 1), dilations((1, 3, 10), 8)) == ([1, 1, 1], [3, 8, 27])
