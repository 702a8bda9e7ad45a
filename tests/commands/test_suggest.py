"""saf suggest: each suggestion is what its flags give, and the sheet holds the reading that the default misses."""

import itertools
import shlex

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import saf_cli
from benchmarks.scores import adjusted_rand_index
from saf_cli.render.contact_sheet import most_disputed
from tests.commands.running import Result, cells, listing, save, strict_json

Y, X = np.indices((72, 96))


def phases(seed=0, shape=Y.shape, gain=1.0):
    """Three grey phases, and their classes from 0."""
    random = np.random.default_rng(seed)
    field = gaussian_filter(random.normal(size=shape), 4)
    truth = np.digitize(field, np.quantile(field, (0.3, 0.7)))
    return (gain * np.take((40, 90, 200), truth) + random.normal(0, 9, shape)).clip(0, 255).astype(np.uint8), truth


def suggested(saf, *arguments):
    done = saf("suggest", *arguments, "--json")
    assert done.status == 0, done.err
    return list(map(strict_json, done.out.splitlines()))


def segmented_with(saf, path, line):
    """What `saf segment` gives for each input with a suggestion's flags."""
    done = saf("segment", path, *line["flags"], "--json")
    assert done.status == 0, done.err
    summaries = map(strict_json, done.out.splitlines())
    return {one["input"]: Result(one["outputs"]["palette"].removesuffix(".palette.png")) for one in summaries}


def assert_repeated(saf, path, lines):
    assert len(lines) > 2
    for line in lines:
        results = segmented_with(saf, path, line)
        assert [results[one["input"]]["sizes"] for one in line["results"]] == [one["sizes"] for one in line["results"]]


def test_the_flags_give_the_result_with_a_mask_and_channels(saf):
    save("a b.png", cells(Y.shape, noise=25)[0]), save("my mask.png", (X > 20).astype(np.uint8) * 255)
    given = ["--mask", "my mask.png", "--channels", "1,2"]
    lines = suggested(saf, "a b.png", "-c", 3, *given)
    assert lines[0]["flags"] == ["--c", "3", *given] and len(lines) <= 9
    assert listing() == ["a b.suggest.json", "a b.suggest.png"]
    assert_repeated(saf, "a b.png", lines)
    assert shlex.join(lines[1]["flags"]) in saf("suggest", "a b.png", "-c", 3, *given).err


@pytest.mark.parametrize("classes", [("-c", 2), ("--names", 'pore,"grain, coarse"')])
def test_a_folder_shows_unlike_images_and_its_flags_give_their_results(saf, classes):
    for seed, gain in enumerate((1, 1, 0.5, 1, 1.25)):
        save(f"in/{seed}.png", phases(seed, gain=gain)[0])
    lines = suggested(saf, "in", *classes)
    assert {one["input"] for one in lines[0]["results"]} > {"in/2.png", "in/4.png"}
    assert "in.suggest.png" in listing() and any("--merge-names" in line["flags"] for line in lines)
    assert_repeated(saf, "in", lines)


def test_the_flags_of_a_volume_have_its_axes(saf):
    lines = suggested(saf, save("a.npy", phases(shape=(12, 30, 40))[0]), "--axes", "ZYX", "-c", 2)
    assert Result("a.suggest")["shown"][0]["slice"] == 6
    assert_repeated(saf, "a.npy", lines)


def test_a_series_shows_its_first_frame_with_the_classes_of_all(saf):
    save("a.npy", np.stack([phases(seed, gain=gain)[0] for seed, gain in enumerate((0.7, 1, 1))]))
    for line in suggested(saf, "a.npy", "--axes", "TYX", "-c", 2):
        labels = segmented_with(saf, "a.npy", line)["a.npy"].labels[0]
        assert np.bincount(labels.ravel(), minlength=3)[1:].tolist() == line["results"][0]["sizes"]


def test_a_large_image_shows_its_centre_with_the_classes_of_all(saf):
    save("a.tif", phases(shape=(200, 900))[0] // np.where(np.abs(np.arange(900) - 450) < 200, 2, 1).astype(np.uint8))
    for line in suggested(saf, "a.tif", "-c", 2, "--max-memory", "290MB")[:5]:
        box = tuple(itertools.starmap(slice, Result("a.suggest")["shown"][0]["crop"]))
        labels = segmented_with(saf, "a.tif", line)["a.tif"].labels[box]
        assert np.bincount(labels.ravel(), minlength=3)[1:].tolist() == line["results"][0]["sizes"]


def test_a_file_that_cannot_be_read_does_not_stop_the_sheet(saf):
    save("in/a.png", phases()[0]).with_name("b.png").write_bytes(b"broken")
    done = saf("suggest", "in", "-c", 2)
    assert done.status == 1 and len(done.errors) == 1 and Image.open("saf-out/in.suggest.png").width


def test_without_a_number_the_classes_are_counted(saf):
    assert suggested(saf, save("a.png", phases()[0]))[0]["flags"] == ["--c", "3"]
    assert saf_cli.suggest(phases()[0])[0].options == {"c": 3}


@pytest.mark.parametrize("classes", [(), ("-c", 2)])
def test_a_blank_image_is_divided_all_the_same(saf, classes):
    save("a.png", np.random.default_rng(0).normal(100 + X / 3, 3).astype(np.uint8))
    lines = suggested(saf, "a.png", *classes)
    assert [len(line["results"][0]["sizes"]) for line in lines[:3]] == [1, 2, 2]
    assert_repeated(saf, "a.png", lines)
    assert len(suggested(saf, save("flat.png", np.full(Y.shape, 7, np.uint8)), *classes)) == 1


@pytest.mark.parametrize(
    ("arguments", "status", "word"),
    [
        (("a.png", "-c", 1), 2, "at least two"),
        (("a.png", "-c", 3, "--names", "a,b"), 2, "--names"),
        (("a.png", "--features", "lines"), 2, "pretrained"),
        (("a.png", "--channels", "DAPI"), 1, "DAPI"),
        (("missing.png",), 1, "missing.png"),
    ],
)
def test_an_error_is_one_line(saf, arguments, status, word):
    save("a.png", phases()[0])
    assert saf("suggest", *arguments).refused(status, word)


def weave():
    return np.where(X < 48, X % 4 < 2, Y % 4 < 2).astype(np.uint8) * 200, X < 48


@pytest.mark.parametrize(("image", "meant"), [(phases()[0], phases()[1] > 0), (phases()[0], phases()[1] > 1), weave()])
def test_the_reading_that_is_meant_is_among_clearly_different_ones(image, meant):
    found = saf_cli.suggest(image, c=2)
    assert np.array_equal(found[0].labels, saf_cli.segment(image, c=2).labels)
    assert max(adjusted_rand_index(one.labels, meant) for one in found) > 0.8
    assert all(adjusted_rand_index(a.labels, b.labels) < 0.95 for a, b in itertools.combinations(found, 2))
    assert all(np.array_equal(one.labels, saf_cli.segment(image, **one.options).labels) for one in found)


def test_the_options_give_the_labels_of_a_large_array_too(in_tiles):
    image = phases()[0]
    found = saf_cli.suggest(image, c=2)
    assert len(found) > 1
    assert all(np.array_equal(one.labels, saf_cli.segment(image, **one.options).labels) for one in found)


def test_a_large_array_gets_the_labels_of_its_file(segmented, in_tiles):
    image = phases(shape=(200, 300))[0]
    result = segmented("a.png", image, "--c", 3)
    assert result["tiles"] > 1 and np.array_equal(result.labels, saf_cli.segment(image, c=3).labels)


def test_the_close_up_is_where_the_results_disagree():
    plain = 1 + (X > 20)
    rows, columns = most_disputed([plain, plain + (np.hypot(Y - 50, X - 70) < 5)])
    assert rows.start <= 46 < 54 <= rows.stop and columns.start <= 66 < 74 <= columns.stop
