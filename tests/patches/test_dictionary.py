"""Learning, assigning and storing dictionaries."""

import dataclasses
import io
import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy.ndimage import minimum_filter

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import OptionError, SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.features.patches import Canvas
from saf_cli.features.patches.folding import asymmetric_distances
from saf_cli.features.patches.matching import transforms
from saf_cli.features.scaling import Scaling
from saf_cli.models.fit import fit_model
from saf_cli.models.patches.dictionary import Dictionary, multidimensional_scaling
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.prototypes import SquaredError, squared_error
from saf_cli.options import Options
from saf_cli.picture import Picture


def options(**given):
    return Options.resolve(**({"features": "patches", "c": 6, "patch": 5, "neigh": 3, "landmarks": 30} | given))


def waves(height=48, width=56, channels=3, seed=0):
    """Curved stripes of several colours, with a little noise."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width]
    phases = [np.hypot(y - rng.uniform(0, height), x - rng.uniform(0, width)) / (2 + k) for k in range(channels)]
    return (128 + 100 * np.sin(np.stack(phases, axis=-1)) + rng.normal(0, 3, (height, width, channels))).astype("u1")


def learn(pictures, chosen, progress=None):
    return fit_model(pictures, plan_for(chosen), progress=progress)[0]


def changed(dictionary, **changes):
    return dataclasses.replace(dictionary, options=dataclasses.replace(dictionary.options, **changes))


def psnr(dictionary, picture):
    return dictionary.predict(picture).error.psnr


def assert_same(first, second):
    for name, array in first.to_arrays().items():
        np.testing.assert_array_equal(array, second.to_arrays()[name], err_msg=name)


@pytest.fixture(scope="module")
def dictionary():
    return learn([Picture(waves())], options())


@pytest.mark.parametrize("s", [0, 0.5, 1])
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_stripes_of_both_directions_and_all_phases_share_a_patch(preset, s):
    stripes = np.tile(np.resize(np.uint8([0, 100, 200, 100]), 25), (20, 1))[..., None]
    pictures = [Picture(stripes), Picture(stripes.swapaxes(0, 1)), Picture(np.full((10, 50, 1), 230, np.uint8))]
    learned = learn(pictures, options(c=2, s=s, preset=preset))
    assert learned.stop == "converged" and len(learned.trace.entropy) == learned.steps + 1
    np.testing.assert_allclose(learned.shares, [2 / 3, 1 / 3])
    for picture, label in zip(pictures, (1, 1, 2), strict=True):
        assert (learned.predict(picture).labels == label).all()
        np.testing.assert_array_equal(learned.predict(picture).reconstruction, picture.values)


def test_patches_come_darkest_first_in_source_units(dictionary):
    assert dictionary.patches.shape == (6, 5, 5, 3)
    assert np.all(np.diff(dictionary.patches.mean(axis=(1, 2)) @ [0.299, 0.587, 0.114]) > 0)
    assert waves().min() <= dictionary.patches.min() < 100 < 156 < dictionary.patches.max() <= waves().max()
    assert dictionary.shares.sum() == pytest.approx(1)


def test_threads_change_nothing_but_the_seed_does():
    pictures = [Picture(waves(130, 70))]
    results = []
    for threads, seed in ((1, 0), (3, 0), (3, 1)):
        with using_threads(threads):
            results.append(learn(pictures, options(seed=seed)))
    assert_same(results[0], results[1])
    assert not np.array_equal(results[0].patches, results[2].patches)


def test_the_flow_ends_when_a_few_pixels_stay_undecided():
    learned = learn([Picture(waves(130, 70))], options(max_steps=200))
    assert learned.stop == "converged" and learned.trace.entropy[-1] < 0.01


def test_given_options_are_honoured():
    learned = learn([Picture(waves())], options(sigma=0.5, rho=0.2, step=0.05, max_steps=3, neigh=5))
    assert (learned.options.sigma, learned.steps, learned.stop) == (0.5, 3, "max_steps")
    assert (learned.options.rho, learned.options.step, learned.options.neigh) == (0.2, 0.05, 5)
    assigned = changed(learned, max_steps=2).predict(Picture(waves()))
    assert (assigned.steps, assigned.stop) == (3 + 2, "max_steps")


def test_progress_rises_to_one(dictionary):
    picture = Picture(waves())
    for run in (lambda bar: learn([picture], options(), bar), lambda bar: dictionary.predict(picture, progress=bar)):
        seen = []
        run(seen.append)
        assert seen == sorted(seen) and seen[0] >= 0 and seen[-1] == 1


def test_labels_turn_with_the_image(dictionary):
    image = waves(seed=1)
    labels = dictionary.predict(Picture(image)).labels
    assert len(np.unique(labels)) > 3
    for turned, expected in zip(transforms(image), transforms(labels), strict=True):
        assert np.mean(dictionary.predict(Picture(turned)).labels == expected) >= 0.99


@pytest.mark.parametrize("weights", ["uniform", "adaptive", "nonlocal"])
def test_a_tile_with_its_halo_agrees_with_the_whole(weights):
    dictionary = learn([Picture(waves())], options(weights=weights))
    picture, halo = Picture(waves(120, 120, seed=2)), dictionary.halo(2)[0]
    whole, tile = dictionary.predict(picture), dictionary.predict(picture.crop((slice(40 - halo, 80 + halo),) * 2))
    assert tile.steps == whole.steps
    same = tile.labels[halo:-halo, halo:-halo] == whole.labels[40:80, 40:80]
    same &= (tile.reconstruction[halo:-halo, halo:-halo] == whole.reconstruction[40:80, 40:80]).all(axis=-1)
    assert same.mean() >= 0.999


def test_excluded_pixels_influence_nothing():
    valid = np.random.default_rng(0).random((48, 56)) > 0.1
    valid[10:30, :25] = False
    pictures = [Picture(np.where(valid[..., None], waves(), fill).astype("f4"), valid) for fill in (np.nan, 1e9)]
    dictionaries = [learn([picture], options()) for picture in pictures]
    assert_same(*dictionaries)
    first, second = (dictionaries[0].predict(picture) for picture in pictures)
    np.testing.assert_array_equal(first.labels > 0, valid)
    np.testing.assert_array_equal(first.labels, second.labels)
    np.testing.assert_array_equal(first.reconstruction, second.reconstruction)
    assert first.reconstruction[valid].min() >= waves().min() and not first.reconstruction[~valid].any()


def test_a_picture_without_valid_pixels(dictionary):
    empty = Picture(waves(), np.zeros((48, 56), bool))
    assigned = dictionary.predict(empty)
    assert not assigned.labels.any() and not assigned.reconstruction.any()
    assert_same(learn([empty, Picture(waves())], options()), dictionary)
    with pytest.raises(SafError, match="no pixel is valid"):
        learn([empty], options())


@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3), (20, 20)])
@pytest.mark.parametrize("value", [np.uint8(77), np.float32(-2.5), np.int64(1000)])
def test_a_flat_image_of_any_size_and_type_is_one_patch(shape, value, preset):
    picture = Picture(np.full((*shape, 1), value))
    dictionary = learn([picture], options(patch=7, preset=preset))
    assigned = dictionary.predict(picture)
    assert (
        len(dictionary) == 1 and (assigned.labels == 1).all() and multidimensional_scaling(dictionary).shape == (1, 2)
    )
    np.testing.assert_array_equal(assigned.reconstruction, picture.values, strict=True)


@pytest.mark.parametrize("s", [0, 1])
def test_a_small_mark_on_a_flat_ground_gets_its_patches(s):
    image = np.zeros((80, 80, 1), np.uint8)
    image[30:39, 30:39] = 255
    learned = learn([Picture(image)], options(s=s))
    assert learned.stop == "converged"
    assert learned.predict(Picture(image)).reconstruction[32:37, 32:37].min() > 200


def test_a_volume_has_flat_patches_and_deep_windows(dictionary):
    volume = Picture(np.stack([waves(seed=seed) for seed in range(3)]))
    assert learn([volume, Picture(waves(20, 70))], options()).patches.shape[1:] == (5, 5, 3)
    for neigh, independent in ((1, True), (3, False)):
        windowed = changed(dictionary, neigh=neigh)
        slices = [windowed.predict(Picture(image)).labels for image in volume.values]
        assert np.array_equal(windowed.predict(volume).labels, slices) == independent


def test_eight_and_sixteen_bits_agree(dictionary):
    image = waves(seed=3)
    shallow, deep = Picture(image), Picture(image.astype(np.uint16) * 257)
    assigned = dictionary.predict(deep)
    assert assigned.reconstruction.dtype == np.uint16
    np.testing.assert_array_equal(assigned.labels, dictionary.predict(shallow).labels)
    assert psnr(dictionary, deep) == pytest.approx(psnr(dictionary, shallow), abs=0.01)


def test_channels_must_match(dictionary):
    grey = Picture(waves(channels=1))
    with pytest.raises(SafError, match=r"1 channel.*learned on 3"):
        dictionary.predict(grey)
    with pytest.raises(SafError, match=r"1 channel.*some 3"):
        learn([Picture(waves()), grey], options())


@pytest.mark.parametrize("given", [{"kernel": "keops"}, {"kernel": "exact"}, {"sketch_power": 2}])
def test_products_over_all_pairs_are_refused(given):
    with pytest.raises(OptionError, match="all pairs"):
        plan_for(options(**given))


@pytest.mark.parametrize("step", ["auto", 0.25])
def test_arrays_round_trip_without_pickle(dictionary, step):
    original, file = changed(dictionary, step=step), io.BytesIO()
    np.savez(file, **original.to_arrays())
    file.seek(0)
    loaded = Dictionary.from_arrays(np.load(file, allow_pickle=False))
    assert_same(loaded, original)
    assert loaded.options == original.options


def test_every_array_is_required(dictionary):
    for missing in dictionary.to_arrays().keys() - {"kind", "format_version", "options"}:
        with pytest.raises(SafError, match=f"damaged.*{missing}"):
            Dictionary.from_arrays({name: array for name, array in dictionary.to_arrays().items() if name != missing})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("patches", np.zeros((6, 4, 4, 3))),
        ("patches", np.zeros((6, 5, 3, 3))),
        ("patches", np.zeros((6, 5, 5, 0))),
        ("patches", np.full((6, 5, 5, 3), np.nan)),
        ("patches", "text"),
        ("shares", [1.0]),
        ("scaling", [0.0, 0.0]),
        ("dtype", "nonsense"),
        ("sigma", 0.0),
        ("sigma", "auto"),
        ("options", "{"),
        ("shift_cost", -1.0),
        ("neigh", 4),
        ("rho", [1.0, 2.0]),
        ("step", "fast"),
        ("weights", "adaptive"),
    ],
)
def test_damage_is_reported(dictionary, name, value):
    with pytest.raises(SafError, match="damaged"):
        Dictionary.from_arrays(dictionary.to_arrays() | {name: np.array(value)})


def test_psnr_adds_up_over_tiles():
    image, scaling = waves(), Scaling(0, 255, "uint8")
    restored = waves(seed=1)
    parts = (squared_error(Picture(image[rows]), restored[rows], scaling) for rows in (slice(0, 7), slice(7, None)))
    expected = 10 * np.log10(255**2 / np.mean((image.astype(float) - restored) ** 2))
    assert sum(parts, SquaredError()).psnr == pytest.approx(expected)
    assert squared_error(Picture(image), image, scaling).psnr == np.inf
    floats = Picture(np.zeros((2, 2, 1)))
    assert squared_error(floats, floats.values + 5, Scaling(0, 50, "float64")).psnr == pytest.approx(20)


def test_the_map_keeps_invariant_distances(dictionary):
    edge = waves(5, 5).astype(float)
    patches = np.stack([np.zeros_like(edge), np.full_like(edge, 51), edge, np.rot90(edge)])
    points = multidimensional_scaling(dataclasses.replace(dictionary, prototypes=patches))
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(0.2 * 3**0.5, rel=0.05)
    assert np.linalg.norm(points[2] - points[3]) < 1e-3 < np.linalg.norm(points[2] - points[1])


def peak_bytes(run):
    tracemalloc.start()
    try:
        with using_threads(1):
            run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_memory_estimates_hold(dictionary):
    picture, chosen = Picture(waves(300, 300)), options(patch=3, c=20, max_steps=5)
    dictionary.predict(Picture(waves()))  # loading the kernels takes memory too
    for estimate, run in (
        (dictionary.cost(2).bytes, lambda: dictionary.predict(picture)),
        (plan_for(chosen).cost(3, 2).bytes, lambda: learn([picture], chosen)),
    ):
        assert estimate / 3 < peak_bytes(run) / 300**2 < estimate


def test_the_fingerprint_is_rebuilt_better_with_more_patches(data):
    picture = Picture(np.array(Image.open(data / "patches" / "fingerprint.png"))[..., None])
    learned = (learn([picture], options(c=c, s=1, patch=7, landmarks=100)) for c in (4, 10, 20))
    four, ten, twenty = (psnr(result, picture) for result in learned)
    assert four >= 15.3 and twenty > ten >= 16


def test_centred_distances_are_those_of_patches_less_their_means():
    image = waves(14, 37).astype(np.float32) / 255
    canvas = Canvas([Picture(image)], 5, centred=True)
    windows = sliding_window_view(np.pad(image, ((2, 2), (2, 2), (0, 0)), "reflect"), (5, 5), axis=(0, 1))
    windows = np.moveaxis(windows - windows.mean(axis=(3, 4), keepdims=True), 2, -1)
    errors = np.min([np.square(windows - turned).sum(axis=(2, 3, 4)) for turned in transforms(windows[6, 9])], axis=0)
    expected = minimum_filter(errors / 25, 5, mode="nearest").ravel()
    np.testing.assert_allclose(asymmetric_distances(canvas, canvas.patches([6 * 37 + 9]))[0], expected, atol=2e-6)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_centred_dictionary_suits_any_brightness_and_a_plain_one_does_not(preset):
    image = waves() // 2
    plain, centred = (learn([Picture(image)], options(centre=centre, preset=preset)) for centre in (False, True))
    centred = Dictionary.from_arrays(dataclasses.replace(centred, layout=ChannelLayout.of(Picture(image))).to_arrays())
    assert np.abs(centred.patches.mean(axis=(1, 2))).max() < 1e-3 and len(centred) > 1
    moved = Picture(np.rot90(image) + np.array([120, 10, 70], np.uint8))
    own, other = centred.predict(Picture(image)), centred.predict(moved)
    assert np.mean(np.rot90(own.labels) == other.labels) >= 0.99
    assert other.error.psnr == pytest.approx(own.error.psnr, abs=0.05) and own.error.psnr > psnr(plain, Picture(image))
    assert psnr(plain, moved) < own.error.psnr - 10
