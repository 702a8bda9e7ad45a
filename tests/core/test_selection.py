"""What the default learns from an image, each on a generated one that needs it."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.measure import label

from benchmarks.scores import adjusted_rand_index
from saf_cli import SafError, fit, segment
from tests.pictures import COLOURS, QUADRANTS, agreement, blobs, noisy, sample, vignette

TRUTH = blobs(0.3)
NOISE = np.random.default_rng(1).normal(size=TRUTH.shape)


def test_shadows_are_seen_through_by_chroma():
    shade = 0.3 + 0.7 * gaussian_filter(blobs(0.5, 10, seed=2).astype(float), 1)
    image = noisy(np.array([[180, 90, 70], [90, 160, 80]])[TRUTH] * shade[..., None], 4)
    result, raw = segment(image, c=2), segment(image, c=2, space="raw", preset="paper", step="auto")
    assert (result.options.space, raw.options.space) == ("chroma", "raw")
    assert agreement(result.labels, TRUTH) > 0.99 > 0.9 > agreement(raw.labels, TRUTH)


def test_objects_of_very_different_brightness_are_one_class_in_logarithms():
    objects = label(truth := blobs(0.2, 3))
    gains = np.array([1, *np.geomspace(6, 30, objects.max())])
    image = (200 * gains[objects] * (1 + 0.2 * NOISE)).astype("u2")
    result = segment(image, c=2)
    assert result.options.space == "log" and agreement(result.labels, truth) > 0.99
    assert agreement(segment(image, c=2, space="raw").labels, truth) < 0.97


@pytest.mark.parametrize("channels", [2, 3])
def test_a_dim_channel_counts_as_much_as_a_bright_one(channels):
    clean = np.stack([5000 + 20000 * (QUADRANTS // 2), 120 + 200 * (QUADRANTS % 2), 0 * QUADRANTS + 900], -1)
    image = (clean + np.random.default_rng(0).normal(size=clean.shape) * (800, 10, 30))[..., :channels].astype("u2")
    assert agreement(segment(image, c=4).labels, QUADRANTS) > 0.995


def test_a_tight_class_beside_a_wide_one_is_found():
    truth = blobs(0.4, 10, (192, 192))
    image = np.array([100, 120])[truth] + np.array([3, 30])[truth] * np.random.default_rng(0).normal(size=truth.shape)
    result = segment(image, c=2)
    assert agreement(result.labels, truth) > 0.93


def test_heavy_noise_leaves_no_specks_and_fine_structure_stays():
    coarse, fine = segment(sample("cells"), c=6), segment(noisy(70 + 100 * blobs(0.5, 1), 12), c=2)
    assert not fine.doubt
    assert agreement(fine.labels, blobs(0.5, 1)) > 0.99
    assert np.bincount(label(coarse.labels, connectivity=2).ravel())[1:].min() > 1  # no lone specks


@pytest.mark.parametrize("shape", [(128, 160), (40, 48, 44)])
def test_uneven_light_is_taken_out(shape):
    truth = blobs(0.25, 3, shape)
    image, options = noisy(np.array([200, 150])[truth] * vignette(shape), 4), {"c": 2, "channels_last": False}
    result = segment(image, **options)
    assert result.choice["flattened"] and agreement(result.labels, truth) > 0.99
    assert agreement(segment(image, flatten="off", **options).labels, truth) < 0.9


def test_flattening_keeps_large_regions():
    truth = np.kron(QUADRANTS, np.ones((3, 3), int))
    image = noisy(np.array([60, 100, 150, 220])[truth] * vignette(truth.shape), 3)
    assert agreement(segment(image, c=4, flatten="on").labels, truth) > 0.99


def test_each_image_has_its_own_light():
    ramp = np.linspace(0.45, 1, TRUTH.shape[1])
    left, right = (noisy(np.array([200, 150])[TRUTH] * gain, 4) for gain in (ramp, ramp[::-1]))
    assert agreement(fit(left, c=2).predict(right).labels, TRUTH) > 0.99


def test_ink_is_told_from_shaded_paper():
    ink = segment(data.page(), c=2).labels == 1
    assert 0.07 < ink[:, :100].mean() < 0.2 and not ink[150:160, :8].any()


@pytest.mark.parametrize("seed", range(8))
def test_a_tiny_spot_is_found_wherever_it_lies(seed):
    y, x = np.random.default_rng(seed).integers(10, 246, 2)
    spot = np.hypot(*(np.indices((256, 256)) - [[[y]], [[x]]])) <= 3
    np.testing.assert_array_equal(segment(noisy(30 + 120 * spot, 6, seed), c=2).labels, spot + 1)


@pytest.mark.parametrize(("fill", "dtype"), [(-9999, "f4"), (3e38, "f4"), (-32768, "i2"), (65535, "u2")])
def test_an_undeclared_fill_value_is_a_class_of_its_own(fill, dtype):
    clean = np.array([100, 300, 500, 700])[QUADRANTS] / (1000 if dtype == "f4" else 1)
    image, truth = (clean + 0.03 * clean.max() * NOISE[:40, :60]).astype(dtype), QUADRANTS.copy()
    image[:, :8], truth[:, :8] = fill, 4
    assert agreement(segment(image, c=5).labels, truth) > 0.995


def test_only_the_given_channels_count_but_all_are_rebuilt():
    image = noisy(np.stack([50 + 150 * (QUADRANTS // 2), 90 + 60 * (QUADRANTS % 2), 0 * QUADRANTS], -1), 4)
    for channels, truth in (([1], QUADRANTS // 2), ("g,3", QUADRANTS % 2)):
        result = segment(image, c=2, channels=channels)
        assert agreement(result.labels, truth) == 1 and result.prototypes.shape == (2, 3)
    assert result.options.channels == (2, 3)


@pytest.mark.parametrize("options", [{"preset": "paper", "step": "auto"}, {"landmarks": 50}, {"c": 12}])
def test_an_override_holds_under_any_flow(options):
    shade = np.where(np.indices(TRUTH.shape)[0] < 64, 1, 0.5)[..., None]
    image = noisy(np.array([[200, 60, 60], [60, 200, 60]])[TRUTH] * shade, 1)
    model = fit(image, **{"c": 2, "space": "chroma", "flatten": "on"} | options)
    labels = model.predict(image).labels
    green = np.bincount(labels.ravel(), TRUTH.ravel()) > np.bincount(labels.ravel()) / 2
    assert model.options.space == "chroma" and (green[labels] == TRUTH).mean() > 0.95


def test_the_steps_do_the_work():
    image = noisy(np.array([100, 140])[TRUTH], 30)
    without, whole = (adjusted_rand_index(segment(image, c=2, **stop).labels, TRUTH) for stop in ({"max_steps": 1}, {}))
    assert whole > without + 0.1


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (TRUTH, {"space": "chroma"}, "only one"),
        (TRUTH, {"space": "lab"}, "one of auto, raw, log, chroma"),
        (TRUTH, {"space": "log", "features": "texture"}, "leave it out"),
        (TRUTH, {"flatten": "on", "features": "patches"}, "leave out flatten"),
        (COLOURS[QUADRANTS], {"channels": [4]}, "from 1 to 3"),
        (COLOURS[QUADRANTS], {"channels": [0]}, "at least 1"),
        (COLOURS[QUADRANTS], {"channels": "1,,2"}, "such as 1,2,4"),
        (COLOURS[QUADRANTS], {"channels": [1], "palette": COLOURS}, "leave out space and channels"),
    ],
)
def test_a_wrong_override_is_named(image, options, message):
    with pytest.raises(SafError, match=message):
        segment(image, **options)
