"""--adapt, doubts and the check of strokes, through the command."""

import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter, zoom

from benchmarks.drawing import draw_strokes
from benchmarks.sections import section
from tests.commands.running import Result, sample, save

EXPOSURES = {"a": (0.2, 1.0, 0), "b": (0.02, 1.5, -10), "c": (0.6, 0.7, 20)}  # pores, gain and offset


@pytest.fixture
def truths(saf):
    """Of the sections in the folder `in`."""
    sections = {name: section(seed, *one, 3) for seed, (name, one) in enumerate(EXPOSURES.items())}
    for name, (image, _) in sections.items():
        save(f"in/{name}.png", image)
    return {name: truth + 1 for name, (_, truth) in sections.items()}


def draw(truths, *names):
    for name in names:
        save(f"strokes/{name}.png", draw_strokes(truths[name] - 1))


@pytest.mark.parametrize("flags", [("-c", 3), ("--scribbles", "strokes")])
def test_a_folder_and_its_saved_model_follow_each_exposure(saf, truths, flags):
    draw(truths, "a")
    done = saf("segment", "in", *flags, "--save-model", "m.npz", "--table", "t.csv")
    assert done.status == 0 and "warning" not in done.err and "doubt" not in done.err
    for name, truth in truths.items():
        assert np.mean(Result(name).labels == truth) > 0.995 and Result(name)["doubt"] is None
    assert Result("b")["adaptation"]["gain"] == [[pytest.approx(1.5, rel=0.02)]]
    assert saf("segment", "in/c.png", "--model", "m.npz", "--threads", 1, "-o", "alone").status == 0
    assert (Result("c", "alone").labels == Result("c").labels).all()


def test_tiles_get_the_exposure_of_the_whole_image(saf, truths, request):
    saf("segment", "in/a.png", "-c", 3, "--flatten", "on", "--save-model", "m.npz")
    save("c.tif", section(2, *EXPOSURES["c"], 3)[0], tile=(32, 32))
    saf("segment", "c.tif", "--model", "m.npz", "-o", "whole")
    request.getfixturevalue("in_tiles")
    saf("segment", "c.tif", "--model", "m.npz", "-o", "tiled")
    whole, tiled = Result("c", "whole"), Result("c", "tiled")
    assert tiled["tiles"] > 3 and whole["adaptation"] == tiled["adaptation"] and whole["adaptation"]["changed"]
    assert (whole.labels == tiled.labels).all() and np.mean(whole.labels == truths["c"]) > 0.99


def test_a_fading_series_keeps_its_classes(segmented):
    frames = [section(seed, 0.3, 1.4 * 0.75**seed, 5, 3) for seed in range(4)]
    images, truths = map(np.array, zip(*frames, strict=True))
    result = segmented("series.tif", images, "-c", 3, "--axes", "TYX", photometric="minisblack")
    gains = np.ravel(result["adaptation"]["gain"])
    assert np.mean(result.labels == truths + 1) > 0.99 and gains[1:] / gains[:-1] == pytest.approx(0.75, rel=0.03)


def test_off_keeps_the_classes_fixed_and_says_what_that_costs(saf, truths):
    saf("segment", "in/a.png", "-c", 3, "--save-model", "m.npz")
    done = saf("segment", "in/b.png", "--model", "m.npz", "--adapt", "off")
    assert Result("b")["adaptation"] is None and np.mean(Result("b").labels == truths["b"]) < 0.5
    assert "another exposure, and --adapt is off" in done.err and Result("b")["poor_fit"]
    assert "skipped" not in saf("segment", "in/b.png", "--model", "m.npz", "--skip-existing").err


def test_rescaled_scans_stay_fixed(saf):
    for name, (seed, gain) in {"a": (0, 1), "b": (1, 1.5)}.items():
        scan = nibabel.Nifti1Image(section(seed, 0.3, gain, 0, 3)[0].astype(np.int16)[..., None], np.eye(4))
        scan.header.set_slope_inter(2, -100)
        nibabel.save(scan, f"{name}.nii")
    saf("segment", "a.nii", "-c", 3, "--save-model", "m.npz")
    assert "calibrated units" in saf("segment", "b.nii", "--model", "m.npz").err and Result("b")["adaptation"] is None
    saf("segment", "b.nii", "--model", "m.npz", "--adapt", "on")
    assert Result("b")["adaptation"]["changed"]


def test_a_doubt_is_in_the_summary_the_table_and_the_closing_line(saf, truths):
    draw(truths, "a")
    save("in/odd.png", sample("camera"))
    for flags in ((), ("--skip-existing",)):
        done = saf("segment", "in", "--scribbles", "strokes", "--table", "t.csv", *flags)
        rows = list(csv.reader(Path("t.csv").read_text().splitlines()))
        assert rows[0][-1] == "doubt" and {row[0] for row in rows[1:] if row[-1]} == {str(Path("in/odd.png"))}
        assert rows[-1][-1] == Result("odd")["doubt"] and Result("odd")["poor_fit"]
        assert f"1 in doubt: draw next on {Path('in/odd.png')};" in done.err.splitlines()[-1]


def test_each_images_strokes_are_checked_against_the_others(saf, truths):
    draw(truths, "a", "b")
    draw({"c": np.take([0, 2, 1, 3], truths["c"])}, "c")  # two classes are swapped
    done = saf("segment", "in", "--scribbles", "strokes")
    assert "c.png 33%" in done.err and Result("c")["held_out_accuracy"] == pytest.approx(1 / 3, abs=0.01)
    Path("strokes/c.png").unlink()
    saf("segment", "in", "--scribbles", "strokes")
    assert [Result(name)["held_out_accuracy"] for name in "abc"] == [pytest.approx(1, abs=0.01)] * 2 + [None]


def grains(factor):
    """Fine grain on the left and coarse grain on the right, at `factor` times the resolution."""
    fields = [gaussian_filter(np.random.default_rng(1).normal(size=(96, 96)), width) for width in (1, 2.5)]
    image = zoom(np.hstack([field / field.std() for field in fields]), factor, grid_mode=True, mode="reflect")
    metadata = {"resolution": (factor, factor), "imagej": True, "metadata": {"unit": "um"}}
    return save(f"x{factor}.tif", (128 + 30 * image).clip(0, 255).astype(np.uint8), **metadata)


def test_cues_follow_the_pixel_size_or_both_sizes_are_named(saf):
    strokes = np.zeros((96, 192), np.uint8)
    strokes[8::20, 8:80], strokes[8::20, 112:184] = 1, 2
    saf("segment", grains(1), "--scribbles", save("s.png", strokes), "--save-model", "m.npz")
    done = saf("segment", grains(2), grains(0.25), "--model", "m.npz")
    labels = Result("x2").labels
    assert Result("x2")["adaptation"]["zoom"] == 2 and np.mean(labels == 1 + (np.arange(384) >= 192)) > 0.93
    assert "4 µm wide and those that were learned from 1 µm" in done.err
    save("wide.tif", np.tile(tifffile.imread("x2.tif"), (1, 6)))
    for folder, limit in (("whole", "1GB"), ("tiled", "300MB")):
        saf("segment", "wide.tif", "--model", "m.npz", "--pixel-size", "0.6um", "--max-memory", limit, "-o", folder)
    whole, tiled = Result("wide", "whole"), Result("wide", "tiled")
    assert tiled["tiles"] > 1 and np.mean(tiled.labels == whole.labels) > 0.9995


def test_what_cannot_follow_refuses_to(saf, truths):
    Path("p.txt").write_text("40\n150\n")
    assert saf("segment", "in", "--palette", "p.txt", "--adapt", "on").refused(2, "palette", "leave out --adapt on")
    old = Path(__file__).parents[1] / "stored" / "model-2.npz"
    assert saf("segment", "in", "--model", old, "--adapt", "on").refused(2, "learn it again")
