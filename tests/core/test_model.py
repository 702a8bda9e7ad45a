import numpy as np
import pytest

from saf_cli import SafError, segment
from saf_cli.models.fit import fit_model
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.store import restore
from saf_cli.options import Options
from saf_cli.picture import Picture
from tests.pictures import COLOURS, sample

CAT = Picture(sample("cat")[::2, ::2])


def fit(picture, palette=None, **options):
    model, (prediction,) = fit_model([picture], plan_for(Options.resolve(**options), palette is not None), palette)
    return model, prediction.labels


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"s": 0, "weights": "nonlocal", "neigh": 3},
        {"preset": "paper", "step": "auto"},
        {"preset": "paper", "max_steps": 3},
        {"features": "texture", "c": 3},
        {"palette": COLOURS.astype(float)},
        {"c": 1},
        {"c": 3, "space": "chroma", "flatten": "on", "channels": (1, 2)},
        {"c": 4, "step": 0.5, "rho": 0.3},
        {"max_steps": 2},
        {"palette": COLOURS.astype(float), "weights": "uniform"},
    ],
)
def test_a_stored_model_repeats_its_run(options):
    model, labels = fit(CAT, **options)
    model = restore(model.to_arrays(), "model")
    np.testing.assert_array_equal(model.predict(CAT).labels, labels, strict=True)


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "step": "auto"}])
def test_a_crop_keeps_its_ids_beyond_the_halo(options):
    photo = Picture(sample("coffee"))
    model, labels = fit(photo, **options)
    halo = model.halo(2)[0]
    inner = model.predict(photo.crop(np.s_[20:, 70:]), np.s_[halo:, halo:]).labels
    assert (inner == labels[20 + halo :, 70 + halo :]).mean() >= 0.999


def test_an_8_bit_model_labels_the_same_image_in_16_bits():
    model, labels = fit(CAT)
    np.testing.assert_array_equal(model.predict(Picture(CAT.values.astype(np.uint16) * 257)).labels, labels)


def test_an_image_of_another_kind_is_refused():
    model = fit(CAT)[0]
    for values, cause in [(CAT.values[..., :1], "1 channel"), (CAT.values[None], "3-D"), (CAT.values / 255, "float64")]:
        with pytest.raises(SafError, match=cause):
            model.predict(Picture(values))


@pytest.mark.parametrize("options", [{}, {"s": 0.5}, {"sigma": 0.5}, {"c": 3, "space": "log", "flatten": "on"}])
def test_a_missing_or_misshapen_array_is_caught(options):
    arrays = fit(CAT, **options)[0].to_arrays()
    for name, array in arrays.items():
        is_optional = name in ("sizes", "rim_width")
        for damage in ({}, {name: array[None, None]})[is_optional:]:
            with pytest.raises(SafError, match="not a saf model" if name in ("kind", "format_version") else "damaged"):
                restore({key: value for key, value in arrays.items() if key != name} | damage, "model")


def test_other_defaults_leave_the_calibration_alone(monkeypatch):
    options = {"neigh": 9, "c": 20, "regions": True}
    before = segment(CAT.values, **options)
    monkeypatch.setattr(Options, "neigh", 3)
    monkeypatch.setattr(Options, "c", 4)
    after = segment(CAT.values, **options)
    np.testing.assert_array_equal([after.labels, after.regions], [before.labels, before.regions])
