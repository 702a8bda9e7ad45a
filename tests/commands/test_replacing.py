"""Earlier results survive a run that cannot replace them, as on Windows while a file is open elsewhere."""

import contextlib
import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import psutil
import pytest

from saf_cli.errors import SafError
from saf_cli.files import atomic
from saf_cli.files.replacement import (
    RECORDS,
    locked,
    remove_abandoned,
    replace_changed,
    replace_together,
    require_closed,
    work_folder,
)
from tests.commands.running import listing, save
from tests.io.samples import Q

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
EARLIER = {"a.csv": b"old", "a.zarr/0": b"old", "a.stale": b"old", "a.json": b"old"}
LATER = {"a.csv": b"new", "a.zarr/1": b"new", "a.added": b"new", "a.json": b"new"}
RENAMES = len(EARLIER) + len(LATER) + 2  # and the record's and the journal's


@pytest.fixture
def windows(monkeypatch):
    """Within the block, renaming and removing fail with error 32 if `is_open` holds for a path that they touch."""
    monkeypatch.setattr(atomic, "_PAUSES", ())

    def guarded(function, is_open):
        def call(*paths, **options):
            if is_open({Path(path).absolute() for path in paths}):
                error = PermissionError(errno.EACCES, "The process cannot access the file")
                error.winerror = 32
                raise error
            return function(*paths, **options)

        return call

    @contextlib.contextmanager
    def block(is_open, functions=("replace", "rename", "unlink")):
        with monkeypatch.context() as patch:
            for name in functions:
                patch.setattr(os, name, guarded(getattr(os, name), is_open))
            yield

    return block


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.parent.name != RECORDS)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def fill(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)


def publish(files, stale=()):
    with work_folder(Path("out")) as folder:
        fill(folder, files)
        names = (name.partition("/")[0] for name in files)
        replace_together({folder / name: Path("out", name) for name in names}, stale)


def replace_earlier():
    publish(LATER, [Path("out/a.stale")])


def test_an_open_result_is_named_and_all_stay(saf, windows):
    saf("segment", save("a.png", Q), "--objects", "--c", 4)
    before = contents("saf-out")
    assert {"a.objects.csv", "a.json"} < set(before)
    for name in before:
        with windows(lambda paths, name=name: Path("saf-out", name).absolute() in paths):
            assert saf("segment", "a.png", "--c", 2).refused(1, name, "open in another program", "close it")
        assert contents("saf-out") == before


def test_an_open_sheet_keeps_the_earlier_dictionary(saf, windows):
    command = ["patches", "learn", save("a.png", Q), "-o", "out/d.npz"]
    assert saf(*command, "--c", 2).status == 0
    before = contents("out")
    with windows(lambda paths: Path("out/d.sheet.png").absolute() in paths):
        assert saf(*command, "--c", 3).refused(1, "d.sheet.png", "open in another program")
    assert contents("out") == before


@pytest.mark.parametrize("lasting", [False, True], ids=["one fails", "undoing fails too"])
@pytest.mark.parametrize("step", range(RENAMES))
def test_a_failure_at_any_point_loses_nothing(windows, step, lasting):
    publish(EARLIER)
    calls = itertools.count()
    fails = step.__le__ if lasting else step.__eq__
    with windows(lambda _: fails(next(calls)), ["replace"]), pytest.raises(SafError, match="open in another"):
        replace_earlier()
    if lasting:
        remove_abandoned(Path("out"))
    assert contents("out") == EARLIER
    replace_earlier()
    assert contents("out") == LATER


def test_the_next_run_undoes_what_a_kill_left_half_done(windows):
    publish(EARLIER)
    copies = []

    def copy_as_a_kill_would_leave_it(_):
        copies.append(shutil.copytree("out", Path(f"killed-{len(copies)}")))

    with windows(copy_as_a_kill_would_leave_it):
        replace_earlier()
    for copy in copies:
        remove_abandoned(copy)
    found = list(map(contents, copies))
    assert found.count(EARLIER) >= RENAMES and found.count(LATER) == len(found) - found.count(EARLIER) > 0


def test_an_unfinished_replacement_is_not_undone_over_a_later_one(windows):
    publish(EARLIER)
    calls = itertools.count()
    with windows(lambda _: next(calls) >= RENAMES - 2, ["replace"]), pytest.raises(SafError):
        replace_earlier()
    replace_earlier()
    remove_abandoned(Path("out"))
    shutil.rmtree("out/saf-kept")  # the record has since forgotten the earlier files
    assert contents("out") == LATER


def test_a_journal_moves_nothing_outside_its_folder():
    journal = json.dumps([[], {"stolen": "../mine", "a.json": "a.json"}]).encode()
    fill(".", {"mine": b"kept", "out/.saf-work-0/.replacing": journal, "out/.saf-work-0/a.json": b""})
    remove_abandoned(Path("out"))
    assert contents(".") == {"mine": b"kept"}


def test_a_file_that_is_held_for_a_moment_is_waited_for(windows, monkeypatch):
    publish(EARLIER)
    monkeypatch.setattr(atomic, "_PAUSES", (0,))
    refusals = itertools.cycle([True, False])
    with windows(lambda _: next(refusals), ["replace"]):
        replace_earlier()
    assert contents("out") == LATER


def test_tables_in_two_folders_are_replaced_together(windows):
    def replace_tables(**texts):
        with work_folder(Path("x")) as x, work_folder(Path("y")) as y:
            fill(x, {"t.csv": texts["x"]}), fill(y, {"t.csv": texts["y"]})
            replace_changed({x / "t.csv": Path("x/t.csv"), y / "t.csv": Path("y/t.csv")})

    replace_tables(x=b"1", y=b"2")
    with windows(lambda paths: Path("y/t.csv").absolute() in paths):
        with pytest.raises(SafError, match=r"y/t\.csv"):
            require_closed(Path("y/t.csv"))
        with pytest.raises(SafError, match=r"y/t\.csv"):
            replace_tables(x=b"3", y=b"4")
        require_closed(Path("x/t.csv"))
        assert contents(".") == {"x/t.csv": b"1", "y/t.csv": b"2"}
        replace_tables(x=b"3", y=b"2")  # the open one has no change
    assert contents(".") == {"x/t.csv": b"3", "y/t.csv": b"2"}


def test_the_lock_file_goes_where_open_files_cannot_be_removed(windows):
    def is_open_here(paths):
        return bool(paths & {Path(file.path) for file in psutil.Process().open_files()})

    with windows(is_open_here), locked(Path("lock")):
        assert listing(".") == ["lock"]
    assert listing(".") == []


@pytest.mark.parametrize("name", ["t.csv", "o.csv"])
def test_an_open_table_is_refused_before_any_result_is_replaced(saf, windows, name):
    tables = ("--table", "t.csv", "--object-table", "o.csv")
    saf("segment", save("a.png", Q), "--c", 4, *tables)
    before = contents(".")
    with windows(lambda paths: Path(name).absolute() in paths):
        assert saf("segment", "a.png", "--c", 2, *tables).refused(1, name, "open in another program")
    assert contents(".") == before
