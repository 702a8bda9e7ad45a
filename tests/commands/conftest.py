import pytest

from saf_cli.cli import run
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
