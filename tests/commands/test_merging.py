"""--merge-names, and which label a name goes to."""

from pathlib import Path

import numpy as np
import pytest

import saf_cli
from tests.commands.running import Result, cells, save

TRUTH = np.digitize(np.arange(90), (20, 50))[None].repeat(60, axis=0)
IMAGE = (np.array([40, 120, 220])[TRUTH] + np.random.default_rng(0).normal(0, 4, TRUTH.shape)).astype(np.uint8)
MERGED = np.array([1, 2, 2])[TRUTH]
MERGE = ("--names", "pore,solid,solid", "--merge-names")


@pytest.mark.parametrize("tiled", [False, True])
def test_every_result_has_the_classes(segmented, request, tiled):
    if tiled:
        request.getfixturevalue("in_tiles")
    result = segmented("a.png", IMAGE, *MERGE, "--objects-of", "all", "--polygons", "--confidence", "--table", "t.csv")
    assert (result.labels == MERGED).all() and result["tiled"] == tiled
    assert (result["names"], result["sizes"], result["objects"]) == (["pore", "solid"], [1200, 4200], 2)
    assert result["prototypes"][1] == pytest.approx([IMAGE[MERGED == 2].mean()], abs=8 if tiled else 0.01)
    assert result["fit"] > 0.95 and result.read("confidence")[:, 45:55].min() > 200
    assert len(Path("t.csv").read_text().splitlines()) == 3


def test_a_model_keeps_the_merging_or_takes_it_later(segmented):
    first = segmented("a.png", IMAGE, *MERGE, "--save-model", "merged.npz")
    assert segmented("a.png", None, *MERGE[:2], "--save-model", "plain.npz")["clusters"] == 3
    for flags in (["merged.npz"], ["merged.npz", *MERGE], ["plain.npz", "--merge-names"]):
        again = segmented("a.png", None, "--model", *flags)
        assert (again.labels == MERGED).all() and again["prototypes"] == first["prototypes"]
    assert segmented("a.png", None, "--model", "merged.npz", "--names", "x,x", "--merge-names")["sizes"] == [5400]


def test_resuming_follows_the_merging(saf):
    saf("segment", save("a.png", IMAGE), "-c", 3, "--save-model", "m.npz")
    for names, sizes in (("a,b,b", [1200, 4200]), ("a,a,b", [3000, 2400])):
        saf("segment", "a.png", "--model", "m.npz", "--names", names, "--merge-names", "--skip-existing")
        assert Result("a")["sizes"] == sizes
    for flags, count in ((MERGE[:2], 3), (MERGE, 2)):
        saf("segment", "a.png", *flags, "--skip-existing")
        assert Result("a")["clusters"] == count


def test_strokes_keep_the_first_id(segmented):
    strokes = np.zeros_like(IMAGE)
    strokes[10:50, 10], strokes[10:50, 35], strokes[10:50, 70] = 2, 5, 9
    flags = "--scribbles", save("s.png", strokes), "--names", "a,b,a", "--merge-names", "--save-model", "m.npz"
    assert (segmented("a.png", IMAGE, *flags, "--confidence").labels == np.array([2, 5, 2])[TRUTH]).all()
    assert saf_cli.load("m.npz").predict(IMAGE).ids == [2, 5]


def test_a_palette_merges_its_named_colours_only(segmented):
    Path("p.txt").write_text("solid #dcdcdc\n#282828\nsolid #787878\n#ffffff\n")
    result = segmented("a.png", IMAGE, "--palette", "p.txt", "--merge-names")
    assert (result["names"], result["sizes"]) == (["", "solid", ""], [1200, 4200, 0])


def test_python_merges_too():
    result = saf_cli.segment(IMAGE, names=["pore", "solid", "solid"], merge_names=True)
    assert (result.labels == MERGED).all() and result.confidence[:, 45:55].min() > 0.8
    assert saf_cli.fit(IMAGE, names=["a", "a", "b"], merge_names=True).predict(IMAGE).sizes.tolist() == [3000, 2400]
    with pytest.raises(saf_cli.SafError, match=r"^merge_names .* give names"):
        saf_cli.segment(IMAGE, merge_names=True)


def test_what_cannot_be_merged_or_parted_is_refused(saf):
    assert saf("segment", save("a.png", IMAGE), "--merge-names").refused(2, "give --names")
    assert saf("segment", "a.png", *MERGE, "--features", "patches").refused(2, "--merge-names")
    assert saf("segment", "a.png", "--names", "pore;grain").refused(2, "commas")


def test_names_go_with_the_colours_in_their_places(segmented):
    Path("p.txt").write_text("#dcdcdc\n#282828\n#787878\n")
    names, expected = ["bright", "dark", "grey"], ["dark", "grey", "bright"]
    assert segmented("a.png", IMAGE, "--palette", "p.txt", "--names", ",".join(names))["names"] == expected
    assert saf_cli.segment(IMAGE, palette=[220, 40, 120], names=names).names == expected


def test_a_palette_name_of_hex_digits_is_a_name(segmented):
    Path("p.txt").write_text("facade #aa5500\nsky #87ceeb\n")
    result = segmented(
        "a.png", np.array([[(170, 85, 0)] * 8 + [(135, 206, 235)] * 8] * 8, np.uint8), "--palette", "p.txt"
    )
    assert (result["names"], result["sizes"]) == (["facade", "sky"], [64, 64])


def test_names_merge_whatever_their_case(segmented):
    flags = "--names", "Pore,pore,grain,GRAIN", "--merge-names"
    assert segmented("a.png", cells((60, 80))[0], *flags, "--save-model", "m.npz")["names"] == ["Pore", "grain"]
    assert segmented("a.png", None, *flags, "--model", "m.npz")["names"] == ["Pore", "grain"]
