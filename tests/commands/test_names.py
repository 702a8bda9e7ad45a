"""Folders, output names and resuming."""

import os
import shutil
from pathlib import Path

import pytest

from saf_cli.files.replacement import remove_abandoned
from saf_cli.jobs.inputs import Input
from saf_cli.jobs.results.staging import plan_names, staging
from tests.commands.running import Result, listing, save, strict_json
from tests.io.samples import Q, quadrants

RIVALS = ["x/a.png", "x/a.jpg", "y/a.png", "z/y/a.png", "w/y/a.png", "x/s.1.tif", "x/s.2.tif"]


def owners(folder="saf-out"):
    return {strict_json(path.read_text())["input"]: path.stem for path in Path(folder).glob("*.json")}


@pytest.mark.parametrize("together", [True, False])
def test_names_are_distinct_and_are_reused(saf, together):
    for path in RIVALS:
        save(path, Q[::4, ::4])
    for group in [RIVALS] if together else [[path] for path in RIVALS]:
        assert saf("segment", *group).status == 0
    before = owners()
    assert sorted(before) == sorted(RIVALS)
    assert [before[path] for path in RIVALS[:3]] == ["a", "a-jpg", "a-png"]
    assert saf("segment", *reversed(RIVALS)).status == 0
    assert (owners(), len(listing())) == (before, 5 * len(RIVALS) + 1)


def test_names_differ_in_more_than_case(saf):
    assert saf("segment", save("x/a.png", Q), save("y/A.png", Q)).status == 0
    assert len({name.casefold() for name in listing()}) == 11


def test_a_name_that_is_taken_meanwhile_is_left_alone(saf):
    (late,) = plan_names([Input(save("y/a.png", Q))], Path("saf-out"))
    with staging(late) as stage:
        stage.path("notes", "notes.txt").write_text("kept")
        saf("segment", save("x/a.png", Q))
        outcome = stage.publish({}, began=0)
    assert owners() == {"x/a.png": "a", "y/a.png": "a-png"}
    assert Path("saf-out", outcome.summary["outputs"]["notes"]).read_text() == "kept"


def test_one_file_given_twice_is_done_once(saf):
    save("in/a.png", Q)
    assert len(saf("segment", "in", "in/a.png", "in/../in/a.png", "--json").out.splitlines()) == 1


def test_a_project_can_be_moved(saf):
    saf("segment", save("old/a.png", Q), "-o", "old/out")
    shutil.move("old", "new")
    assert "skipped" in saf("segment", "new/a.png", "-o", "new/out", "--skip-existing").err


@pytest.mark.parametrize("foreign", ["a.json", "a.labels.png", "a.regions.csv"])
def test_files_of_others_are_not_overwritten(saf, foreign):
    Path(foreign).write_text('{"input": "a.png"}')
    assert saf("segment", save("a.png", Q), "-o", ".", "--regions").status == 0
    assert Path(foreign).read_text() == '{"input": "a.png"}'
    assert Result("a-png", ".")["clusters"] == 4


def test_a_result_that_is_an_input_is_not_overwritten(saf):
    saf("segment", save("a.png", Q))
    before = Path("saf-out/a.reconstruction.png").read_bytes()
    assert saf("segment", "a.png", "saf-out/a.reconstruction.png", "--c", 2).status == 0
    assert Path("saf-out/a.reconstruction.png").read_bytes() == before


@pytest.mark.parametrize("output", ["in", "in/out"])
def test_results_are_never_read_as_inputs(saf, output):
    save("in/a.png", Q), save("in/b.tif", Q), save("in/c.zarr", Q)
    for _ in range(2):
        assert "3 written" in saf("segment", "in", "--recursive", "--regions", "-o", output).err


def test_scans_pass_over_clutter_and_mirror_the_tree(saf):
    save("in/a.png", Q), save("in/deep/er/a.png", Q), save("in/.hidden/a.png", Q)
    for name in ("._a.tif", ".DS_Store", "Thumbs.db", "notes.txt"):
        Path("in", name).write_text("clutter")
    Path("in/deep/loop").symlink_to("..")
    assert saf("segment", "in/deep").refused(1, "in/deep", "--recursive")
    assert saf("segment", "in", "--recursive").status == 0
    assert sorted(map(str, Path("saf-out").rglob("*.json"))) == ["saf-out/a.json", "saf-out/deep/er/a.json"]


@pytest.mark.parametrize("summary_lost", [False, True])
def test_no_stale_outputs_remain(saf, summary_lost):
    saf("segment", save("a.png", Q), "--regions", "--trace", "--features", "patches")
    if summary_lost:
        Path("saf-out/a.json").unlink()
    saf("segment", "a.png")
    assert listing() == sorted(["a.json", *Result("a")["outputs"].values()])
    assert len(listing()) == 5


CHANGES = {
    "input": lambda: save("a.png", Q[::-1]),
    "mask": lambda: save("mask.png", quadrants(0, 1, 1, 1)),
    "palette": lambda: Path("p.txt").write_text("#f00\n#00f\n"),
    "lost output": lambda: Path("saf-out/a.overlay.png").unlink(),
    "cut output": lambda: os.truncate("saf-out/a.labels.png", 10),
    "option": lambda: ["--neigh", 3],
    "further output": lambda: ["--regions"],
}


@pytest.mark.parametrize("change", CHANGES)
def test_skipping_needs_the_same_ingredients_and_all_outputs(saf, change):
    save("a.png", Q), save("mask.png", quadrants(1, 1, 1, 0)), Path("p.txt").write_text("#f00\n#0f0\n")
    command = ["segment", "a.png", "--mask", "mask.png", "--palette", "p.txt", "--skip-existing"]
    saf(*command)
    again = saf(*command, "--threads", 1, "--neigh", 7, "--json")
    assert "skipped" in again.err
    assert strict_json(again.out) == Result("a").summary
    flags = CHANGES[change]()
    done = saf(*command, *(flags if isinstance(flags, list) else ()))
    assert (done.status, "skipped" in done.err, list(owners().values())) == (0, False, ["a"])


def test_skipping_notices_another_model(saf):
    save("a.png", Q)
    for c in (2, 3):
        saf("segment", "a.png", "--c", c, "--save-model", "m.npz", "-o", "learned")
        runs = [saf("segment", "a.png", "--model", "m.npz", "--skip-existing") for _ in range(2)]
        assert ["skipped" in run.err for run in runs] == [False, True]


def test_sweeping_removes_only_abandoned_work(saf):
    (target,) = plan_names([Input(Path("a.png"))], Path("saf-out"))
    with staging(target) as stage:
        shutil.copytree(stage.folder, f"{stage.folder}-killed")
        remove_abandoned(target.folder)
        assert listing() == [stage.folder.name]
