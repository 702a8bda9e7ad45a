"""What a flag implies when nothing else is said, and where a warning about a result ends up."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli.legend import label_colour
from tests.commands.running import Result, save
from tests.pictures import blobs, noisy

Y, X = np.indices((150, 180))
CELLS = np.hypot(Y % 30 - 15, X % 30 - 15) < 7  # thirty
PHASES = blobs(0.4, 6, (120, 120))


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sections():
    pores = blobs(0.1, 3, PHASES.shape, 5)
    save("in/dense.png", noisy(np.array([120, 200])[PHASES], 8))
    save("in/porous.png", noisy(np.where(pores, 30, np.array([120, 200])[PHASES]), 8))
    return pores


def test_names_share_the_classes_so_a_section_without_pores_has_none(saf, sections):
    run = saf("segment", "in", "--names", "pore,matrix,grain", "--table", "t.csv")
    pores = {Path(row["input"]).stem: float(row["share"]) for row in rows_of("t.csv") if row["name"] == "pore"}
    assert run.status == 0 and "its own labels" not in run.err
    assert pores["dense"] < 0.001 and pores["porous"] == pytest.approx(sections.mean(), abs=0.005)
    assert saf("segment", "in", "--names", "pore,matrix,grain", "--skip-existing").err.count("up to date") == 2


def test_separately_lets_each_input_find_its_own(saf, sections):
    assert saf("segment", "in", "--names", "dark,bright", "--separately").status == 0
    assert Result("dense")["prototypes"] != Result("porous")["prototypes"]
    assert saf("segment", "in", "--separately", "--save-model", "m.npz").refused(2, "leave out --separately")
    assert saf("segment", "in", "--names", "a,b", "--sketch-power", 2).refused(2, "add --separately")


def test_the_contact_sheet_has_a_legend_with_the_names(saf, sections):
    heads = []
    for names in ("pore,matrix,grain", "grain,matrix,pore"):
        assert saf("segment", "in", "--names", names).status == 0
        heads.append(np.asarray(Image.open("saf-out/batch.contact-sheet.png").convert("RGB"))[:46])
    assert all((heads[0] == label_colour(id_)).all(axis=-1).any() for id_ in (1, 2, 3))
    assert not np.array_equal(*heads)


@pytest.mark.parametrize("flags", ["--split", "--objects-of 2", "--objects", "--min-size 3", "--export rois"])
def test_a_flag_for_objects_counts_the_classes_and_leaves_out_the_ground(segmented, flags):
    result = segmented("a.png", noisy(40 + 120 * CELLS, 9), *flags.split())
    assert (result["clusters"], result["objects"]) == (2, 30)


@pytest.mark.parametrize("split", [[], ["--split"]])
def test_the_ground_has_objects_on_request(segmented, split):
    assert segmented("a.png", noisy(200 - 120 * CELLS, 9), "-c", 2, "--objects-of", "all", *split)["objects"] == 31


def test_python_leaves_out_the_ground_too():
    result = saf_cli.segment(image := noisy(200 - 120 * CELLS, 9), c=2)
    assert len(result.objects().table["pixels"]) == 30 and len(result.objects(objects_of="all").table["pixels"]) == 31
    assert len(saf_cli.measure_objects(result.labels, image).table["pixels"]) == 30


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-c 2 --objects-of 2 --split", "may be far off"),
        ("-c 3 --objects-of 3", "no objects of label 3"),
        ("--names a,b,c --separately", "left unnamed"),
        ("-c 2 --preset paper --max-steps 2", "step limit"),
    ],
)
def test_a_warning_about_a_result_is_its_doubt(saf, monkeypatch, flags, words):
    monkeypatch.setattr("saf_cli.measure.objects._DOUBTFUL_CHANCE", 1.1)
    for name in "ab":
        save(f"in/{name}.png", (40 + 120 * CELLS).astype(np.uint8))
    run = saf("segment", "in", *flags.split(), "--table", "t.csv")
    assert words in Result("a")["doubt"] and words in rows_of("t.csv")[0]["doubt"]
    assert run.err.count(words) == 2 and "2 in doubt" in run.err.splitlines()[-1]
