"""saf score on files and folders."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import saf_cli
from tests.commands.running import save, strict_json

HALVES = np.tile(np.repeat(np.uint8([1, 2]), 4), (6, 1))
MASK = (HALVES == 2) * np.uint8(255)


def lines(done):
    return list(map(strict_json, done.out.splitlines()))


def spots():
    """Ids of a square and of a ring, which encloses some ground."""
    ids = np.zeros((48, 64), np.uint8)
    ids[6:18, 6:18], ids[14:44, 28:58], ids[24:34, 38:48] = 1, 2, 0
    return ids, np.where(ids, 200, 30).astype(np.uint8)


@pytest.mark.parametrize("suffix", ["png", "tif", "zarr"])
def test_results_against_a_folder_that_also_holds_images_and_strokes(saf, suffix):
    ids, image = spots()
    keep = np.ones_like(ids)
    keep[:2] = 0
    save(f"data/a.{suffix}", image), save("data/a.scribbles.png", ids), save("data/a.truth.png", ids > 0)
    flags = "-c", 2, "--names", "ground,=cell", "--objects", "--mask", save("data/a.mask.png", keep)
    assert saf("segment", f"data/a.{suffix}", *flags).status == 0
    done = saf("score", "saf-out", "data", "--json", "-q", "--table", "t.csv")
    (line,) = lines(done)
    assert (done.status, done.err, Path(line["truth"]).name) == (0, "", "a.truth.png")
    assert line["accuracy"] > 0.99 and line["excluded"] == 128 and line["classes"][1]["name"] == "=cell"
    assert ",'=cell," in Path("t.csv").read_text()
    save("data/a.objects.png", ids)
    (line,) = lines(saf("score", "saf-out", "data", "--json", "--objects"))
    assert ".objects." in line["found"] and (line["found_objects"], line["object_f1"], line["warnings"]) == (2, 1, [])


def test_coloured_truth_goes_with_the_strokes_colours(saf):
    ids, image = spots()
    truth = np.where(ids[..., None], (0, 0, 0, 255), (255, 0, 0, 255)).astype(np.uint8)
    truth[np.arange(48) % 8 > 1] = 0
    assert saf("segment", save("a.png", image), "--scribbles", save("strokes.png", truth)).status == 0
    (line,) = lines(saf("score", "saf-out/a.labels.png", "strokes.png", "--json"))
    assert line["accuracy"] > 0.99 and [one["id"] for one in line["classes"]] == ["#000000", "#ff0000"]
    assert "Each colour" in line["notes"][1] and not line["warnings"]


def test_a_blank_control_is_read_like_the_rest(saf):
    save("found/a.png", HALVES), save("truth/a_mask.tif", MASK)
    save("found/b_pred.png", HALVES * 0 + 1), save("truth/b.png", MASK * 0)
    done = saf("score", "found", "truth", "--json", "--table", "t.csv")
    first, blank = lines(done)
    assert (first["accuracy"], blank["accuracy"], blank["kappa"], blank["mean_iou"]) == (1, 1, None, 1)
    assert first["total"]["confusion"] == [[72, 0], [0, 24]] and "warning" not in done.err
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [row["scope"] for row in rows] == ["image"] * 4 + ["all"] * 2 and rows[2]["kappa"] == ""
    assert [image.pixels for image in saf_cli.score("found", Path("truth")).images] == [48, 48]


def test_strokes_of_one_class_are_no_mask_among_others(saf):
    for name, rows in (("a", HALVES), ("b", HALVES * (HALVES == 2))):
        save(f"found/{name}.png", HALVES), save(f"truth/{name}.png", rows * np.uint8(np.arange(6) == 0)[:, None])
    done = saf("score", "found", "truth")
    assert "Scored 12 of 96 pixels" in done.out and "0 in the truth is not scored" in done.out and not done.err


@pytest.mark.parametrize(("widths", "accuracy"), [((30, 47, 23), 0.7), ((80, 10, 10), 0.2)])
def test_a_dense_truth_has_a_class_0(saf, widths, accuracy):
    truth = np.tile(np.repeat(np.uint8([0, 1, 2]), widths), (20, 1))
    arguments = "score", save("found.png", truth.clip(1)), save("truth.png", truth), "--json"
    (line,) = lines(saf(*arguments))
    assert (line["accuracy"], line["unscored"]) == (accuracy, 0) and "add --ignore 0" in line["warnings"][0]
    assert lines(saf(*arguments, "--ignore", 0))[0]["accuracy"] == 1


def test_a_0_that_marks_no_data_or_excluded_pixels_is_no_class(saf):
    ids, image = spots()
    keep = np.ones_like(ids)
    keep[:4] = 0
    saf("segment", save("a.png", image), "-c", 2, "-o", "whole")
    saf("segment", "a.png", "-c", 2, "--mask", save("m.png", keep))
    truth = (1 + (ids > 0)).astype(np.uint8) * keep
    save("copy.png", truth), save("map.tif", truth, extratags=[(42113, "s", 0, "0")])
    own, whole = "saf-out/a.labels.png", "whole/a.labels.png"
    for pair in ((whole, own), (whole, "map.tif"), (own, "copy.png")):
        (line,) = lines(saf("score", *pair, "--json"))
        assert line["accuracy"] > 0.99 and (line["pixels"], line["warnings"]) == (44 * 64, [])


def test_match_does_not_hide_a_swap(saf):
    for name, found in zip("abc", (3 - HALVES, 3 - HALVES, HALVES), strict=True):
        save(f"found/{name}.png", found), save(f"truth/{name}.png", HALVES)
    done = saf("score", "found", "truth", "--match", "--json", "-q")
    assert [(line["accuracy"], line["ari"]) for line in lines(done)] == [(1, 1), (1, 1), (0, 1)]
    assert done.err.count("warning") == 1 and "c.png: its labels seem to stand for other classes" in done.err


def test_lone_doubtful_and_broken_files_are_named(saf):
    for name in "abcde":
        save(f"found/{name}.png", HALVES)
    for name in ("a.truth", "a.mask", "b.mask", "c.truth", "c_gt", "z.truth"):
        save(f"truth/{name}.png", HALVES)
    save("truth/d.truth.png", HALVES[1:]), Path("truth/e.truth.png").write_text("no")
    done = saf("score", "found", "truth")
    assert done.status == 1 and len(done.errors) == 3 and "c.truth.png or truth/c_gt.png" in done.errors[0]
    assert "a.truth.png" in done.out and "not scored: b.png" in done.out and "named like z.truth.png" in done.err


def test_each_frame_has_its_own_objects(saf):
    save("a.tif", np.stack([spots()[0]] * 3), imagej=True, metadata={"axes": "TYX"})
    save("b.npy", np.stack([spots()[0]] * 3))
    assert lines(saf("score", "a.tif", "b.npy", "--objects", "--json"))[0]["matched_objects"] == 6
    assert saf("score", "a.tif", save("c.png", spots()[0])).refused(1, "3 frames of 48 × 64", "same size")


def test_bad_input(saf):
    found = save("found/a.png", HALVES)
    assert saf("score", found, "missing").refused(1, "missing: there is no such file")
    assert saf("score", found, save("a.jpg", MASK)).refused(1, "a.jpg", "PNG")
    assert saf("score", "found", save("other/b.png", MASK).parent).refused(1, "nothing in other is named like")
    assert saf("score", found, found, "--ignore", "red").refused(2, "--ignore")


def test_the_table_replaces_only_its_like(saf):
    found = save("a.png", HALVES)
    for flags in ((), ("--objects",), ()):
        assert saf("score", found, shutil.copy(found, "b.png"), "--table", "t.csv", *flags).status == 0
    Path("u.csv").write_text("mine")
    assert saf("score", found, found, "--table", "u.csv").refused(2, "u.csv exists")
    assert Path("u.csv").read_text() == "mine"
