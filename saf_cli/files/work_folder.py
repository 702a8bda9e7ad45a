"""Hidden folders for unfinished files, which a later run removes if their owner was killed."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.atomic import HIDDEN_PREFIX, remove, writing
from saf_cli.files.replacement import FOLDER_LOCK, JOURNAL, locked, settle, try_lock

_WORK_PREFIX = f"{HIDDEN_PREFIX}work-"
_ALIVE = "alive"  # locked for as long as its folder is in use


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
                try_lock(stack.enter_context((folder / _ALIVE).open("ab")))
        yield folder


def remove_abandoned(parent: Path) -> None:
    """Remove what killed runs have left in an output folder, and put back the results that they were replacing."""
    if not any(parent.glob(f"{_WORK_PREFIX}*")) and not (parent / FOLDER_LOCK).exists():
        return
    with contextlib.suppress(OSError), locked(parent / FOLDER_LOCK):
        for folder in filter(_is_abandoned, parent.glob(f"{_WORK_PREFIX}*")):
            with contextlib.suppress(OSError, SafError):  # it then stays, since it may hold the only copy of a file
                settle(folder)
                remove(folder)


def _discard(folder: Path) -> None:
    with contextlib.suppress(OSError, SafError):
        if (folder / JOURNAL).exists():
            with locked(folder.parent / FOLDER_LOCK):
                settle(folder)
        remove(folder)


def _is_abandoned(folder: Path) -> bool:
    try:
        with (folder / _ALIVE).open("r+b") as file:
            return try_lock(file)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
