import numpy as np
import pytest

from saf_cli import SafError
from saf_cli.models.pixels import arrays as model_arrays
from saf_cli.models.pixels.fitting import Problem
from saf_cli.options import Options
from saf_cli.picture import Picture
from tests.pictures import COLOURS, sample

CAT = Picture(sample("cat")[::2, ::2])


def fit(picture, palette=None, **options):
    return Problem([picture], Options.resolve(**options), palette).solve()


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
    ],
)
def test_a_stored_model_repeats_its_run(options):
    learned = fit(CAT, **options)
    model = model_arrays.from_arrays(model_arrays.to_arrays(learned.model))
    np.testing.assert_array_equal(model.label(CAT), learned.labels[0], strict=True)


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "step": "auto"}])
def test_a_crop_keeps_its_ids_beyond_the_halo(options):
    photo = Picture(sample("coffee"))
    learned = fit(photo, **options)
    halo = learned.model.halo()[0]
    inner = learned.model.label(photo.crop(np.s_[20:, 70:]))[halo:, halo:]
    assert (inner == learned.labels[0][20 + halo :, 70 + halo :]).mean() >= 0.999


def test_an_8_bit_model_labels_the_same_image_in_16_bits():
    learned = fit(CAT)
    np.testing.assert_array_equal(learned.model.label(Picture(CAT.values.astype(np.uint16) * 257)), learned.labels[0])


def test_an_image_of_another_kind_is_refused():
    model = fit(CAT).model
    for values, cause in [(CAT.values[..., :1], "1 channel"), (CAT.values[None], "3-D"), (CAT.values / 255, "float64")]:
        with pytest.raises(SafError, match=cause):
            model.label(Picture(values))


def test_a_missing_or_misshapen_array_is_caught():
    arrays = model_arrays.to_arrays(fit(CAT).model)
    for name, array in arrays.items():
        for damage in ({}, {name: array[None, None]}):
            with pytest.raises(SafError, match="damaged"):
                model_arrays.from_arrays({key: value for key, value in arrays.items() if key != name} | damage)
