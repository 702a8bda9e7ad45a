"""Where the default takes --features lines, and where it does not."""

import numpy as np
import pytest

import saf_cli
from saf_cli.models.pixels.line_detection import calls_for_lines
from saf_cli.models.pixels.plan import plan_for
from saf_cli.options import Options
from saf_cli.picture import Picture
from tests.pictures import blobs, noisy, overlap, threads, vignette


def called(image, c=2):
    return calls_for_lines([Picture(np.atleast_3d(image))], Options(c=c))


@pytest.mark.parametrize("contrast", [-40, 40])
def test_lines_on_an_uneven_ground_are_taken_and_the_options_repeat_the_run(contrast):
    image, truth = threads(3, contrast)
    result = saf_cli.segment(image, c=2)
    assert result.options.features == "lines" and overlap(result.labels == 1 + (contrast > 0), truth) > 0.85
    assert (saf_cli.segment(image, **result.options).labels == result.labels).all()
    assert all(map(called, (image[::-1], image.T, np.dstack([image] * 3), image[3:])))


def test_objects_are_found_on_the_bright_side_of_a_ground_that_varies():
    y, x = np.indices((200, 240))
    truth = np.hypot(y % 40 - 20, x % 40 - 20) < 8
    labels = saf_cli.segment(noisy(30 + 0.6 * x + 45 * truth, 4), c=2).labels
    assert overlap(labels == 2, truth) > 0.9


def test_the_values_stay_where_they_will_do():
    phases, (even, lines) = blobs(0.4, 20, (160, 192)), threads(swell=0)
    tinted = np.where(phases[..., None], (150, 100, 110), (100, 150, 110)) - 20 * lines[..., None]
    assert not called(even)
    assert not called(noisy(np.full(phases.shape, 128), 20))
    assert not called(np.zeros(phases.shape, np.uint8))
    assert not called(noisy(100 + 60 * phases - 40 * lines, 4))  # scratches on two phases
    assert not called(noisy(tinted, 4))
    assert not called(noisy((200 - 50 * blobs(0.1)) * vignette((128, 128)), 5))  # only the light is uneven


@pytest.mark.parametrize("given", [{"c": 9}, {"c": 1}, {"space": "raw"}, {"flatten": "off"}, {"preset": "paper"}])
def test_options_that_say_how_to_compare_values_are_obeyed(given):
    assert plan_for(Options.resolve(**{"c": 2} | given)).for_lines is None
