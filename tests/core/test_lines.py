"""Thin things: the filters, and --features lines."""

import numpy as np
import pytest
from scipy import ndimage

import saf_cli
from benchmarks.spoiling import as_jpeg
from saf_cli.features.filters import closing, extremes, ridges, segments, soften
from tests import twins
from tests.pictures import noisy, overlap, threads


def rarer(labels):
    return labels == 1 + np.bincount(labels.ravel())[1:].argmin()


@pytest.mark.parametrize(("shape", "radii"), [((13, 17), (2, 5)), ((4, 9), (6, 3)), ((5, 7, 8), (1, 2, 2))])
def test_the_filters_match_their_twins(shape, radii):
    rng = np.random.default_rng(0)
    plane, valid = rng.random(shape, np.float32), rng.random(shape) > 0.2
    np.testing.assert_array_equal(closing(plane, valid, radii)[valid], twins.closing(plane, valid, radii)[valid])
    means = np.array([twins.mean_at(plane, valid, offsets) for offsets in segments(radii)])
    np.testing.assert_allclose(ridges(plane, valid, radii), means.max(axis=0) - means.mean(axis=0), atol=1e-5)
    np.testing.assert_array_equal(extremes(np.minimum, plane, 2), ndimage.minimum_filter(plane, 5))
    blurred = plane
    for step in np.diag(radii):
        blurred = twins.mean_at(blurred, valid, np.outer([-1, 0, 0, 1], step))
    np.testing.assert_allclose(soften(plane, valid, radii)[valid], blurred[valid], atol=1e-5)


def test_a_slope_is_its_own_ground_up_to_the_border():
    slope = np.add.outer(np.arange(20), 2 * np.arange(30)).astype(np.float32)
    np.testing.assert_array_equal(closing(slope, np.ones(slope.shape, bool), (5, 5)), slope)


@pytest.mark.parametrize("contrast", [-40, 40])
@pytest.mark.parametrize("width", [1, 3, 14])
def test_lines_of_any_width_and_polarity_keep_their_width(width, contrast):
    image, truth = threads(width, contrast, noise=2, swell=30)
    assert overlap(rarer(saf_cli.segment(image, c=2, features="lines").labels), truth) > 0.85


@pytest.mark.parametrize("quality", [70, 90])
def test_the_ripples_of_a_clean_jpeg_are_no_lines(quality):
    y, x = np.indices((200, 200))
    crack = np.abs(y - 60 - x / 3) < 1.5
    image = as_jpeg(noisy(150 + 30 * np.sin(x / 40) * np.cos(y / 50) - 60 * crack, 0.5), quality)
    assert np.mean((saf_cli.segment(image, c=2, features="lines").labels == 1) == crack) > 0.995


def test_tubes_are_found_in_a_volume():
    image, truth = threads(4, 50, (24, 60, 64))
    assert overlap(rarer(saf_cli.segment(image, c=2, features="lines", channels_last=False).labels), truth) > 0.8


def test_a_third_class_parts_faint_lines_from_strong_ones():
    truth = np.zeros((120, 120), int)
    truth[:, 10::40] = truth[:, 11::40] = 1
    truth[:, 30::40] = truth[:, 31::40] = 2
    labels = saf_cli.segment(noisy(np.array([60, 130, 200])[truth], 2), c=3, features="lines").labels
    assert np.mean(labels == truth + 1) > 0.99


def test_excluded_pixels_change_nothing():
    image, truth = threads()
    mask = np.hypot(*(np.indices(truth.shape) - 80)) < 70
    first, second = (
        saf_cli.segment(np.where(mask, image, fill), c=2, features="lines", mask=mask).labels for fill in (0.0, np.nan)
    )
    assert (first == second).all() and overlap(rarer(first), truth & mask) > 0.85


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (50, 50)])
def test_a_blank_image_has_one_class(shape):
    assert saf_cli.segment(np.full(shape, 9, np.uint8), c=2, features="lines").labels.max() == 1


def test_a_model_finds_no_lines_in_an_image_without_any():
    model = saf_cli.fit(threads()[0], c=2, features="lines", adapt="off")
    assert len(np.unique(model.predict(threads(contrast=0)[0]).labels)) == 1
