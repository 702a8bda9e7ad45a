"""Which objects the command finds."""

import csv

import numpy as np
import pytest
from scipy import ndimage
from skimage.draw import disk, line

from tests.commands.running import save


def rows_of(result):
    with result.path("objects_table").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def pixels_of(result, label):
    return [int(row["pixels"]) for row in rows_of(result) if row["label"] == str(label)]


def with_discs(shape, centres, radius):
    mask = np.zeros(shape, bool)
    for centre in centres:
        mask[disk(centre, radius, shape=shape)] = True
    return mask


def noisy(mask, noise=5):
    return (40 + 160 * mask + np.random.default_rng(0).normal(0, noise, mask.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("flags", [(), ("--objects-of", 2)])
@pytest.mark.parametrize("width", [2, 3, 7])
def test_split_leaves_straight_fibres_whole(segmented, width, flags):
    mask = np.zeros((250, 160), bool)
    for row, rise in enumerate((20, 30, 40, 4, -25)):
        mask[line(45 + 42 * row, 15, 45 + 42 * row - rise, 145)] = True
    mask = ndimage.maximum_filter(mask, width)
    result = segmented("a.png", noisy(mask, 0), "--c", 2, "--split", *flags)
    assert len(pixels_of(result, 2)) == 5 and sum(pixels_of(result, 2)) == pytest.approx(mask.sum(), rel=0.05)


def test_split_leaves_the_ground_inside_a_mask_alone(segmented):
    save("well.png", with_discs((120, 120), [(60, 60)], 56).astype(np.uint8) * 255)
    centres = [(30, 40), (30, 51), (40, 85), (60, 20), (60, 60), (70, 60), (90, 40), (85, 90)]
    result = segmented("a.png", noisy(with_discs((120, 120), centres, 6.5)), "--c", 2, "--mask", "well.png", "--split")
    assert (len(pixels_of(result, 1)), len(pixels_of(result, 2))) == (0, len(centres))
    assert any("label 1" in note and "--objects-of" in note for note in result["notes"]) and not result["warnings"]


@pytest.mark.parametrize("flags", [(), ("--split",)])
def test_diagonal_connects_thin_fibres(segmented, flags):
    mask = np.zeros((90, 170), bool)
    for start in (10, 45, 80):
        mask[line(15, start, 74, start + 59)] = True
    assert pixels_of(segmented("a.png", noisy(mask, 0), "--c", 2, "--objects"), 2) == [1] * 180
    assert pixels_of(segmented("a.png", None, "--c", 2, "--diagonal", *flags), 2) == [60] * 3


def test_holes_below_the_least_size_are_filled_with_objects_of(segmented):
    whole = with_discs((80, 80), [(40, 40)], 30)
    small, large = with_discs((80, 80), [(30, 30)], 3.5), with_discs((80, 80), [(48, 48)], 8)
    save("a.png", noisy(whole & ~small & ~large, 0))
    result = segmented("a.png", None, "--c", 2, "--objects-of", 2, "--min-size", 50)
    assert (result.read("objects") == whole & ~large).all() and not result["notes"]
    assert not segmented("a.png", None, "--c", 2, "--objects-of", "all", "--min-size", 50).read("objects")[small].any()


@pytest.mark.parametrize("flags", [("--objects",), ("--objects-of", 2, "--split")])
def test_noisy_nuclei_shed_no_specks(segmented, flags):
    random, levels = np.random.default_rng(0), np.zeros((128, 192))
    for centre in [(y, x) for y in (32, 96) for x in (32, 96, 160)]:
        levels[disk(centre, 16)] = random.uniform(70, 95)
    image = 4 * random.poisson((7 + ndimage.gaussian_filter(levels, 3.5)) / 4)
    assert len(pixels_of(segmented("a.png", image.clip(0, 255).astype(np.uint8), "--c", 2, *flags), 2)) == 6


def test_objects_of_takes_ids_and_names(segmented, saf):
    image = np.full((60, 90), 20, np.uint8)
    image[10:30, 10:30], image[30:50, 50:80] = 120, 220
    save("a.png", image)
    names = ("--names", "resin,pore,grain")
    assert [row["name"] for row in rows_of(segmented("a.png", None, *names, "--objects-of", "3, Pore"))] == [
        "pore",
        "grain",
    ]
    assert saf("segment", "a.png", *names, "--objects-of", "crack").refused(2, "'crack'", "2 (pore)")


def test_split_warns_where_nothing_looks_like_an_object(segmented):
    clouds = sum(
        ndimage.gaussian_filter(np.random.default_rng(n).normal(size=(200, 200)), n) * n for n in (1, 2, 4, 8, 16)
    )
    result = segmented("a.tif", np.tanh(3 * clouds).astype(np.float32), "--c", 2, "--objects-of", 2, "--split")
    assert "few clear objects" in result["doubt"]
