"""c="auto"."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from benchmarks.spoiling import scale_bar
from saf_cli import SafError, fit, segment
from tests.pictures import COLOURS, QUADRANTS, noisy, sample


def phases(count, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.argmax([gaussian_filter(rng.normal(size=(96, 128)), 6) for _ in range(count)], axis=0)
    return noisy(np.linspace(40, 190, count)[truth], 5, seed)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_phases_are_counted(count):
    result = segment(phases(count), c="auto")
    assert result.options.c == result.clusters == count != result.runner_up
    np.testing.assert_array_equal(segment(phases(count), **result.options).labels, result.labels)


def test_a_scale_bar_is_not_counted():
    assert segment(scale_bar(phases(3)[..., None])[0], c="auto").options.c == 3


@pytest.mark.parametrize(("image", "count"), [(COLOURS[QUADRANTS], 4), (np.zeros((9, 9)), 2), (np.eye(2), 2)])
def test_exact_values_are_counted(image, count):
    assert segment(image, c="auto").options.c == count


def test_textures_are_counted():
    assert segment(sample("textures"), c="auto", features="texture").options.c == 3


def test_images_of_other_exposures_add_no_classes():
    images = [(phases(3, seed) * gain).astype("u1") for seed, gain in enumerate((1, 0.7, 1.2))]
    assert fit(images, c="auto").options.c == 3


def test_names_and_palettes_say_the_count():
    assert segment(phases(3), c="auto", names=["a", "b"]).clusters == 2
    assert segment(COLOURS[QUADRANTS], c="auto", palette=COLOURS[:3]).runner_up is None
    with pytest.raises(SafError, match="give c a number"):
        segment(phases(2), c="auto", features="patches")
