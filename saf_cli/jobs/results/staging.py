"""Results are made in a hidden folder and then moved into place, all or none, the summary last."""

import contextlib
import json
import os
import stat
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from saf_cli._version import __version__
from saf_cli.errors import OptionError
from saf_cli.files.atomic import write_text, writing
from saf_cli.files.replacement import (
    FOLDER_LOCK,
    Record,
    locked,
    remove_abandoned,
    replace_together,
    require_closed,
    work_folder,
)
from saf_cli.io.spreadsheet import BOM, is_workbook
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.results.names import Target


def statuses(path: Path) -> Iterator[os.stat_result]:
    """Of a file, or of all within a Zarr store, which may be millions."""
    if not path.is_dir():
        yield path.stat()
        return
    with os.scandir(path) as entries:
        for entry in entries:
            yield entry.stat()
            if entry.is_dir(follow_symlinks=False):
                yield from statuses(Path(entry))


def stored_bytes(path: Path) -> int:
    """The size of a file, or of all files in a Zarr store."""
    return sum(status.st_size for status in statuses(path) if stat.S_ISREG(status.st_mode))


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Strict JSON with one key a line, which keeps long lists out of a reader's way."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in summary.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


class StagedResults:
    """The results of one input while they are made. `folder` may also hold scratch files."""

    def __init__(self, target: Target, folder: Path) -> None:
        self.target, self.folder = target, folder
        self._endings: dict[str, str] = {}

    def path(self, key: str, ending: str) -> Path:
        """Where to write the file that will be NAME.`ending`, and be listed in `outputs` under `key`."""
        self._endings[key] = ending
        return self.folder / f"{self.target.names[0]}.{ending}"

    def publish(self, summary: dict[str, Any], provenance: dict[str, Any] | None = None) -> Outcome:
        """Replace this input's earlier results. `input`, `version`, `outputs` and `provenance` join the summary."""
        target = self.target
        staged = {key: self.path(key, ending) for key, ending in self._endings.items()}
        sizes = {key: stored_bytes(path) for key, path in staged.items()}
        with writing(target.shown_folder), locked(target.folder / FOLDER_LOCK):
            name = target.choose(self._endings.values())
            outputs = {key: f"{name}.{ending}" for key, ending in self._endings.items()}
            summary = {"input": str(target.path), **summary, "version": __version__, "outputs": outputs}
            summary["provenance"] = target.identity | (provenance or {}) | {"bytes": sizes}
            final, pending = target.folder / f"{name}.json", self.folder / f"{name}.json"
            write_summary(pending, summary)
            # Another process may have taken the first name meanwhile.
            ready = [path.replace(self.folder / outputs[key]) for key, path in staged.items()]
            moves = {path: target.folder / path.name for path in (*ready, pending)}
            stale, edited = _leftovers(target, name, moves.values())
            kept = [f"kept {path}, since it was changed; it is no result of this run" for path in edited]
            replace_together(moves, stale, kept.append)
        if kept:  # this way they also reach the user from a cluster's worker
            summary["warnings"] = [*summary.get("warnings", ()), *kept]
        return Outcome(target.path, summary, target.shown_folder / final.name)


def _leftovers(target: Target, name: str, replaced: Collection[Path]) -> tuple[list[Path], list[Path]]:
    """Of the earlier files that are not written again: those that go, and the edited ones, which stay in place.

    A sidecar, whose name begins with its file's, goes or stays with that.
    """
    record, files = target.record(name), target.files(name)
    written = tuple(path.name for path in replaced)
    edited = [path for path in files if not path.name.startswith(written) and record.is_edited(path)]
    return [path for path in files if not path.name.startswith(tuple(own.name for own in edited))], edited


@contextlib.contextmanager
def staging(target: Target) -> Iterator[StagedResults]:
    with work_folder(target.folder) as folder:
        yield StagedResults(target, folder)


def check_table_place(path: Path, maker: str, starts: tuple[str, ...], flag: str = "--table") -> None:
    """Refuse a place that cannot be written to, or that holds anything but an empty file or a table of this `maker`.

    `starts` are the ways in which its headings may begin.
    """
    remove_abandoned(path.parent)
    if os.path.lexists(path) and not (path.is_file() and _is_table(path, starts)):
        raise OptionError(f"{path} exists and is not a table from {maker}; give {flag} the name of a new file")
    require_closed(path)
    with work_folder(path.parent):
        pass


def _is_table(path: Path, starts: tuple[str, ...]) -> bool:
    record = Record(path)
    if record.is_edited(path) or (is_workbook(path) and path.name in record.digests):
        return True
    with path.open("rb") as file:
        head = file.read(200).decode(errors="replace")
    return not head or head.removeprefix(BOM).startswith(starts)
