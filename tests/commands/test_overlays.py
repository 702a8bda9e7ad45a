"""What is drawn over an image gets label 0, and what only looks like it stays."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

import saf_cli
from benchmarks.spoiling import OVERLAYS, as_jpeg, data_bar, look_alike, micrograph, outcome, scale_bar
from saf_cli.features.overlays import places
from saf_cli.features.overlays.places import find_overlays
from saf_cli.picture import Picture
from tests.commands.running import SAMPLES, Result, sample, save


def noisy(values, seed=0):
    return np.random.default_rng(seed).normal(values, 5).round().clip(0, 255).astype(np.uint8)


def discs(shape, centres, radius):
    y, x = np.indices(shape)
    return np.any([np.hypot(y - row, x - column) < radius for row, column in centres], axis=0)


PORES = discs((232, 256), np.random.default_rng(0).uniform(0, 232, (24, 2)), 4)
SECTION = noisy(np.where(PORES, 50, 140))
BARRED = np.pad(SECTION, ((0, 24), (0, 0)))
BARRED[241:246, 20:90] = 255


def particles():
    """25 of them, one close beside the lettering of a scale bar."""
    centres = [(30 + 50 * row, 25 + 50 * column) for row in range(4) for column in range(6)] + [(316, 186)]
    image = Image.fromarray(noisy(np.where(discs((340, 300), centres, 10), 200, 35)))
    pen = ImageDraw.Draw(image)
    pen.rectangle((190, 330, 290, 335), 255)
    pen.text((202, 306), "100 um", 255, ImageFont.load_default(22))
    return np.asarray(image)


def is_the_bar(labels):
    return not labels[..., 232:, :].any() and labels[..., :232, :].all()


def test_a_data_bar_counts_in_no_share(saf):
    run, result = saf("segment", save("a.png", BARRED), "--c", 2), Result("a")
    assert is_the_bar(result.labels) and result["overlays"] == 24 / 256 and "9.4%" in run.err
    assert result["sizes"][0] / sum(result["sizes"]) == pytest.approx(PORES.mean(), abs=0.001)
    shown = result.read("overlay")[232:256]
    assert (shown[..., 3] == 255).all() and 0.5 < np.mean(shown[..., 0] == BARRED[232:]) < 0.8
    assert np.array_equal(result.read("overlay"), saf_cli.segment(BARRED, c=2).overlay())


@pytest.mark.parametrize("flags", [(), ("--split",)])
@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_scale_bar_is_no_object(saf, name, flags):
    saf("segment", save(name, particles()), "--c", 2, "--objects-of", 2, *flags)
    sizes = np.bincount(Result("a").read("objects").ravel())[1:]
    assert len(sizes) == 25 and sizes.min() > 0.9 * sizes.max()


@pytest.mark.parametrize("flags", [("--overlays", "keep"), ("--preset", "paper"), ("--features", "patches")])
def test_overlays_can_stay(saf, flags):
    saf("segment", save("a.png", BARRED[160:, :100]), "--c", 2, "--max-steps", 5, *flags)
    assert Result("a").labels.all() and Result("a")["overlays"] == 0


@pytest.mark.parametrize("learned", [SECTION, BARRED])
def test_each_image_has_its_own_overlays_under_a_model(saf, learned):
    saf("segment", save("learned.png", learned), "--c", 2, "--save-model", "m.npz")
    saf("segment", save("a.png", BARRED), save("b.png", SECTION), "--model", "m.npz")
    assert is_the_bar(Result("a").labels) and np.array_equal(Result("a").labels[:232], Result("b").labels)
    model = saf_cli.load("m.npz")
    assert is_the_bar(model.predict(BARRED).labels)
    with pytest.warns(UserWarning):
        assert model.predict(BARRED, overlays="keep").labels.all()
    saf("segment", "a.png", "--model", "m.npz", "--overlays", "keep")
    assert Result("a").labels.all()


def test_shared_classes_are_learned_without_overlays(saf):
    saf("segment", save("a.png", BARRED), save("b.png", SECTION), "--names", "pore,solid")
    assert np.allclose(Result("a")["prototypes"], [[50], [140]], atol=2)
    assert np.allclose(saf_cli.fit([BARRED, SECTION], c=2).prototypes, [[50], [140]], atol=2)


def test_strokes_on_an_overlay_teach_nothing(saf):
    strokes = np.zeros(BARRED.shape, np.uint8)
    strokes[:232][PORES], strokes[200:, 128:130] = 1, 2
    saf("segment", save("a.png", BARRED), "--scribbles", save("strokes.png", strokes))
    labels = saf_cli.segment(BARRED, scribbles=strokes).labels
    assert is_the_bar(labels) and np.array_equal(Result("a").labels, labels)


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_each_slice_and_frame_has_its_own_overlays(saf, axes):
    stack = np.array([BARRED, BARRED, BARRED[::-1], noisy(np.full(BARRED.shape, 140)), BARRED])
    saf("segment", save("a.tif", stack, photometric="minisblack"), "--axes", axes, "--c", 2)
    labels = Result("a").labels
    assert is_the_bar(labels[[0, 1, 4]]) and is_the_bar(labels[2, ::-1]) and labels[3].all()


@pytest.mark.parametrize("spoil", OVERLAYS.values())
def test_a_large_image_is_seen_in_its_corners_and_thinned_out(saf, in_tiles, monkeypatch, spoil):
    monkeypatch.setattr(places, "_CORNER", 200)
    image, covered = spoil(noisy(np.tile(np.where(PORES, 70, 120), (2, 2)))[..., None])
    saf("segment", save("a.tif", image[..., 0], tile=(64, 64)), "--c", 2)
    left_out = Result("a").labels == 0
    assert Result("a")["tiled"]
    assert left_out[covered].mean() > 0.995 and left_out[~covered].mean() < 0.03
    assert np.array_equal(left_out, saf_cli.segment(image, c=2).labels == 0)


def test_a_huge_plain_image_is_read_only_in_its_corners():
    boxes = []

    def read(box):
        boxes.append(box)
        return Picture(noisy(np.full((720, 720, 1), 100)))

    assert places.locate_overlays((50_000, 50_000), read) is None and len(boxes) == 4


def test_a_plain_image_needs_no_scipy():
    code = "import sys, saf_cli; from PIL import Image; saf_cli.segment(Image.open(sys.argv[1]), c=2); "
    code += "sys.exit('scipy.ndimage' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", code, SAMPLES / "nuclei.png"], check=False).returncode


@pytest.mark.parametrize("kind", ["uint16", "float32", "bands", "upright"])
@pytest.mark.parametrize("spoil", [scale_bar, data_bar])
def test_overlays_are_found_in_any_type(kind, spoil):
    plain = SECTION[..., None] * {"uint16": np.uint16(13), "float32": np.float32(1e-6), "bands": np.ones(7)}.get(
        kind, 1
    )
    plain = plain + np.random.default_rng(0).integers(0, 2, plain.shape).astype(plain.dtype) * (kind == "bands")
    arrays = [plain, *spoil(plain)]
    plain, image, covered = map(np.rot90, arrays) if kind == "upright" else arrays
    assert outcome(image, plain, covered) == (True, 0)


def test_neither_excluded_pixels_nor_other_channels_are_looked_at():
    assert not saf_cli.segment(BARRED, mask=np.indices(BARRED.shape)[0] < 232, c=2).overlays
    pair = np.dstack([BARRED[24:], SECTION])
    assert saf_cli.segment(pair, c=2, channels=[2]).labels.all() and saf_cli.segment(pair, c=2, channels=[1]).overlays


def test_clipped_pores_and_saturated_cells_at_the_rim_stay():
    rim = [(0, 0), (0, 255), (231, 0), (231, 255), *((226, x) for x in range(40, 220, 25)), (100, 2), (3, 120)]
    for ground, clipped in ((140, -40), (30, 500)):
        image = noisy(ground + (clipped - ground) * gaussian_filter(1.0 * discs(PORES.shape, rim, 9), 1))
        assert saf_cli.segment(image, c=2).labels.all()


def test_a_class_whose_noise_is_half_clipped_is_no_frame():
    assert not find_overlays(Picture(noisy(np.indices((200, 240, 1))[1] // 80 * 100))).any()


@pytest.mark.parametrize("name", ["astronaut", "brick", "camera", "cells", "coffee", "nuclei", "page", "textures"])
def test_the_samples_have_no_overlays(name):
    assert not find_overlays(Picture(np.atleast_3d(sample(name)))).any()


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("spoil", OVERLAYS.values())
def test_generated_overlays_go_whole(spoil, lossy):
    rng, rows = np.random.default_rng(0), []
    for plain in (micrograph(rng) for _ in range(10)):
        image, covered = spoil(plain, rng)
        rows.append(outcome(as_jpeg(image, 90) if lossy else image, plain, covered))
    whole, lost = np.transpose(rows)
    assert whole.mean() >= (0.7 if lossy else 0.9) and lost.max() < 0.005


def test_what_only_looks_drawn_stays():
    rng = np.random.default_rng(0)
    assert not any(find_overlays(Picture(look_alike(rng))).any() for _ in range(60))
