"""The record of what saf wrote, by which it knows a file that somebody has changed since.

It holds digests of the content, so that copying or touching a file is no change. A file that it lacks may hold
anybody's work.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from saf_cli.files.atomic import HIDDEN_PREFIX, write_text

RECORDS = f"{HIDDEN_PREFIX}written"
_UNKNOWN = ""  # the digest of a file that was there before its record
_FILE_MANAGERS = (".DS_Store", "._", "Thumbs.db", "desktop.ini")  # what they leave in a folder that is looked at


class Record:
    """Of one set of files in one folder. The set is known by its `last` file, such as an input's summary."""

    def __init__(self, last: Path) -> None:
        self._folder = last.parent
        self._path = last.parent / RECORDS / hashlib.sha256(os.fsencode(last.name)).hexdigest()[:16]
        try:
            self.digests = {name: list(known) for name, known in json.loads(self._path.read_bytes()).items()}
        except (OSError, ValueError, TypeError, AttributeError, RecursionError):
            self.digests = {}

    def is_intact(self, path: Path) -> bool:
        """Whether it holds what saf wrote under its name."""
        return path.name in self.digests and digest(path) in self.digests[path.name]

    def is_edited(self, path: Path) -> bool:
        """Whether it is known to hold something else than saf wrote."""
        return _UNKNOWN not in self.digests.get(path.name, [_UNKNOWN]) and path.exists() and not self.is_intact(path)

    def announce(self, digests: Mapping[str, str]) -> None:
        """Before files are replaced: until `confirm`, each may have its earlier content or this."""
        self._save({name: [*self.digests.get(name, [_UNKNOWN]), new] for name, new in digests.items()})

    def confirm(self, digests: Mapping[str, str]) -> None:
        """Once they are replaced. Files that are gone are forgotten."""
        self.digests = {name: known for name, known in self.digests.items() if (self._folder / name).exists()}
        self._save({name: [new] for name, new in digests.items()})

    def _save(self, changes: Mapping[str, list[str]]) -> None:
        self.digests |= changes
        write_text(self._path, json.dumps(self.digests))


def digest(path: Path) -> str:
    """Of a file, or of all files in a folder such as a Zarr store. What cannot be read is like nothing else."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        whole = hashlib.sha256()
        for member in sorted(path.iterdir(), key=lambda member: member.name):
            if not member.name.startswith(_FILE_MANAGERS):
                whole.update(os.fsencode(member.name) + b"\0" + digest(member).encode())
        return whole.hexdigest()
    except OSError:
        return os.urandom(32).hex()
