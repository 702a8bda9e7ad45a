"""`fit`, `predict`, `save` and `load`, and their agreement with the commands."""

from pathlib import Path

import numpy as np
import pytest

import saf_cli
from saf_cli import Dictionary, SafError
from tests.commands.running import listing, sample, save

CAT = sample("cat")[:70, :90]
PATCHES = {"features": "patches", "c": 4, "patch": 3}
KINDS = [{"c": 4}, {"preset": "paper", "c": 3, "step": "auto"}, {"features": "texture", "c": 3}, PATCHES]


@pytest.mark.parametrize("options", [*KINDS, {"palette": [[0, 0, 0], [150, 110, 90]]}])
def test_fit_then_predict_is_segment_and_the_command_takes_the_file(segmented, options):
    model, whole = saf_cli.fit(CAT, **options), saf_cli.segment(CAT, regions=True, **options)
    model.save("m.npz")
    for one in (model, saf_cli.load("m.npz")):
        result = one.predict(CAT, regions=True)
        for name in ("labels", "prototypes", "reconstruction", "regions"):
            np.testing.assert_array_equal(getattr(result, name), getattr(whole, name), strict=True)
        assert one.options == whole.options and not one.prototypes.flags.writeable
    np.testing.assert_array_equal(segmented("a.png", CAT, "--model", "m.npz").labels, whole.labels)


@pytest.mark.parametrize("options", KINDS)
def test_the_command_fits_the_same_model_in_as_many_steps(segmented, options):
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    command, python = segmented("a.png", CAT, *flags, "--save-model", "m.npz"), saf_cli.segment(CAT, **options)
    assert (command["steps"], command["stop"]) == (python.steps, python.stop)
    np.testing.assert_array_equal(saf_cli.load("m.npz").predict(CAT).labels, python.labels)


def test_several_images_share_their_labels_in_any_depth():
    dark, light = np.full((9, 9), 10, np.uint8), np.full((7, 12), 200, np.uint8)
    light[0], mask = 90, np.indices(light.shape)[0] > 0
    model = saf_cli.fit([dark, light], masks=[None, mask])
    result = model.predict(light.astype(np.uint16) * 257, mask=mask)
    assert (model.prototypes.tolist(), result.prototypes.tolist()) == ([[10], [200]], [[2570], [51400]])
    assert (result.labels == 2 * mask).all() and result.sizes.tolist() == [0, 72]


@pytest.mark.parametrize(
    ("images", "cause"), [([], "no image"), ([CAT, CAT[..., :2]], "2 channel"), ([CAT, CAT[None]], "3-D")]
)
def test_images_that_cannot_share_a_model_are_refused(images, cause):
    with pytest.raises(SafError, match=cause):
        saf_cli.fit(images)


def test_a_quadratic_model_has_prototypes_but_neither_predicts_nor_saves(saf):
    model = saf_cli.fit(CAT[:12, :12], c=2, sketch_power=2)
    for call in (lambda: model.predict(CAT), lambda: model.save("m.npz")):
        with pytest.raises(SafError, match="quadratic"):
            call()
    assert model.prototypes.shape == (2, 3) and listing(".") == []


def test_saving_replaces_a_model_and_no_other_file(saf):
    for c in (2, 3):
        saf_cli.fit(CAT, c=c).save("m.npz")
    model = saf_cli.load(Path("m.npz"))
    np.savez("mine.npz", kind="notes"), Path("mine.txt").write_text("mine")
    for path in map(Path, ("mine.npz", "mine.txt")):
        before = path.read_bytes()
        with pytest.raises(SafError, match="not a model"):
            model.save(path)
        with pytest.raises(SafError, match=f"{path}.*not a saf model"):
            saf_cli.load(path)
        assert path.read_bytes() == before
    assert model.options.c == 3 and listing(".") == ["m.npz", "mine.npz", "mine.txt"]


@pytest.mark.parametrize("absent", [(), ("kind", "format_version", "options")], ids=["now", "release 0.1"])
def test_a_dictionary_saved_by_numpy_opens_everywhere(saf, segmented, absent):
    dictionary = saf_cli.learn_patches(CAT, c=4, patch=3)
    np.savez("d.npz", **{name: array for name, array in dictionary.to_arrays().items() if name not in absent})
    labels = saf_cli.apply_patches(dictionary, CAT).labels
    assert saf("patches", "apply", "d.npz", save("a.png", CAT)).status == 0
    assert (segmented("a.png", None, "--model", "d.npz").labels == labels).all()
    assert (saf_cli.load("d.npz").predict(CAT).labels == labels).all()
    with np.load("d.npz") as arrays:
        assert (Dictionary.from_arrays(arrays).patches == dictionary.patches).all()


def test_from_arrays_tells_a_newer_version_and_another_kind_from_damage(saf):
    with pytest.raises(SafError, match=r"version 99.*upgrade"):
        Dictionary.from_arrays(saf_cli.learn_patches(CAT, c=2, patch=3).to_arrays() | {"format_version": np.array(99)})
    saf_cli.fit(CAT, c=2).save("m.npz")
    with np.load("m.npz") as arrays, pytest.raises(SafError, match="holds a 'model', not a 'dictionary'"):
        Dictionary.from_arrays(arrays)


def test_every_function_is_guarded_by_its_own_estimate(monkeypatch):
    model, dictionary = saf_cli.fit(CAT, c=4), saf_cli.learn_patches(CAT, c=4, patch=3)
    monkeypatch.setattr("saf_cli.limits.BASE_BYTES", 0)
    monkeypatch.setattr("saf_cli.limits.available_bytes", lambda: 700 * 70 * 90)
    assert saf_cli.segment(CAT, c=4).clusters == 4  # pixels need less than this, and patches more
    for function in (saf_cli.segment, saf_cli.fit, saf_cli.learn_patches):
        with pytest.raises(SafError, match="6,300 pixels need"):
            function(CAT, **PATCHES)
    monkeypatch.setattr("saf_cli.limits.available_bytes", lambda: 1000)
    for predict in (model.predict, lambda image: saf_cli.apply_patches(dictionary, image)):
        with pytest.raises(SafError, match="6,300 pixels need"):
            predict(CAT)


def test_the_package_says_that_it_is_typed():
    assert Path(saf_cli.__file__).with_name("py.typed").exists()
