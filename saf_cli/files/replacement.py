"""Replacing several files, all or none, and never losing one that somebody has changed.

The earlier files are moved into a work folder, and then the new ones are moved out of it. A failure undoes these
renames. They are listed in the work folder first, so that a later run can undo them after a kill. Either way some
files end up in the work folder. Only those that hold what saf wrote go with it; the others are moved to `KEPT`.
"""

import contextlib
import filecmp
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

import filelock

from saf_cli.errors import SafError
from saf_cli.files.atomic import HIDDEN_PREFIX, patiently, write_text, writing
from saf_cli.files.record import Record, digest
from saf_cli.notices import warn

KEPT = "saf-kept"
JOURNAL, _ASIDE = ".replacing", ".earlier"

Rename = tuple[Path, Path]

FOLDER_LOCK = f"{HIDDEN_PREFIX}lock"
_RETRY_SECONDS = 0.01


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
        write_text(folder / JOURNAL, json.dumps([outgoing, incoming]))
        renames += _renames(folder, outgoing, incoming)
    try:
        for source, destination in renames:
            _rename(source, destination, shown=destination if source.parent in folders else source)
    except BaseException:
        with contextlib.suppress(SafError):  # the work folder then stays, for `settle`
            _undo(renames)
        raise
    for folder, (record, written) in zip(folders, records, strict=True):
        settle(folder, say)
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


def settle(folder: Path, say: Callable[[str], None] = warn) -> None:
    """Undo a replacement that is unfinished in this work folder, and save from the folder all that saf cannot vouch
    for. If this fails, the folder must stay. The caller holds the lock of the folder above."""
    try:
        outgoing, incoming = json.loads((folder / JOURNAL).read_bytes())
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
    (folder / JOURNAL).unlink()  # before the files, whose absence it would misread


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


def try_lock(file: IO[bytes]) -> bool:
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
            if try_lock(file) and _is_at(file, path):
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
