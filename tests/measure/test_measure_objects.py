"""The arguments of `saf_cli.measure_objects`."""

import numpy as np
import pytest

import saf_cli

LABELS = np.zeros((12, 16), np.uint32)
LABELS[2:5, 2:5], LABELS[5:7, 5:7], LABELS[8:10, 9:14] = 7, 7, 70_000
IMAGE = np.dstack([LABELS % 10, np.indices(LABELS.shape)[1]])


def test_labels_keep_their_ids_and_the_ground_cuts_nothing():
    found = saf_cli.measure_objects(LABELS, IMAGE, names={7: "cell"}, channel_names=["DAPI", "GFP"])
    table = {heading: column.tolist() for heading, column in found.table.items()}
    assert (table["label"], table["name"]) == ([7, 7, 70_000], ["cell", "cell", ""])
    assert (table["touches_border"], table["max_GFP"]) == ([False] * 3, [4, 6, 13])
    assert found.statistics["count"].tolist() == [2, 1] and (found.ids > 0).tolist() == (LABELS > 0).tolist()


@pytest.mark.parametrize("objects_of", [7, "cell", ["cell"], np.array([7])])
def test_objects_of_some_labels(objects_of):
    found = saf_cli.measure_objects(LABELS, IMAGE, objects_of=objects_of, names={7: "cell"}, diagonal=True)
    assert found.table["pixels"].tolist() == [13] and np.isnan(found.statistics["count"][1])


def test_a_mask_marks_the_objects_beside_it():
    found = saf_cli.measure_objects(LABELS, IMAGE, mask=IMAGE[..., 1] < 12)
    assert found.table["touches_border"].tolist() == [False, False, True] and found.table["pixels"][2] == 6


@pytest.mark.parametrize("shape", [(5, 5), (3, 5, 5)])
@pytest.mark.parametrize("objects_of", [None, 2])
def test_no_objects(shape, objects_of):
    found = saf_cli.measure_objects(np.zeros(shape, bool), np.zeros(shape), objects_of=objects_of, split=True)
    assert not found.ids.any() and not len(found.table["solidity"]) and found.statistics["count"].tolist() == [0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"labels": LABELS / 2}, "labels must hold integers"),
        ({"image": IMAGE[1:]}, "image must have the labels' shape"),
        ({"objects_of": "pore"}, "objects_of names 'pore'"),
        ({"objects_of": 0}, "objects_of names '0'"),
        ({"channel_names": ["a"]}, "channel_names must"),
        ({"names": ["cell", "pore"]}, "names must"),
        ({"unit": "mm"}, "spacing"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(saf_cli.SafError, match=cause):
        saf_cli.measure_objects(**{"labels": LABELS, "image": IMAGE} | changes)


def test_splitting_adds_no_object_that_was_erased_from_the_labels():
    y, x = np.indices((80, 120))
    discs = np.any([np.hypot(y - 40, x - centre) < 12 for centre in (20, 60, 81)], axis=0)
    image = 40 + 160 * discs + np.random.default_rng(0).normal(0, 5, discs.shape)
    assert saf_cli.measure_objects(discs & (x > 40), image, split=True).ids.max() == 2
