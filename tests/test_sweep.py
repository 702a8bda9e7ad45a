import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

import saf_cli
from saf_cli.cli import run
from saf_cli.models.pixels import fitting
from saf_cli.render.contact_sheet import align_palettes, palette_strips

COLOURS = np.array([[200, 30, 30], [30, 200, 30], [30, 30, 200]], np.uint8)


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).integers(0, 20, (24, 36, 3), np.uint8)
    iio.imwrite("flag.png", pixels := COLOURS[np.arange(36) // 12] + noise)
    return pixels


def sweep(capsys, *arguments):
    assert run(["sweep", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_each_run_is_what_segment_gives_and_the_features_are_made_once(image, capsys, monkeypatch):
    built, build = [], fitting.fit_extractors
    monkeypatch.setattr(fitting, "fit_extractors", lambda *arguments: built.append(1) or build(*arguments))
    summary = sweep(capsys, "flag.png", "--s", "0,1", "--neigh", "3, 5", "--c", "4")
    assert len(built) == 1
    assert [(one["s"], one["neigh"]) for one in summary["runs"]] == [(0, 3), (1, 3), (0, 5), (1, 5)]
    sheet = iio.imread(Path("saf-out", summary["outputs"]["sheet"]))
    for one in summary["runs"]:
        alone = saf_cli.segment(image, c=4, s=one["s"], neigh=one["neigh"])
        assert (one["sizes"], one["prototypes"]) == (alone.sizes.tolist(), alone.prototypes.tolist())
        assert (sheet == alone.reconstruction[0, 0]).all(axis=-1).any()


def test_it_leaves_the_results_of_segment_alone(image, capsys):
    assert run(["segment", "flag.png"]) == 0
    before = set(Path("saf-out").iterdir())
    for _ in range(2):
        sweep(capsys, "flag.png", "--s", "1", "--neigh", "3")
    assert set(Path("saf-out").iterdir()) == before | {Path("saf-out", f"flag.sweep.{end}") for end in ("png", "json")}


def test_a_masked_volume_shows_the_middle_of_what_is_left(image, capsys):
    np.save("stack.npy", np.tile(image[..., 0].astype(np.float32), (9, 1, 1)))
    np.save("mask.npy", np.broadcast_to(np.arange(9)[:, None, None] < 3, (9, 24, 36)))
    summary = sweep(capsys, "stack.npy", "--axes", "ZYX", "--mask", "mask.npy", "--s", "1", "--neigh", "3", "--c", "2")
    assert (summary["slice"], sorted(summary["runs"][0]["sizes"])) == (1, [3 * 24 * 12, 3 * 24 * 24])


def test_an_image_beyond_the_memory_limit_is_cropped(image, capsys):
    iio.imwrite("wide.png", np.tile(image, (4, 100, 1)))
    summary = sweep(capsys, "wide.png", "--s", "1", "--neigh", "3", "--c", "3", "--max-memory", "290MB")
    rows, (left, right) = summary["crop"]
    assert rows == [0, 96]
    assert 0 < left == pytest.approx(3600 - right, abs=1)
    assert sum(summary["runs"][0]["sizes"]) == 96 * (right - left)


def test_like_colours_share_a_slot():
    slots = align_palettes([COLOURS[[2, 0]] + 9, COLOURS, COLOURS[[1]]])
    assert [taken.tolist() for taken in slots] == [[2, 0], [0, 1, 2], [1]]


def test_a_label_that_died_out_is_crossed_in_its_place():
    full, lacking = map(np.asarray, palette_strips([COLOURS, COLOURS[[0, 2]]], [3, 3], 256))
    changed = (full != lacking).any(axis=-1)
    assert np.unique(full[changed], axis=0).tolist() == [COLOURS[1].tolist()]
    assert len(np.unique(lacking[changed], axis=0)) == 2  # the cross and its ground


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["flag.png", "--s", "0,x"], 2, "not a list"),
        (["flag.png", "--s", "0,2"], 2, "--s must be"),
        (["flag.png", "--neigh", "3,4"], 2, "--neigh must be an odd"),
        (["flag.png", "--features", "patches"], 2, "cannot be swept"),
        (["missing.png"], 1, "missing.png"),
    ],
)
def test_an_error_is_one_line(image, capsys, arguments, status, message):
    assert run(["sweep", *arguments]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_textures_of_one_brightness_can_be_told_apart(image, capsys):
    y, x = np.indices((80, 100))
    iio.imwrite("weave.png", np.where(x < 50, x % 4 < 2, y % 4 < 2).astype(np.uint8) * 200)
    summary = sweep(capsys, "weave.png", "--features", "texture", "-c", "2", "--s", "1", "--neigh", "7")
    sheet = iio.imread(Path("saf-out", summary["outputs"]["sheet"])).astype(int)
    assert min(np.mean(sheet[..., 2] - sheet[..., 0] > 20), np.mean(sheet[..., 1] - sheet[..., 2] > 20)) > 0.1
