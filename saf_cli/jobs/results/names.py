"""The NAME under which an input's results are written. NAME.json records whose it is."""

import hashlib
import json
import os
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saf_cli.errors import SafError
from saf_cli.files.replacement import Record, remove_abandoned
from saf_cli.io.listing import located
from saf_cli.io.pairing import folded
from saf_cli.jobs.inputs import Input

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
