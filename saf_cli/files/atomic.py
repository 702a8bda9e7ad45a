"""Atomic writing: a file is written under a hidden name and then renamed, so that no one sees it half-written."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from saf_cli.errors import SafError

HIDDEN_PREFIX = ".saf-"
_SHARING_VIOLATION = 32  # Windows can neither rename nor remove a file while any program has it open
_PAUSES = (0.02, 0.1, 0.4)  # seconds

Returned = TypeVar("Returned")


@contextmanager
def atomic_path(final: Path) -> Iterator[Path]:
    """A hidden path beside `final`, with the same suffix, at which to create a file or a directory.

    On success it replaces `final`; otherwise it is removed. Missing parent folders are created.
    """
    temporary = _hidden_sibling(final)
    try:
        with writing(final):
            final.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            _replace(temporary, final)
    finally:
        remove(temporary)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's errors into one that names `path` and the remedy."""
    try:
        yield
    except OSError as error:
        cause, remedy = (error.strerror or str(error)).lower(), "choose a place that you can write to"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "free some space or choose another folder"
        elif error.errno == errno.EEXIST:
            cause = "a file is in the way"
        elif getattr(error, "winerror", None) == _SHARING_VIOLATION:
            cause, remedy = "it is open in another program", "close it there, and run saf again"
        elif isinstance(error, PermissionError) and error.filename2:  # as for a Zarr store in which a file is open
            remedy = f"close it if another program has it open, or {remedy}"
        # The name of a staging folder would mean nothing to the user.
        shown = path.parent.parent / path.name if path.parent.name.startswith(HIDDEN_PREFIX) else path
        raise SafError(f"cannot write {shown} ({cause}); {remedy}") from error


def patiently(action: Callable[[], Returned]) -> Returned:
    """Try an action on a file a few times. On Windows, virus scanners and indexers hold each new file for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def write_text(path: Path, text: str | Iterator[str]) -> None:
    """Write UTF-8 text atomically, with its line ends as they are. A long text may come in parts."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        for part in [text] if isinstance(text, str) else text:
            file.write(part.encode("utf-8", "backslashreplace"))


def write_piece(path: Path, content: bytes | memoryview, folder: Path) -> None:
    """Write a file that others may be writing too, with the same content.

    It is made in `folder`, where a writer that is killed leaves its remains. A writer that comes after `folder` was
    removed fails, and does not bring it back.
    """
    temporary = _hidden_sibling(folder / path.name)
    temporary.write_bytes(content)
    path.parent.mkdir(parents=True, exist_ok=True)
    patiently(lambda: temporary.replace(path))


def _hidden_sibling(path: Path) -> Path:
    return path.parent / f"{HIDDEN_PREFIX}{os.urandom(8).hex()}{path.suffix}"


def _replace(temporary: Path, final: Path) -> None:
    if not (temporary.is_dir() and final.is_dir()):
        patiently(lambda: temporary.replace(final))
        return
    # A rename cannot replace a directory that has content.
    previous = final.replace(_hidden_sibling(final))
    try:
        temporary.replace(final)
    finally:
        if final.exists():
            remove(previous)
        else:
            previous.replace(final)


def remove(path: Path) -> None:
    """Remove a file or a directory, if that is possible."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
