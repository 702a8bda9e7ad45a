"""Replacing several files, all or none, and never losing one that somebody has changed.

New files are made in a hidden work folder. The earlier files are moved into it, and then the new ones are moved out.
A failure undoes these renames. They are listed in the work folder first, so that a later run can undo them after a
kill. Either way some files end up in the work folder. Only those that the `Record` vouches for go with it; the others
are moved to `KEPT`.
"""

import contextlib
import filecmp
import hashlib
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

import filelock

from saf_cli.errors import SafError
from saf_cli.files.atomic import HIDDEN_PREFIX, patiently, remove, write_text, writing
from saf_cli.messages import warn

KEPT = "saf-kept"
_JOURNAL, _ASIDE = ".replacing", ".earlier"

Rename = tuple[Path, Path]

FOLDER_LOCK = f"{HIDDEN_PREFIX}lock"
_RETRY_SECONDS = 0.01

RECORDS = f"{HIDDEN_PREFIX}written"
_UNKNOWN = ""  # the digest of a file that was there before its record
_FILE_MANAGERS = (".DS_Store", "._", "Thumbs.db", "desktop.ini")  # what they leave in a folder that is looked at

_WORK_PREFIX = f"{HIDDEN_PREFIX}work-"
_ALIVE = "alive"  # locked for as long as its folder is in use


class Record:
    """What saf wrote of one set of files in one folder. The set is known by its `last` file, such as a summary.

    It holds digests of the content, so that copying or touching a file is no change. A file that it lacks may hold
    anybody's work.
    """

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


def replace_together(moves: Mapping[Path, Path], stale: Sequence[Path] = (), say: Callable[[str], None] = warn) -> None:
    """Move each new file to its final place, and remove the `stale` ones. The caller holds their folders' locks.

    A new file lies in a work folder beside its final place, under the same name; stale files lie beside the last. The
    last file is the first to go and the last to arrive, so that it only ever stands beside a complete set.
    """
    folders = list(dict.fromkeys(new.parent for new in moves))
    renames, records = [], []
    for folder in folders:
        incoming = {new.name: final.name for new, final in moves.items() if new.parent == folder}
        names = [*reversed(incoming.values()), *(path.name for path in stale if folder == folders[-1])]
        outgoing = [name for name in dict.fromkeys(names) if os.path.lexists(folder.parent / name)]
        record = Record(folder.parent / names[0])
        digests = {final: digest(folder / new) for new, final in incoming.items()}
        record.announce(digests)
        records.append((record, digests))
        (folder / _ASIDE).mkdir()
        write_text(folder / _JOURNAL, json.dumps([outgoing, incoming]))
        renames += _renames(folder, outgoing, incoming)
    try:
        for source, destination in renames:
            _rename(source, destination, shown=destination if source.parent in folders else source)
    except BaseException:
        with contextlib.suppress(SafError):  # the work folder then stays, for `_settle`
            _undo(renames)
        raise
    for folder, (record, written) in zip(folders, records, strict=True):
        _settle(folder, say)
        record.confirm(written)


def replace_changed(moves: Mapping[Path, Path], stale: Sequence[Path] = ()) -> None:
    """As `replace_together`, but it takes the locks. A work folder that brings nothing new is passed over, so that
    the files keep their dates and make sees no change."""
    with contextlib.ExitStack() as stack:
        for folder in sorted({final.parent.resolve() for final in moves.values()}):
            stack.enter_context(writing(folder))
            stack.enter_context(locked(folder / FOLDER_LOCK))
        if not any(map(os.path.lexists, stale)):
            records = {new.parent: Record(final) for new, final in moves.items()}  # each by its last file
            changed = {
                new.parent
                for new, final in moves.items()
                if not (records[new.parent].is_intact(final) and filecmp.cmp(new, final, shallow=False))
            }
            moves = {new: final for new, final in moves.items() if new.parent in changed}
        replace_together(moves, stale)


def require_closed(path: Path) -> None:
    """Refuse a file that could not be replaced now. Renaming it to its own name finds that out and changes nothing."""
    if path.exists():
        _rename(path, path, shown=path)


def _settle(folder: Path, say: Callable[[str], None] = warn) -> None:
    """Undo a replacement that is unfinished in this work folder, and save from the folder all that saf cannot vouch
    for. If this fails, the folder must stay. The caller holds the lock of the folder above."""
    try:
        outgoing, incoming = json.loads((folder / _JOURNAL).read_bytes())
        renames = _renames(folder, outgoing, incoming)
        last_new, last_final = renames[-1]
    except (FileNotFoundError, ValueError, TypeError, AttributeError, IndexError):  # none had begun
        return
    # With the last file in its place, this replacement or a later one is complete.
    if os.path.lexists(last_new) and not os.path.lexists(last_final):
        _undo(renames)
    record = Record(last_final)
    _keep([folder / _ASIDE / name for name in outgoing], record, folder.parent, say)
    _keep([folder / name for name in incoming], record, folder.parent, say)  # after a kill, these stood in place
    (folder / _JOURNAL).unlink()  # before the files, whose absence it would misread


def _keep(paths: Sequence[Path], record: Record, parent: Path, say: Callable[[str], None]) -> None:
    """Move those that may hold somebody's work to the first folder KEPT/1, KEPT/2, … in which their names are free."""
    paths = [path for path in paths if path.is_dir() or (path.is_file() and path.stat().st_size)]
    changed = [path.name for path in paths if not record.is_intact(path)]
    # A sidecar, such as a GeoPackage's -wal, has its file's name and more. Neither is of use without the other.
    kept = [path for path in paths if any(name.startswith(path.name) or path.name.startswith(name) for name in changed)]
    if not kept:
        return
    places = (parent / KEPT / str(number) for number in itertools.count(1))
    place = next(place for place in places if not any(os.path.lexists(place / path.name) for path in kept))
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
    for path in kept:
        _rename(path, place / path.name, shown=place / path.name)
    say(f"moved aside what may hold changes of yours: {', '.join(str(place / path.name) for path in kept)}")


def _renames(folder: Path, outgoing: Sequence[str], incoming: Mapping[str, str]) -> list[Rename]:
    if any(Path(name).name != name for name in (*outgoing, *incoming, *incoming.values())):
        raise ValueError("a journal names only files of its own folder")
    aside = [(folder.parent / name, folder / _ASIDE / name) for name in outgoing]
    return aside + [(folder / new, folder.parent / final) for new, final in incoming.items()]


def _undo(renames: Sequence[Rename]) -> None:
    for source, destination in reversed(renames):
        if os.path.lexists(destination) and not os.path.lexists(source):
            _rename(destination, source, shown=source)


def _rename(source: Path, destination: Path, shown: Path) -> None:
    with writing(shown):
        patiently(lambda: source.replace(destination))


def _try_lock(file: IO[bytes]) -> bool:
    """Lock an open file until it is closed, or its process dies. False if someone else holds it."""
    try:
        return filelock.lock_descriptor(file.fileno(), blocking=False)
    except OSError:
        return True  # a file system without locks still serves one process at a time


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock at `path`, which exists only while it is in use."""
    while True:
        with patiently(lambda: path.open("ab")) as file:
            # The last holder may have removed the file since it was opened.
            if _try_lock(file) and _is_at(file, path):
                try:
                    yield
                finally:
                    _release(file, path)
                return
        time.sleep(_RETRY_SECONDS)


def _release(file: IO[bytes], path: Path) -> None:
    with contextlib.suppress(OSError):
        try:
            path.unlink()  # while it is locked, so that it cannot be the next holder's
        except PermissionError:
            # Windows removes only a file that no one has open, which protects the next holder as well.
            file.close()
            path.unlink()


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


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


@contextlib.contextmanager
def work_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder that is removed afterwards, or by `remove_abandoned` if this process is killed."""
    folder = parent / f"{_WORK_PREFIX}{os.urandom(8).hex()}"
    with contextlib.ExitStack() as stack:
        stack.callback(_discard, folder)
        with writing(parent):
            parent.mkdir(parents=True, exist_ok=True)
            with locked(parent / FOLDER_LOCK):  # so that no other run sees it before it is locked
                folder.mkdir()
                _try_lock(stack.enter_context((folder / _ALIVE).open("ab")))
        yield folder


def remove_abandoned(parent: Path) -> None:
    """Remove what killed runs have left in an output folder, and put back the results that they were replacing."""
    if not any(parent.glob(f"{_WORK_PREFIX}*")) and not (parent / FOLDER_LOCK).exists():
        return
    with contextlib.suppress(OSError), locked(parent / FOLDER_LOCK):
        for folder in filter(_is_abandoned, parent.glob(f"{_WORK_PREFIX}*")):
            with contextlib.suppress(OSError, SafError):  # it then stays, since it may hold the only copy of a file
                _settle(folder)
                remove(folder)


def _discard(folder: Path) -> None:
    with contextlib.suppress(OSError, SafError):
        if (folder / _JOURNAL).exists():
            with locked(folder.parent / FOLDER_LOCK):
                _settle(folder)
        remove(folder)


def _is_abandoned(folder: Path) -> bool:
    try:
        with (folder / _ALIVE).open("r+b") as file:
            return _try_lock(file)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
