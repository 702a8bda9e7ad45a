"""Locks between processes. The system releases them when their holder dies."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from saf_cli.files.atomic import HIDDEN_PREFIX, patiently

FOLDER_LOCK = f"{HIDDEN_PREFIX}lock"
_RETRY_SECONDS = 0.01


def try_lock(descriptor: int) -> bool:
    """Lock an open file until it is closed. False if someone else holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # a file system without locks still serves one process at a time
    return True


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock at `path`, which exists only while it is in use."""
    while True:
        with patiently(lambda: path.open("ab")) as file:
            # The last holder may have removed the file since it was opened.
            if try_lock(file.fileno()) and _is_at(file.fileno(), path):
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


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
