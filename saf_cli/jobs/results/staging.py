"""The NAME of an input's results, and how they get there. NAME.json records whose they are.

They are made in a hidden folder and then moved into place, all or none, the summary last.
"""

import contextlib
import hashlib
import json
import os
import stat
import sys
import time
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saf_cli._version import __version__
from saf_cli.errors import OptionError, SafError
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
from saf_cli.io.listing import folded, located
from saf_cli.io.spreadsheet import BOM, is_workbook
from saf_cli.jobs.inputs import Input, Outcome

_SUFFIXES = ("png", "tif", "zarr", "nii.gz")
_KINDS = ("labels", "reconstruction", "regions", "objects", "confidence")
_RASTERS = [f"{kind}.{suffix}" for kind in _KINDS for suffix in _SUFFIXES]
_DRAWN = ("palette", "overlay", "difference", "trace", "sizes", "regions-overlay", "objects-overlay")
_PICTURES = [f"{kind}.png" for kind in _DRAWN]
_TABLES = ("regions.csv", "objects.csv", "trace.csv")
_EXPORTS = ("polygons.geojson", "qupath.geojson", "rois.zip", "cutouts.zip", "polygons.gpkg")
ENDINGS = (*_RASTERS, *_PICTURES, *_TABLES, *_EXPORTS)
# What GDAL and SQLite keep beside a file. It describes that file, and would mislead them about the next.
_SIDECARS = {".tif": (".aux.xml", ".ovr"), ".gpkg": ("-wal", "-shm")}
_STEM_BYTES, _CLASS_BYTES = 200, 24  # these leave room for the rest within a file name's 255


@dataclass(frozen=True)
class Target:
    """Where one input's results go.

    `path` and `shown_folder` are as the user gave them; `source` and `folder` are absolute. `names` are the names that
    it may take, best first. `protected` are the files in the folder that this run reads.
    """

    path: Path
    source: Path
    shown_folder: Path
    folder: Path
    names: tuple[str, ...]
    protected: frozenset[str]

    @property
    def identity(self) -> dict[str, str]:
        """Either path identifies the input, so that results can be moved with it or without it."""
        same_drive = self.source.drive == self.folder.drive
        relative = os.path.relpath(self.source, self.folder) if same_drive else str(self.source)
        return {"path": str(self.source), "relative": relative}

    def earlier(self, name: str) -> dict[str, Any] | None:
        """The summary under this name, if it is this input's."""
        summary = read_summary(self.folder / f"{name}.json")
        is_own = summary and any(summary["provenance"].get(key) == value for key, value in self.identity.items())
        return summary if is_own else None

    def record(self, name: str) -> Record:
        return Record(self.folder / f"{name}.json")

    def files(self, name: str, endings: Iterable[str] = ()) -> list[Path]:
        """The files that exist under this name, and that a new result would replace or leave stale."""
        paths = [self.folder / f"{name}.{ending}" for ending in (*endings, *self._listed(name), *ENDINGS)]
        paths = [path for path in paths if os.path.lexists(path)]
        sidecars = (path.with_name(path.name + ending) for path in paths for ending in _SIDECARS.get(path.suffix, ()))
        return list(dict.fromkeys([*paths, *filter(os.path.lexists, sidecars)]))

    def choose(self, endings: Collection[str] = (), taken: Collection[str] = ()) -> str:
        """The name that this input has had before, or else the first that is free."""
        own = [name for name in self.names if self.earlier(name)]
        unused = (name for name in self.names if folded(name) not in taken)
        for name in (*own, *(name for name in unused if not os.path.lexists(self.folder / f"{name}.json"))):
            if self._may_replace(name, endings):
                return name
        raise SafError(f"other files in {self.shown_folder} have all the names for its results; choose another folder")

    def _listed(self, name: str) -> list[str]:
        """The endings of what saf has written under this name."""
        outputs = [*(self.earlier(name) or {}).get("outputs", {}).values(), *self.record(name).digests]
        own = (file for file in outputs if isinstance(file, str) and Path(file).name == file)
        return [file.removeprefix(f"{name}.") for file in own if file.startswith(f"{name}.")]

    def _may_replace(self, name: str, endings: Collection[str]) -> bool:
        files, listed = self.files(name, endings), {f"{name}.{ending}" for ending in self._listed(name)}
        if self.protected & {folded(file) for file in (f"{name}.json", *(path.name for path in files))}:
            return False
        owners = (*files, *(Path(f"{name}.{ending}") for ending in endings))
        listed |= {path.name + ending for path in owners for ending in _SIDECARS.get(path.suffix, ())}
        return all(path.name in listed for path in files)


def read_summary(path: Path) -> dict[str, Any] | None:
    """The content of a summary that saf wrote; None for any other file."""
    try:
        summary = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    is_summary = isinstance(summary, dict) and all(type(summary.get(key)) is dict for key in ("provenance", "outputs"))
    return summary if is_summary else None


def plan_names(inputs: Sequence[Input], folder: Path, read: Iterable[Path | None] = (), tag: str = "") -> list[Target]:
    """A target for each input, all with distinct first names. `read` are further files that must not be replaced.

    `tag` is added to each name. Another process may still take a name first; publishing then takes the next.
    """
    protected = _protected([*(item.path for item in inputs), *filter(None, read)])
    taken: dict[Path, set[str]] = defaultdict(set)
    targets = []
    for item in inputs:
        source, shown = located(item.path), folder / item.branch
        place = Path(os.path.realpath(shown))
        if place not in taken:  # a killed run may have left a summary out of its place
            remove_abandoned(place)
        spared = protected.get(place, frozenset())
        target = Target(item.path, source, shown, place, _names(source, item.name, tag), spared)
        name = target.choose(taken=taken[place])
        taken[place].add(folded(name))
        targets.append(replace(target, names=tuple(dict.fromkeys((name, *target.names)))))
    return targets


def _names(source: Path, own: str | None, tag: str) -> tuple[str, ...]:
    file = source.with_suffix("") if source.name.lower().endswith(".nii.gz") else source
    stem, suffix = (own or file.stem).lstrip(".") or "image", "" if own else file.suffix.lstrip(".")
    names = [stem, f"{stem}-{suffix}" if suffix else stem, f"{source.parent.name.lstrip('.') or 'root'}-{stem}"]
    digests = (hashlib.sha256(os.fsencode(source) + bytes(salt)).hexdigest()[:8] for salt in range(2))
    return tuple(name + tag for name in (*map(_cut, names), *(f"{_cut(stem)}-{digest}" for digest in digests)))


def in_file_name(class_name: str) -> str:
    """The letters and digits of a class's name, with `_` for all else, so that it is safe in any file system."""
    kept = (letter if unicodedata.category(letter)[0] in "LMN" else " " for letter in class_name)
    # The file system's encoding may lack some letters.
    safe = "_".join("".join(kept).split()).encode(encoding := sys.getfilesystemencoding(), "ignore").decode(encoding)
    return _cut(safe, _CLASS_BYTES).strip("_")


def _cut(name: str, most: int = _STEM_BYTES) -> str:
    while len(os.fsencode(name)) > most:
        name = name[:-1]
    return name


def _protected(paths: Iterable[Path]) -> dict[Path, frozenset[str]]:
    """By folder, those of the files whose names a result could have."""
    names = defaultdict(set)
    for path in paths:
        for place in (located(path), Path(os.path.realpath(path))):
            if "." in place.stem or place.suffix.lower() == ".json":
                names[place.parent].add(folded(place.name))
    return {folder: frozenset(files) for folder, files in names.items()}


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

    def publish(self, summary: dict[str, Any], began: float, provenance: dict[str, Any] | None = None) -> Outcome:
        """Replace this input's earlier results. The summary gains its input, its outputs and the time since `began`."""
        target, summary = self.target, summary | {"seconds": round(time.perf_counter() - began, 3)}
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
