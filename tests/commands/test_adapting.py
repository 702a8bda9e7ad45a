"""--adapt, doubts and the check of strokes, through the command."""

import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter, zoom

import saf_cli
from benchmarks.drawing import draw_strokes
from tests.commands.running import Result, sample, save
from tests.scribbles.drawing import section
from tests.stored.inputs import phases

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


def cells(signal, seed=0, gain=1):
    """Thirty cells on a ground of 200."""
    y, x = np.mgrid[:160, :192]
    light = 200 + signal * (np.hypot(y % 32 - 16, x % 32 - 16) < 7)
    return np.rint(gain * (light + np.random.default_rng(seed).normal(0, 12, y.shape))).astype(np.uint16)


@pytest.mark.parametrize("flags", [("-c", 2), ("--scribbles", "s.png")])
def test_a_negative_control_stays_negative_unless_asked(saf, flags):
    save("s.png", draw_strokes((cells(900) > 600).astype(np.uint8)))
    saf("segment", save("stained.tif", cells(900)), *flags, "--save-model", "m.npz")
    images = {"control": cells(180, 1), "longer": cells(180, 2, gain=2), "shorter": cells(900, 3, gain=0.4)}
    saf("segment", *(save(f"{name}.tif", image) for name, image in images.items()), "--model", "m.npz")
    stained = Result("stained").labels
    assert (Result("control").labels == 1).all() and "--adapt on would count them" in Result("control")["doubt"]
    assert (Result("longer").labels == 1).all()
    assert np.mean(Result("shorter").labels == stained) > 0.999 and Result("shorter")["doubt"] is None
    saf("segment", "control.tif", "--model", "m.npz", "--adapt", "on")
    assert np.mean(Result("control").labels == stained) > 0.995


@pytest.mark.parametrize("control", ["a", "z"])
def test_a_control_that_is_learned_from_stays_negative_unless_asked(saf, control):
    save(f"in/{control}.tif", cells(120, 1))
    save("in/stained.tif", cells(900))
    saf("segment", "in", "-c", 2, "--save-model", "m.npz")
    assert (Result(control).labels == 1).all() and "--adapt on would count them" in Result(control)["doubt"]
    assert Result("stained")["doubt"] is None
    saf("segment", "in", "-c", 2, "--save-model", "m.npz", "--adapt", "on")
    assert np.mean(Result(control).labels == Result("stained").labels) > 0.995


def test_strokes_on_a_shorter_exposure_do_not_make_a_control_positive(saf):
    """Its ground is dark, so that the control's levels are those of that exposure. Only the noise differs."""
    strokes = draw_strokes((cells(900) > 600).astype(np.uint8))
    for name, signal, gain in (("a", 900, 1), ("b", 900, 0.3), ("control", 270, 1)):
        save(f"in/{name}.tif", cells(signal, len(name), gain) + np.uint16(200 - 200 * gain))
    save("strokes/a.png", strokes)
    save("strokes/b.png", strokes)
    saf("segment", "in", "--scribbles", "strokes")
    assert (Result("control").labels == 1).all() and np.mean(Result("a").labels == Result("b").labels) > 0.999


def test_strokes_on_faint_cells_teach_that_they_count(saf):
    strokes = draw_strokes((cells(900) > 600).astype(np.uint8))
    for seed, (name, signal) in enumerate({"a": 900, "b": 200, "c": 200}.items()):
        save(f"in/{name}.tif", cells(signal, seed))
    save("strokes/a.png", strokes)
    save("strokes/b.png", strokes)
    saf("segment", "in", "--scribbles", "strokes")
    assert np.mean(Result("c").labels == Result("a").labels) > 0.99


def test_a_signal_that_rises_is_off_at_first(segmented):
    frames = np.array([cells(signal, seed) for seed, signal in enumerate([100, 100, 150, 900, 900, 900])])
    result = segmented("t.tif", frames, "--names", "off,on", "--axes", "TYX", photometric="minisblack")
    assert (result.labels[:3] == 1).all() and np.mean((result.labels[3:] == 2) == (frames[3:] > 600)) > 0.999


@pytest.mark.parametrize(
    ("wet", "dry"),
    [((-0.3, 0.6), (0.3, 0.65)), ((-0.3, 0.6), (0.2, 0.9)), ((0.1, 0.7), (0.5, 0.72)), ((280, 281), (281, 282))],
)
def test_an_index_finds_no_water_on_dry_land(saf, wet, dry):
    land = (np.arange(96) >= 40).astype(int)[:, None].repeat(96, axis=1)
    for seed, (name, levels) in enumerate({"wet": wet, "dry": dry}.items()):
        noise = np.random.default_rng(seed).normal(0, 0.015, land.shape)
        save(f"{name}.tif", (np.take(levels, land) + noise).astype(np.float32))
    saf("segment", "wet.tif", "-c", 2, "--save-model", "m.npz")
    saf("segment", "dry.tif", "--model", "m.npz")
    assert (Result("dry").labels == 2).all()


@pytest.mark.parametrize("dense", ["a", "z"])
def test_a_section_without_pores_gets_none(saf, dense):
    save(f"in/{dense}.png", section(0, 0, 1, 0, 3)[0])
    save("in/porous.png", section(2, 0.2, 1, 0, 3)[0])
    saf("segment", "in", "--names", "pore,matrix,grain", "--save-model", "m.npz")
    assert [np.mean(Result(name).labels == 1) for name in (dense, "porous")] == pytest.approx([0, 0.2], abs=0.001)


def test_a_model_of_format_3_invents_no_class(segmented):
    """Its pores and bands have faded towards the matrix."""
    image = phases()
    faded = image - np.rint(0.8 * (np.take([400, 1000, 1500], np.digitize(image, (700, 1300))) - 1000))
    model = Path(__file__).parents[1] / "stored" / "model-3-exposed.npz"
    assert (segmented("faded.tif", faded.astype(np.uint16), "--model", model).labels == 2).all()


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
        assert rows[0][-2:] == ["doubt", "expected_accuracy"]
        assert {row[0] for row in rows[1:] if row[-2]} == {str(Path("in/odd.png"))}
        assert rows[-1][-2] == Result("odd")["doubt"] and Result("odd")["poor_fit"]
        assert float(rows[-1][-1]) == Result("odd")["expected_accuracy"] < 0.95 < float(rows[1][-1])
        assert f"1 in doubt: draw next on {Path('in/odd.png')};" in done.err.splitlines()[-1]


def test_each_images_strokes_are_checked_against_the_others(saf, truths):
    draw(truths, "a", "b")
    draw({"c": np.take([0, 2, 1, 3], truths["c"])}, "c")  # two classes are swapped
    done = saf("segment", "in", "--scribbles", "strokes")
    assert "c.png 33%" in done.err and Result("c")["held_out_accuracy"] == pytest.approx(1 / 3, abs=0.01)
    Path("strokes/c.png").unlink()
    saf("segment", "in", "--scribbles", "strokes")
    assert [Result(name)["held_out_accuracy"] for name in "abc"] == [pytest.approx(1, abs=0.01)] * 2 + [None]


def alloy(seed):
    """Large precipitates, and fine ones between them; and strokes that lie only on the former and on clear matrix."""
    random = np.random.default_rng(seed)
    large, fine = (gaussian_filter(random.normal(size=(192, 192)), width) for width in (9, 1.8))
    large, clear = large > np.quantile(large, 0.7), large < np.quantile(large, 0.2)
    truth = (large | (~clear & (fine > np.quantile(fine, 0.55)))).astype(np.uint8)
    image = (100 + 35 * gaussian_filter(1.0 * truth, 0.7) + random.normal(0, 14, truth.shape)).clip(0, 255)
    return image.astype(np.uint8), truth + 1, draw_strokes(np.select([large, clear], [1, 0], 255))


def test_strokes_keep_a_dispersed_phase_and_label_an_image_alone_as_in_its_folder(saf):
    image, truth, strokes = alloy(0)
    save("in/b.png", alloy(1)[0])
    saf("segment", save("in/a.png", image), "-c", 2, "-o", "none")
    saf("segment", "in/a.png", "--scribbles", save("strokes/a.png", strokes), "--confidence", "-o", "alone")
    saf("segment", "in", "--scribbles", "strokes")
    right, sure = Result("a", "alone").labels == truth, Result("a", "alone").read("confidence")
    assert right.mean() > np.mean(Result("a", "none").labels == truth) - 0.01
    assert (Result("a").labels == Result("a", "alone").labels).all() and Result("a")["trust"]["nearness"] < 0.5
    assert sure[right].mean() > 240 and 255 - sure[~right].mean() > 3 * (255 - sure[right].mean())


def test_where_held_out_strokes_fail_the_advice_is_the_network(saf):
    strokes = np.zeros((96, 96), np.uint8)
    strokes[4::16, 8:88], strokes[12::16, 8:88] = 1, 2
    for seed, name in enumerate("ab"):
        save(f"in/{name}.png", np.random.default_rng(seed).integers(0, 255, strokes.shape, np.uint8))
    done = saf("segment", "in", "--scribbles", save("strokes/a.png", strokes).parent)
    assert "try --features pretrained" in Result("b")["doubt"] and Result("b")["expected_accuracy"] < 0.7
    assert "try --features pretrained" in done.err.splitlines()[-1]


def test_shared_classes_do_not_depend_on_the_order_or_the_names_of_the_files(saf, monkeypatch):
    monkeypatch.setattr("saf_cli.jobs.learning.SAMPLE_PIXELS", 60_000)
    for folder, names in (("one", "abc"), ("other", "cba")):
        paths = [save(f"{folder}/{name}.png", alloy(seed)[0] + 9 * seed) for seed, name in enumerate(names)]
        saf("segment", *sorted(paths), "-c", 2, "--save-model", "m.npz", "-o", f"{folder}-out")
    assert Result("a", "one-out")["sampled"]
    for one, other in zip("abc", "cba", strict=True):
        assert (Result(one, "one-out").labels == Result(other, "other-out").labels).all()


def test_shared_textures_are_those_within_each_image(saf):
    """A scratch closes, while the cells beside it change their look."""
    for name, (gap, width) in {"t0": (0.68, 0.5), "t1": (0.16, 1.5)}.items():
        cells = gaussian_filter(np.random.default_rng(0).normal(size=(96, 512)), width)
        cells *= (25 / width / cells.std()) * (np.abs(np.linspace(-1, 1, 512)) > gap)
        save(
            f"in/{name}.png",
            (110 + cells + np.random.default_rng(1).normal(0, 1, cells.shape)).clip(0, 255).astype(np.uint8),
        )
    saf("segment", "in", "-c", 2, "--features", "texture", "--save-model", "m.npz")
    label = Result("t0").labels[48, 256]
    assert [np.mean(Result(name).labels == label) for name in ("t0", "t1")] == pytest.approx([0.68, 0.16], abs=0.035)


def test_textures_of_another_brightness_raise_no_doubt_of_the_exposure():
    rng, images = np.random.default_rng(0), []
    for gap, lift, spread in ((0.68, 54, 44), (0.16, 0, 25)):
        cells = gaussian_filter(rng.normal(size=(128, 384)), 1.5)
        cells = (lift + cells * spread / cells.std()) * (np.abs(np.linspace(-1, 1, 384)) > gap)
        images.append((104 + cells + rng.normal(0, 5, cells.shape)).clip(0, 255).astype(np.uint8))
    model = saf_cli.fit(images, c=2, features="texture")
    assert [model.predict(image).doubt for image in images] == [None, None]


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


def test_a_blank_image_is_to_be_checked_and_not_drawn_on(saf, truths):
    save("in/blank.png", np.random.default_rng(0).normal(100, 3, (128, 128)).astype(np.uint8))
    done = saf("segment", "in", "-c", 3)
    assert f"1 in doubt: check first {Path('in/blank.png')};" in done.err.splitlines()[-1]
