"""A file that somebody changed after saf wrote it is never deleted or overwritten."""

import csv
import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

from saf_cli.files.replacement import RECORDS, remove_abandoned
from tests.commands.running import Result, listing, save, strict_json
from tests.io.samples import Q

SPOTS = np.full((40, 60), 30, np.uint8)
SPOTS[5:15, 5:15] = SPOTS[22:32, 30:40] = 220
BATCH = ("segment", "in", "--c", 2, "--table", "t.csv")
COUNT = (*BATCH, "--objects-of", 2, "--object-table", "o.csv")


@pytest.fixture(autouse=True)
def inputs(saf):
    save("in/a.png", SPOTS), save("in/b.png", SPOTS[::-1])
    Path("g.csv").write_text("source,target\na,b\nb,c\nc,a\nc,d\nd,e\ne,f\nf,d\n")


def files(folder="."):
    return [path for path in Path(folder).rglob("*") if path.is_file() and RECORDS not in path.parts]


def kept(folder="."):
    return sorted(path for path in files(folder) if "saf-kept" in path.parts)


def rows(path, name="in/a.png"):
    with Path(path).open(encoding="utf-8-sig") as file:
        return [row for row in csv.DictReader(file) if row["input"] == name]


def edit(path):
    """Returns the new content."""
    content = Path(path).read_bytes() + b"  \n"
    Path(path).write_bytes(content)
    return content


def correct(path="saf-out/a.labels.png", label=2):
    """Paints 50 more pixels, in a program that drops saf's mark."""
    labels = np.array(Image.open(path))
    labels[35:, :10] = label
    return save(path, labels).read_bytes()


def forget():
    """Leaves the results as release 0.3 wrote them."""
    for record in list(Path().rglob(RECORDS)):
        shutil.rmtree(record)


@pytest.mark.parametrize("recorded", [True, False])
def test_corrected_labels_count_as_done_and_the_table_counts_them(saf, recorded):
    saf(*BATCH, "--pixel-size", "2um")
    if not recorded:
        forget()
    corrected = correct()
    for _ in range(2):
        done = saf(*BATCH, "--pixel-size", "2um", "--skip-existing")
        assert done.status == 0 and "2 skipped" in done.err and "in/a.png: its labels were corrected" in done.err
        assert Path("saf-out/a.labels.png").read_bytes() == corrected
        assert [(row["pixels"], row["area"], row["doubt"]) for row in rows("t.csv")] == [
            ("2150", "8600", ""),
            ("250", "1000", ""),
        ]


@pytest.mark.parametrize("kind", ["labels", "objects"])
def test_no_table_reports_the_objects_from_before_a_correction(saf, kind):
    saf(*COUNT)
    correct(f"saf-out/a.{kind}.png")
    assert "2 skipped" in saf(*COUNT, "--skip-existing").err
    assert all(row["objects"] == row["d50"] == "" and "corrected" in row["doubt"] for row in rows("t.csv"))
    assert (len(rows("o.csv")), len(rows("o.csv", "in/b.png")), rows("t.csv", "in/b.png")[1]["objects"]) == (0, 2, "2")


def test_labels_that_cannot_be_counted_leave_their_cells_empty(saf):
    saf(*BATCH)
    correct(label=9)
    assert "2 skipped" in saf(*BATCH, "--skip-existing").err
    assert [(row["pixels"], row["share"], "unknown ids" in row["doubt"]) for row in rows("t.csv")] == [
        ("", "", True)
    ] * 2


def test_corrected_labels_stand_when_the_settings_change(saf):
    saf(*BATCH)
    corrected = correct()
    assert "1 written, 1 skipped" in saf(*COUNT, "--skip-existing").err
    assert Path("saf-out/a.labels.png").read_bytes() == corrected
    assert "other settings" in rows("t.csv")[0]["doubt"]


def test_a_corrected_store_is_counted_and_then_moved_aside(saf):
    command = ("segment", save("z.zarr", SPOTS), "--c", 2, "--table", "t.csv")
    saf(*command)
    Path("saf-out/z.labels.zarr/.DS_Store").write_text("looked at")
    assert "corrected" not in saf(*command, "--skip-existing").err
    zarr.open_array("saf-out/z.labels.zarr", mode="r+")[35:, :10] = 2
    assert "skipped" in saf(*command, "--skip-existing").err and rows("t.csv", "z.zarr")[1]["pixels"] == "250"
    assert "saf-kept/1/z.labels.zarr" in saf(*command).err
    assert np.count_nonzero(zarr.open_array("saf-out/saf-kept/1/z.labels.zarr")[...] == 2) == 250
    assert np.count_nonzero(Result("z").labels == 2) == 200


@pytest.mark.parametrize("output", ["in", "in/out"])
def test_corrected_labels_are_still_results_and_no_inputs(saf, output):
    command = (*BATCH, "--recursive", "-o", output)
    saf(*command)
    save("truth/a.png", np.array(Image.open(f"{output}/a.labels.png")))
    correct(f"{output}/a.labels.png")
    assert "0 written, 2 skipped" in saf(*command, "--skip-existing").err
    assert strict_json(saf("score", output, "truth", "--json").out)["accuracy"] == pytest.approx(2350 / 2400)
    for _ in range(2):
        assert "2 written" in saf(*command).err


def test_an_edited_export_stays_until_its_place_is_needed(saf):
    saf(*COUNT, "--export", "rois,masks")
    edited = {path: edit(path) for path in ("saf-out/a.rois.zip", "saf-out/a.mask-2.png")}
    for _ in range(2):
        done = saf(*COUNT)
        assert all(path in done.err and Path(path).read_bytes() == content for path, content in edited.items())
    assert not {"b.rois.zip", "a.mask-1.png", "a-png.json"} & set(listing())
    saf(*COUNT, "--export", "rois,masks")
    assert {path.read_bytes() for path in kept()} == set(edited.values())


@pytest.mark.parametrize("name", ["t.csv", "o.csv", "saf-out/a.objects.csv"])
def test_a_table_with_a_new_column_is_moved_aside(saf, name):
    saf(*COUNT)
    path = Path(name)
    original, joined = path.read_text(), Path("o.csv").read_text()
    for number in (1, 2):
        path.write_text(edited := "".join(f"{number};{line}\n" for line in original.splitlines()))
        aside = path.parent / "saf-kept" / str(number) / path.name
        assert str(aside) in saf(*COUNT, "--skip-existing", "--quiet").err
        assert (aside.read_text(), path.read_text(), Path("o.csv").read_text()) == (edited, original, joined)
    assert len(kept()) == 2


COMMANDS = {
    "segment": (*COUNT, "--export", "rois,qupath,masks,cutouts", "--trace", "--save-model", "m.npz"),
    "workbooks": ("segment", "in", "--c", 2, "--table", "t.xlsx", "--object-table", "o.xlsx"),
    "sweep": ("sweep", "in/a.png", "--c", 2, "--s", "1", "--neigh", "3"),
    "suggest": ("suggest", "in", "--c", 2),
    "graph": ("graph", "g.csv", "--c", 2),
    "patches": ("patches", "learn", "in/a.png", "--c", 2, "-o", "d.npz"),
    "score": ("score", "in/a.png", "in/a.png", "--table", "s.csv"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_file_of_every_command_is_kept_if_and_only_if_it_changed(saf, name):
    before = set(files())
    assert saf(*COMMANDS[name]).status == 0
    written = set(files()) - before
    assert saf(*COMMANDS[name]).status == 0 and not kept()
    edited = {path.parent / "saf-kept/1" / path.name: edit(path) for path in written}
    done = saf(*COMMANDS[name])
    assert done.status == 0 and all(str(path) in done.err for path in edited)
    assert {path: path.read_bytes() for path in kept()} == edited
    assert set(files()) == before | written | set(edited)


def test_copying_and_touching_are_no_changes(saf):
    saf("segment", "in", "--c", 2, "-o", "first", "--table", "first/t.csv")
    shutil.copytree("first", "copy", copy_function=shutil.copyfile)
    for path in files("copy"):
        os.utime(path, (0, 2e9))
    command = ("segment", "in", "-o", "copy", "--table", "copy/t.csv")
    done = saf(*command, "--c", 2, "--skip-existing")
    assert "2 skipped" in done.err and "corrected" not in done.err
    assert saf(*command, "--c", 2, "--regions", "--pixel-size", "2um").status == 0 and not kept()


def test_a_change_of_the_same_size_and_date_is_noticed(saf):
    saf(*BATCH)
    path, status = Path("t.csv"), Path("t.csv").stat()
    path.write_bytes(edited := path.read_bytes().replace(b",200,", b",201,"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    saf(*BATCH)
    assert [path.read_bytes() for path in kept()] == [edited]


def test_without_a_record_only_what_is_written_again_alike_is_given_up(saf):
    saf(*COUNT, "--export", "rois")
    forget()
    edit("t.csv"), correct()
    earlier = {path.read_bytes() for path in files()}
    assert saf(*COUNT).status == 0
    assert earlier <= {path.read_bytes() for path in files()}
    aside = kept()
    assert {"t.csv", "a.labels.png", "b.rois.zip"} <= {path.name for path in aside}
    assert "b.labels.png" not in {path.name for path in aside}
    assert saf(*BATCH).status == 0 and kept() == aside


def test_a_geopackage_goes_with_the_edits_that_wait_beside_it(saf):
    saf(*COUNT, "--export", "gpkg")
    Path("saf-out/a.polygons.gpkg-wal").write_text("edits")
    saf(*COUNT)
    assert [path.name for path in kept()] == ["a.polygons.gpkg", "a.polygons.gpkg-wal"]


def states_of(run, folder, monkeypatch):
    """Copies of a folder as a kill would leave it, before each rename or removal in it."""
    copies, numbers = [], itertools.count()

    def watched(function):
        def call(*arguments, **options):
            copies.append(shutil.copytree(folder, Path(f"{folder}-killed-{next(numbers)}")))
            return function(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        run()
    return copies


@pytest.mark.parametrize("recorded", [True, False])
def test_a_kill_at_any_step_loses_no_change(saf, monkeypatch, recorded):
    def run(folder, *flags):
        done = saf("segment", "q.png", "-o", folder, "--table", folder / "t.csv", "--threads", 1, *flags)
        assert done.status == 0, done.err

    def visible(folder):
        return {path.read_bytes() for path in files(folder) if ".saf-" not in str(path)}

    save("q.png", Q)
    run(out := Path("out"), "--c", 4, "--trace")
    if not recorded:
        forget()
    edited = {correct("out/q.labels.png"), edit("out/q.trace.csv"), edit("out/t.csv")}
    copies = states_of(lambda: run(out, "--c", 2), out, monkeypatch)
    assert len(copies) > 30
    for copy in copies:
        # The file that stands there now, earlier or new, may be edited before the next run.
        later = {edit(path) for path in copy.glob("q.overlay.png")}
        run(copy, "--c", 2)
        assert edited | later <= visible(copy) and not list(copy.glob(".saf-work-*"))
        assert Result("q", copy)["clusters"] == 2 and "q-png.json" not in listing(copy)
        if recorded:
            assert {path.read_bytes() for path in kept(copy)} <= edited | later


def test_a_kill_while_a_killed_run_is_undone_loses_no_change(saf, monkeypatch):
    command = ("graph", "g.csv", "--c", 2, "-o", "out")
    saf(*command)
    edited = {edit("out/g.labels.csv")}
    for copy in states_of(lambda: saf(*command), Path("out"), monkeypatch):
        later = {edit(path) for path in copy.glob("g.graph.png")}
        for again in states_of(lambda copy=copy: remove_abandoned(copy), copy, monkeypatch):
            remove_abandoned(again)
            assert edited | later <= {path.read_bytes() for path in files(again) if ".saf-" not in str(path)}


def test_corrected_labels_from_other_settings_are_not_called_up_to_date(saf):
    assert saf(*BATCH).status == 0
    correct()
    done = saf(*BATCH, "--neigh", 3, "--skip-existing")
    assert "other settings" in done.err and "up to date" not in done.err
    assert "a.png: skipped, since its labels were corrected" in done.err
