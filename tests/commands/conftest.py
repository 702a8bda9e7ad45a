import sys

import pytest

from saf_cli.cli import run
from saf_cli.jobs.tiling import budget, tiles
from tests.commands.running import Result, Run, save, strict_json


@pytest.fixture
def saf(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return Run(status, out, "".join(line for line in err.splitlines(True) if not line.startswith("Compiling")))

    return call


@pytest.fixture
def segmented(saf):
    """Segments one file, which is first saved if its content is given, and returns the result."""

    def call(name, array=None, *flags, **options):
        if array is not None:
            save(name, array, **options)
        done = saf("segment", name, "--json", *flags)
        assert done.status == 0, done.err
        return Result(strict_json(done.out)["outputs"]["palette"].removesuffix(".palette.png"))

    return call


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def in_tiles(monkeypatch):
    """Even small inputs are sampled, and labelled in several tiles."""
    monkeypatch.setattr(budget, "_MOST_WHOLE", 0)
    monkeypatch.setattr(tiles, "_TILE_PIXELS", 3000)
    monkeypatch.setattr(tiles, "_TILE_HALOS", 4)


@pytest.fixture
def without(monkeypatch):
    """Makes a library, and the modules of saf that import it, fail to import."""

    def hide(library, *modules):
        monkeypatch.setitem(sys.modules, library, None)
        for module in modules:
            monkeypatch.delitem(sys.modules, f"saf_cli.io.formats.{module}", raising=False)

    return hide
