"""saf_cli.score on tiny arrays with known answers."""

import dataclasses
import doctest

import numpy as np
import pytest

import saf_cli
from saf_cli import SafError, score
from saf_cli.api import scoring
from saf_cli.jobs.scoring import reading
from saf_cli.measure import agreement


def grid(text):
    return np.array([[int(letter.replace(".", "0")) for letter in row] for row in text.split()])


def counts(result):
    return result.true_objects, result.found_objects, result.matched_objects


def test_the_docstring_example():
    assert doctest.testmod(scoring) == (0, 3)


def test_the_measures():
    result = score([1, 1, 1, 2, 2, 2, 2, 2, 1], [1, 1, 1, 1, 2, 2, 2, 2, 0], ignore=0)
    assert (result.pixels, result.unscored, result.confusion) == (8, 1, ((3, 1), (0, 4)))
    assert (result.accuracy, result.kappa, result.mean_iou) == pytest.approx((7 / 8, 3 / 4, (3 / 4 + 4 / 5) / 2))
    assert result.ari == pytest.approx((9 - 12 * 13 / 28) / (12.5 - 12 * 13 / 28))
    assert (result.classes[0].dice, result.classes[0].share_error) == pytest.approx((6 / 7, -1 / 8))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.ari = 1


def test_huge_counts_do_not_overflow():
    table = np.array([[3, 1], [1, 3]]) * 10**11
    assert (agreement.kappa(table), agreement.adjusted_rand_index(table)) == pytest.approx((0.5, 0.25))


@pytest.mark.parametrize(
    ("found", "truth", "options", "pixels"),
    [
        ([1, 1, 2], [0, 0, 255], {}, 3),
        ([1, 1, 2], [0, 0, 1], {}, 3),
        ([0, 0, 255], [False, False, True], {}, 3),
        ([0, 0, 0], [0, 0, 0], {}, 3),
        ([1, 1, 1, 2, 2, 2], [0, 0, 1, 2, 0, 0], {}, 2),
        ([1, 2, 3, 3], [0, 1, 2, 255], {"ignore": 255}, 3),
        ([0, 1, 2, 0], [0, 1, 2, -1], {"ignore": -1}, 3),
        ([0, 1, 2], [0, 1, 2], {"ignore": "none"}, 3),
        ([7, 7, 1], [7, 7, 0], {"ignore": 0}, 2),
        ([3, 1, 2], [1, 2, 3], {"match": True}, 3),
        ([1, 2, 2], [1.0, 2.0, np.nan], {}, 2),
        ([1, 2, 2], np.ma.array([1, 2, 1], mask=[0, 0, 1]), {}, 2),
        (np.array([[2, 1] * 4]), np.array([[(255, 0, 0), (0, 0, 255)] + [(0, 0, 0)] * 6]), {}, 2),
        ([1] * 20 + [2, 3], [0] * 20 + [1, 2], {}, 22),
        ([0] * 20 + [1, 2], [0] * 20 + [1, 2], {}, 22),
    ],
)
def test_a_perfect_result_has_no_warning(found, truth, options, pixels):
    result = score(found, truth, **options)
    assert (result.accuracy, result.ari, result.mean_iou, result.pixels, result.warnings) == (1, 1, 1, pixels, ())


@pytest.mark.parametrize(
    ("found", "truth", "words"),
    [
        ([2, 2, 1, 1], [1, 1, 2, 2], "match=True"),
        ([2, 2, 1, 1], [0, 0, 9, 9], "match=True"),
        ([1] * 50 + [3, 2], [1] * 50 + [2, 3], "match=True"),
        ([1, 1, 1], [5, 6, 7], "match=True"),
        ([1, 1, 1, 2, 2], [0, 1, 1, 2, 2], "ignore=0"),
        ([1, 2, 2], [0, 1, 255], "ignore=255"),
        ([1, 2, 0], [1, 2, 2], "label 0"),
        ([1] * 20, range(1, 21), "objects=True"),
    ],
)
def test_a_misleading_number_has_a_warning(found, truth, words, caplog):
    warnings = " ".join(score(found, truth).warnings)
    assert words in warnings and "--" not in warnings and words in caplog.text


def test_labels_left_over_count_as_wrong():
    result = score([5, 5, 6, 7, 7], [1, 1, 1, 2, 2], match=True)
    assert [(one.id, one.label) for one in result.classes] == [(1, 5), (2, 7), (None, 6)]
    assert (result.accuracy, result.confusion) == (0.8, ((2, 0, 1), (0, 2, 0), (0, 0, 0)))


def test_a_segmentation_leaves_out_what_it_excluded():
    truth = np.tile(np.arange(20) >= 10, (20, 1))
    mask = np.ones(truth.shape, bool)
    mask[:5] = False
    result = score(saf_cli.segment(truth * 200.0 + 20, c=2, mask=mask), truth)
    assert (result.accuracy, result.pixels, result.excluded, result.warnings) == (1, 300, 100, ())


@pytest.mark.parametrize(
    ("found", "truth", "options", "words"),
    [
        ([1, 2], [1, 2, 3], {}, "found is 1 × 2 but truth is 1 × 3"),
        (np.ones((2, 5, 5)), np.ones((5, 5)), {}, "same size"),
        ([0.5, 1], [1, 2], {}, "found: it holds fractions"),
        ([], [], {}, "found must be"),
        ([1, 2], ["a", "b"], {}, "truth must hold"),
        ([1, 2], [9, 9], {"ignore": 9}, "no pixel"),
        ([1, 2], [1, 2], {"ignore": 1.5}, "^ignore must be"),
        (range(2000), range(2000), {}, "objects=True"),
    ],
)
def test_bad_input_is_refused(found, truth, options, words):
    with pytest.raises(SafError, match=words):
        score(found, truth, **options)


TRUTH = grid("11.22... 11.22... ........ 3344.... 3344.... ........")


def test_objects_match_above_half_of_their_union():
    result = score(grid("77.5.... 7..5.... ........ 2222..1. 2222.... ........"), TRUTH, objects=True)
    assert counts(result) == (4, 4, 1) and (result.object_f1, result.count_error) == (0.25, 0)


@pytest.mark.parametrize("found", [TRUTH > 0, (TRUTH > 0) + 1, 2 - (TRUTH > 0)])
def test_a_mask_or_classes_are_taken_by_their_parts(found):
    assert counts(score(found, TRUTH, objects=True)) == (4, 3, 2)
    assert counts(score(found, TRUTH > 0, objects=True)) == (3, 3, 3)


@pytest.mark.parametrize("found", [TRUTH, TRUTH + 1])
def test_dots_match_the_objects_that_they_lie_in(found):
    dots = grid("1....... .1..1... ......1. 1..1.... ........ ........")
    assert counts(score(found, dots, objects=True)) == (6, 4, 4)


def test_a_speck_among_outlines_is_no_point():
    truth = TRUTH.copy()
    truth[3:5, 2:4], truth[3, 3] = 0, 4
    assert counts(score(TRUTH, truth, objects=True)) == (4, 4, 3)


def test_a_numbered_ground_is_no_object():
    result = score(TRUTH + 1, TRUTH, objects=True)
    assert counts(result) == (4, 4, 4) and result.accuracy == 1 and not result.warnings


def test_an_id_in_two_pieces_is_one_object():
    truth = TRUTH.copy()
    truth[2, 5] = 2
    assert counts(score(TRUTH, truth, objects=True)) == (4, 4, 4)


def test_objects_on_unscored_pixels_do_not_count():
    assert counts(score(TRUTH, np.where(TRUTH == 2, 255, TRUTH), objects=True, ignore=255)) == (3, 3, 3)


def test_without_objects_nothing_is_defined():
    result = score(TRUTH * 0, TRUTH * 0, objects=True)
    assert counts(result) == (0, 0, 0) and result.object_f1 is None and result.kappa is None


@pytest.mark.parametrize("objects", [False, True])
def test_blocks_change_nothing(objects, monkeypatch):
    rng = np.random.default_rng(0)
    truth = rng.random((5, 9, 11)) < 0.25
    found = truth ^ (rng.random(truth.shape) < 0.05)
    whole = score(found, truth, objects=objects)
    monkeypatch.setattr(reading, "_BLOCK_PIXELS", 30)
    monkeypatch.setattr(reading, "_MOST_IN_MEMORY", 0)
    assert score(found, truth, objects=objects) == whole
