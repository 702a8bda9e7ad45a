import dataclasses
import itertools

import numpy as np
import pytest

import saf_cli
from benchmarks.scores import boundary_length
from saf_cli import SafError, segment
from tests.pictures import COLOURS, QUADRANTS, agreement, noisy, sample

presets = pytest.mark.parametrize("preset", ["auto", "paper"])
Q = COLOURS[QUADRANTS]


@presets
@pytest.mark.parametrize("c", [4, 16])
def test_flat_colours_come_back_exactly_and_darkest_first(preset, c):
    result = segment(Q, c=c, preset=preset)
    np.testing.assert_array_equal(result.reconstruction, Q, strict=True)
    np.testing.assert_array_equal(result.prototypes, COLOURS[[2, 0, 1, 3]])
    assert result.sizes.tolist() == [600] * 4 and result.stop == "converged"


def test_rare_and_nearly_equal_values_keep_their_labels():
    image = np.array([1000, 1001, 30000, 60000], np.uint16)[np.kron(QUADRANTS, np.ones((4, 4), int))]
    image[5, 5:7] = 45000
    np.testing.assert_array_equal(segment(image).reconstruction, image)


@presets
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (9, 2, 3), (30, 30)])
def test_a_constant_image_is_one_label(preset, shape):
    result = segment(np.full(shape, 0.3), preset=preset)
    assert result.clusters == 1 and (result.labels == 1).all() and (result.prototypes == 0.3).all()


@pytest.mark.parametrize("weights", ["uniform", "nonlocal", "adaptive"])
@pytest.mark.parametrize("s", [0, 0.5, 1])
def test_noise_is_removed(weights, s):
    assert agreement(segment(noisy(Q, 25), c=4, s=s, weights=weights).labels, QUADRANTS) > 0.99


def test_a_small_distinct_class_beats_halving_a_large_one():
    truth = np.zeros((120, 120), int)
    truth[:, :25], truth[50:58, 70:78] = 1, 2
    labels = segment(noisy(np.array([120, 60, 240])[truth], 14), c=3).labels
    assert agreement(labels, truth) > 0.998 and (labels[50:58, 70:78] == 3).all()


@presets
@pytest.mark.parametrize(
    "convert", [lambda q: q.astype(np.uint16) * 257, lambda q: q / 255, lambda q: q.astype(np.float32) * 1e6 - 3e7]
)
def test_units_and_a_hot_pixel_leave_the_partition_alone(preset, convert):
    image = convert(noisy(Q, 4) // 8)
    image[7, 7] = 65535 if image.dtype == np.uint16 else 1e30
    result = segment(image, c=4, preset=preset)
    assert agreement(result.labels, QUADRANTS) > 0.995 and result.labels[7, 7] == result.labels[7, 8]
    assert result.prototypes.max() <= np.sort(image.ravel())[-4]


def test_an_8_bit_hot_pixel_follows_its_neighbours():
    image = Q.copy()
    image[7, 7] = 255
    assert agreement(segment(image, c=4).labels, QUADRANTS) == 1


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper", "step": "auto"}, {"features": "texture"}, {"weights": "nonlocal"}]
)
def test_excluded_pixels_influence_nothing(options):
    image, mask = sample("cat")[::3, ::3].astype(np.float32), np.ones((67, 100), bool)
    mask[10:30, 20:70] = False
    masked = segment(np.where(mask[..., None], image, 1e9), mask=mask, c=5, regions=True, **options)
    missing = segment(np.where(mask[..., None], image, np.nan), c=5, regions=True, **options)
    np.testing.assert_array_equal(masked.labels > 0, mask)
    for name in ("labels", "prototypes", "regions"):
        np.testing.assert_array_equal(getattr(masked, name), getattr(missing, name))


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "step": "auto"}])
def test_threads_change_no_byte(options):
    one, two = (segment(sample("coffee"), threads=threads, **options) for threads in (1, 2))
    assert one.labels.tobytes() == two.labels.tobytes() and one.prototypes.tobytes() == two.prototypes.tobytes()
    assert one.trace.entropy.tobytes() == two.trace.entropy.tobytes()


def test_the_default_leaves_nothing_to_the_seed():
    np.testing.assert_array_equal(*(segment(sample("cat"), seed=seed).labels for seed in (0, 1)))


def test_a_larger_window_and_a_smaller_s_give_coarser_results():
    image = sample("coffee")
    lengths = [boundary_length(segment(image, neigh=neigh).labels) for neigh in (1, 3, 7, 15, 31)]
    assert all(fine > 1.1 * coarse for fine, coarse in itertools.pairwise(lengths))
    merged = segment(image, s=0)
    assert boundary_length(merged.labels) < 0.9 * lengths[2] and merged.clusters < 16


def test_a_volume_is_smoothed_across_slices_unless_they_lie_far_apart():
    truth = np.zeros((12, 24, 24), int)
    truth[:, :, 12:] = 1
    volume = np.array([80, 170])[truth]
    volume[6, 6:18, 1:11] = 170  # a flaw within one slice
    options = {"c": 2, "preset": "paper", "channels_last": False}
    assert agreement(segment(noisy(volume, 5), **options).labels, truth) == 1
    assert segment(noisy(volume, 5), spacing=(20, 1, 1), **options).labels[6, 12, 6] == 2


@pytest.mark.parametrize("bands", [2, 8, 60])
def test_a_faint_band_counts_where_it_is_clean(bands):
    rng = np.random.default_rng(0)
    spectra = rng.normal(size=(4, bands))
    spectra[:, :2] = [[-2, 2], [2, 2], [-2, -2], [2, -2]]
    image = (spectra[QUADRANTS] + 0.3 * rng.normal(size=(40, 60, bands))) * np.geomspace(1, 10, bands)
    assert agreement(segment(image, c=4, channels_last=True).labels, QUADRANTS) > 0.99


def test_texture_separates_what_brightness_cannot():
    rows, columns = np.indices((128, 192))
    image = noisy(128 + 50 * np.sin(np.where(columns < 96, rows, columns)), 10)
    truth = (columns >= 96).astype(int)
    assert agreement(segment(image, c=2, features="texture").labels, truth) > 0.97
    assert agreement(segment(image, c=2).labels, truth) < 0.8


@presets
def test_a_palette_is_assigned_as_given(preset):
    palette = np.vstack([COLOURS + 5, [0, 0, 0]])
    result = segment(noisy(Q, 30), palette=palette, preset=preset)
    np.testing.assert_array_equal(result.prototypes, palette[[4, 2, 0, 1, 3]])
    assert result.sizes[0] == 0 and (result.reconstruction == palette[QUADRANTS]).all(axis=-1).mean() > 0.99


def test_more_than_255_labels_get_a_wider_type():
    image = np.kron(np.arange(300).reshape(15, 20), np.ones((2, 2))).astype(np.uint16)
    np.testing.assert_array_equal(segment(image, c=400).labels, image + 1, strict=True)


def test_progress_rises_to_one():
    reports = []
    segment(sample("cat")[::2, ::2], progress=reports.append)
    assert reports == sorted(reports) and len(set(reports)) > 5 and reports[-1] == 1


def test_the_result_is_frozen_and_nothing_is_printed(capfd):
    result = segment(Q)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.steps = 0
    with pytest.raises(ValueError, match="read-only"):
        result.labels[0, 0] = 9
    assert capfd.readouterr() == ("", "")


def test_every_public_name_resolves():
    assert all(getattr(saf_cli, name) for name in saf_cli.__all__)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (Q, {"neigh": 4}, "^neigh must be an odd number"),
        (Q, {"s": 1.5}, "^s must be a number from 0 to 1, not 1.5"),
        (Q, {"s": float("nan")}, "^s must be"),
        (Q, {"c": 0}, "^c must be"),
        (Q, {"colours": 3}, "no option 'colours'"),
        (Q, {"mask": np.ones((3, 3))}, r"\(40, 60\), not \(3, 3\)"),
        (Q, {"mask": np.zeros((40, 60))}, "no pixel is valid"),
        (Q, {"palette": [[1, 2]]}, "rows of 3"),
        (Q, {"spacing": (1, 0)}, "positive sizes"),
        (np.zeros((5, 6, 7)), {}, "channels_last"),
        (np.zeros(5), {}, "2 or 3 spatial axes"),
        (np.zeros((3, 3), complex), {}, "real numbers"),
        (Q, {"centre": True}, "features=.patches"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(SafError, match=message):
        segment(image, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(120))
def test_any_input_gives_valid_labels(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape = tuple(pick(1, 2, 5, 11) for _ in range(pick(2, 2, 3)))
    values = rng.integers(pick(2, 5, 120), size=(*shape, pick(1, 2, 3, 5, 20)))
    image = pick(values.astype(np.uint8), values.astype(np.int16) - 50, values * 1e-20, values * 1e200, values > 0)
    mask = rng.random(shape) < pick(0.3, 1)
    mask.flat[0] = True
    options = {"s": pick(0, 0.4, 1), "neigh": pick(1, 3, 9), "c": pick(1, 2, 7, 40), "preset": pick("auto", "paper")}
    options |= {
        "weights": pick(None, "uniform", "nonlocal", "adaptive"),
        "features": pick("pixels", "pixels", "texture"),
    }
    options |= pick({}, {}, {"kernel": "exact"}, {"sketch_power": 2}, {"landmarks": 1}, {"sigma": 1e-6}, {"rho": 1e-6})
    result = segment(image, mask=mask, channels_last=True, regions=True, max_steps=60, **options)
    np.testing.assert_array_equal(result.labels > 0, mask)
    np.testing.assert_array_equal(result.regions > 0, mask)
    assert result.clusters <= options["c"] and result.sizes.all()
    assert np.isfinite(result.prototypes).all() and np.isfinite(result.trace.entropy).all()
