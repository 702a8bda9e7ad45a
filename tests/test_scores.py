import numpy as np
import pytest
from scipy.io import loadmat

from benchmarks.cases import load_humans
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr, region_scores


def scores_at(folder, scale):
    return region_scores(
        (loadmat(path)["segs"][0, scale - 1], load_humans(folder / "groundTruth" / path.name))
        for path in sorted((folder / "segs").glob("*.mat"))
    )


def test_region_scores_match_the_bsds500_benchmark(data):
    fine, coarse = (scores_at(data / "bsds-scorer", scale) for scale in (1, 2))
    assert fine.rand_index == pytest.approx(0.826926, abs=5e-7)
    assert coarse.covering == pytest.approx(0.654023, abs=5e-7)
    assert coarse.variation_of_information == pytest.approx(1.36877, abs=5e-6)


def test_a_renamed_partition_scores_perfectly():
    truth = np.random.default_rng(0).integers(4, size=(9, 7))
    assert adjusted_rand_index(10 - truth, truth) == 1
    assert region_scores([(10 - truth, [truth])]) == pytest.approx((1, 1, 0))


def test_adjusted_rand_index_ignores_unscored_pixels():
    # Of 6 pairs, 1 is together in both, 1 in the labels and 2 in the truth: (1 - 1/3) / (3/2 - 1/3).
    assert adjusted_rand_index(np.array([0, 0, 1, 2, 0, 1]), np.array([0, 0, 1, 1, 255, 255])) == pytest.approx(4 / 7)


def test_psnr_does_not_wrap_unsigned_values():
    assert psnr(np.zeros(4, np.uint8), np.full(4, 51, np.uint8)) == pytest.approx(20 * np.log10(5))


def test_boundary_length_counts_both_axes():
    assert boundary_length(np.array([[1, 1, 2], [1, 3, 2]], np.uint8)) == 4 / 6
