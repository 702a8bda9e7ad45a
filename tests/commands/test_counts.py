"""Counts and sizes as the command reports them, on the scenes that once gave wrong ones."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.objects_scenes import powder
from tests.commands.running import COMMAND, TIGHT, Result, sample, save
from tests.commands.test_finding import noisy, with_discs

SPLIT = ("--objects-of", 2, "--split")


def summed(result, label=2):
    return {key: values[label - 1] for key, values in result["object_statistics"][0].items() if "unit" not in key}


def test_objects_keep_to_the_class_that_was_taught_on_every_image(saf):
    centres = [(y, x) for y in range(20, 160, 40) for x in range(20, 200, 40)]
    for name, bright in (("a", centres[::2]), ("b", centres[1::2])):
        save(
            f"in/{name}.png",
            noisy(np.maximum(0.3 * with_discs((160, 200), centres, 10), with_discs((160, 200), bright, 10))),
        )
    strokes = np.zeros((160, 200), np.uint8)
    strokes[20, 15:26], strokes[20, 55:66], strokes[40, 10:190] = 2, 1, 1
    save("strokes/a.png", strokes)
    assert saf("segment", "in", "--scribbles", "strokes", *SPLIT).status == 0
    assert [Result(name)["objects"] for name in "ab"] == [10, 10]


@pytest.mark.parametrize("flags", [(), ("--split",)])
def test_the_rim_of_a_dish_is_one_object_and_does_not_move_the_median(segmented, flags):
    centres = [(y, x) for y in range(60, 200, 30) for x in range(60, 200, 30)]
    away = np.hypot(*np.indices((240, 240)) - 120)
    levels = np.where(with_discs(away.shape, centres, 5) | (np.abs(away - 112) < 3), 1, 0.5 * (away < 112))
    result = segmented("a.png", noisy(ndimage.gaussian_filter(levels, 0.8), 3), "--c", 3, "--objects-of", 3, *flags)
    assert result["objects"] == 26 and summed(result, 3)["d50"] == pytest.approx(9.4, abs=0.6)


def test_a_monolayer_is_a_slab(segmented):
    z, y, x = np.indices((10, 100, 100))
    volume = noisy(np.sqrt((z - 2.5) ** 2 + (y % 20 - 10) ** 2 + (x % 20 - 10) ** 2) < 4)
    result = segmented("a.npy", volume, "--axes", "ZYX", "--c", 2, "--objects-of", 2)
    assert summed(result)["count"] == 25 and summed(result)["d50"] == pytest.approx(8, abs=0.4)


def test_fine_grains_count_among_ones_ten_times_as_wide(segmented):
    image, truth = powder(3, 20, 0.9, 500)
    diameters = 2 * np.sqrt(np.bincount(truth.ravel())[1:] / np.pi)
    found = np.bincount(segmented("a.png", image, "--c", 2, *SPLIT).read("objects").ravel())[1:]
    assert diameters.max() > 10 * np.percentile(diameters, 10) and len(found) == pytest.approx(len(diameters), rel=0.05)
    assert 2 * np.sqrt(np.median(found) / np.pi) == pytest.approx(np.median(diameters), rel=0.05)


def test_the_count_of_real_nuclei_survives_a_flip_a_crop_and_tiles(segmented):
    nuclei = sample("nuclei")
    counts = [segmented("a.png", image, "--c", 2, *SPLIT)["objects"] for image in (nuclei[::-1], nuclei[1:], nuclei)]
    assert counts == pytest.approx([counts[-1]] * 3, rel=0.02)
    save("b.png", np.pad(nuclei, [(0, 0), (0, 300)], "symmetric"))
    whole, tiled = (segmented("b.png", None, "--c", 2, *SPLIT, *flags).summary for flags in ((), TIGHT))
    assert tiled["tiled"] and tiled["objects"] == pytest.approx(whole["objects"], rel=0.02)


@pytest.mark.skipif(sys.platform != "linux", reason="the unit of the peak differs")
def test_many_objects_stay_within_the_memory(segmented):
    dots = noisy((np.indices((2400, 2400)) % 6 < 3).all(axis=0))
    flags = ["--c", "2", "--objects-of", "2", "--max-memory", "300MB"]
    segmented("b.tif", dots[:600, :600], *flags[:4], *TIGHT)  # the compiler takes memory of its own
    save("a.tif", dots)
    measure = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:]); print(r.getrusage(-1).ru_maxrss)"
    peak = subprocess.check_output([sys.executable, "-c", measure, *COMMAND, "segment", "a.tif", *flags])
    lines = Result("a").path("objects_table").read_text().splitlines()
    assert len(lines) == 160_001 and lines[-1].startswith("a.tif,160000,2,,9,") and int(peak) * 1024 < 300e6


def test_cells_that_fill_the_field_are_not_taken_for_the_ground(segmented):
    y, x = np.indices((240, 260))
    centres = np.stack(np.mgrid[10:240:20, 10:260:20], axis=-1).reshape(-1, 2).astype(float)
    centres += np.random.default_rng(0).uniform(-5, 5, centres.shape)
    nearest, second = np.sort(np.hypot(y[..., None] - centres[:, 0], x[..., None] - centres[:, 1]))[..., :2].T
    gaps = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=y.shape), 2)
    walls = (second - nearest < 3).T & (gaps < np.quantile(gaps, 0.75))
    result = segmented("a.png", noisy(ndimage.gaussian_filter(1.0 - walls, 0.8)), "--c", 2, "--split")
    assert "label 1 is taken for the ground" in " ".join(result["notes"])
    assert result["objects"] == pytest.approx(len(centres), rel=0.1)
