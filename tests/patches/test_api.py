import numpy as np
import pytest

from benchmarks.scores import psnr
from saf_cli import Dictionary, SafError, apply_patches, learn_patches, segment
from tests.pictures import sample

CAMERA = sample("camera")[::3, ::3]


def test_a_dictionary_carries_over_to_another_image():
    dictionary = learn_patches([CAMERA[:50], CAMERA[50:, :60]], c=8, patch=5)
    result = apply_patches(Dictionary.from_arrays(dictionary.to_arrays()), CAMERA.T)
    assert dictionary.patches.shape == (8, 5, 5, 1) and result.labels.shape == result.reconstruction.shape == (86, 86)
    assert result.psnr == pytest.approx(psnr(result.reconstruction, CAMERA.T)) and result.psnr > 20


def test_segment_with_patches_learns_and_applies():
    options = {"c": 5, "patch": 5, "s": 1, "neigh": 3}
    both, apart = segment(CAMERA, features="patches", **options), learn_patches(CAMERA, **options)
    np.testing.assert_array_equal(both.prototypes, apart.patches)
    np.testing.assert_array_equal(both.reconstruction, apply_patches(apart, CAMERA).reconstruction)


def test_masks_must_match_the_images():
    with pytest.raises(SafError, match="each of the 2 image"):
        learn_patches([CAMERA, CAMERA], masks=[CAMERA > 0])


def test_the_step_limit_of_learning_does_not_cut_applying_short():
    dictionary, seen = learn_patches(CAMERA, c=4, patch=3, max_steps=2), []
    apply_patches(dictionary, CAMERA, progress=seen.append)
    assert dictionary.stop == "max_steps" and len(seen) > 20
