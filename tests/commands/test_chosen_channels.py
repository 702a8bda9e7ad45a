"""Channels that --channels leaves out are only measured."""

import csv
from pathlib import Path

import numpy as np
import pytest

import saf_cli
from tests.commands.running import sample, save

SPLIT = ("--objects-of", 2, "--split")


def stained(zeroed=False):
    """Twelve nuclei in channel 2, which touch in pairs. Channel 1 has bright dots in them, and beside them."""
    y, x = np.indices((120, 150))
    centres = [(row, left + step) for row in (22, 60, 98) for left in (28, 100) for step in (0, 19)]
    nuclei = np.any([np.hypot(y - row, x - column) < 11 for row, column in centres], axis=0)
    dots = np.any([np.hypot(y - row, x - column) < 5 for row in (22, 60, 98) for column in (28, 47, 74, 100)], axis=0)
    image = np.dstack([220 * dots, 120 * nuclei]) + 20
    image = (image + np.random.default_rng(0).normal(0, 4, image.shape)).clip(0, 255).astype(np.uint8)
    if zeroed:
        image[..., 0] = 0
    return image


def save_stained(name, zeroed=False, order=(0, 1)):
    planes, names = np.moveaxis(stained(zeroed), -1, 0)[list(order)], [["GFP", "DAPI"][at] for at in order]
    save(name, planes, ome=True, metadata={"axes": "CYX", "Channel": {"Name": names}})


@pytest.mark.parametrize("tiled", [False, True])
def test_split_looks_only_at_the_chosen_channels(segmented, request, tiled):
    if tiled:
        request.getfixturevalue("in_tiles")
    save_stained("a.tif")
    save_stained("zeroed.tif", zeroed=True)
    found = segmented("a.tif", None, "--c", 2, "--channels", 2, *SPLIT)
    ids = found.read("objects")
    assert found["objects"] == 12
    assert np.array_equal(ids, segmented("zeroed.tif", None, "--c", 2, "--channels", 2, *SPLIT).read("objects"))
    with Path("saf-out/a.objects.csv").open(encoding="utf-8-sig") as file:
        sums = [float(row["sum_GFP"]) for row in csv.DictReader(file)]
    assert sums == np.bincount(ids.ravel(), stained()[..., 0].ravel())[1:].tolist()


def test_a_model_finds_its_channels_in_another_order(segmented):
    save_stained("zeroed.tif", zeroed=True)
    save_stained("turned.tif", order=(1, 0))
    learned = segmented("zeroed.tif", None, "--c", 2, "--channels", "dapi", "--save-model", "m.npz", *SPLIT)
    applied = segmented("turned.tif", None, "--model", "m.npz", *SPLIT)
    assert np.array_equal(applied.read("objects"), learned.read("objects"))


@pytest.mark.parametrize("channels", [[2], ["dapi"]])
def test_measure_objects_takes_channels(channels):
    labels, options = stained()[..., 1] > 80, {"split": True, "channel_names": ["GFP", "DAPI"]}
    found = saf_cli.measure_objects(labels, stained(), channels=channels, **options)
    assert np.array_equal(found.ids, saf_cli.measure_objects(labels, stained(zeroed=True), **options).ids)
    assert found.ids.max() == 12 and found.table["mean_GFP"].max() > 50
    assert not saf_cli.measure_objects(labels & False, stained(), channels=channels, **options).ids.any()
    with pytest.raises(saf_cli.SafError, match="no channel 3"):
        saf_cli.measure_objects(labels, stained(), channels=[3])


def test_a_segmentation_splits_by_its_own_channels():
    results = (saf_cli.segment(stained(zeroed), c=2, channels=[2]) for zeroed in (False, True))
    assert np.array_equal(*(result.objects(objects_of=2, split=True).ids for result in results))


def test_another_channel_neither_numbers_the_labels_nor_merges_regions(segmented):
    grey = sample("cat")[:120, :160, 1]
    flags = "--c", 12, "--channels", 2, "--regions", "--axes", "YXC"
    first = segmented("a.npy", np.dstack([255 - grey // 4 * 4, grey // 2]), *flags)
    second = segmented("b.npy", np.dstack([0 * grey, grey // 2]), *flags)
    assert np.array_equal(first.labels, second.labels) and np.array_equal(first.read("regions"), second.read("regions"))
