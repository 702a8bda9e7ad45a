"""Settings of the whole process, changed only while saf works. Calls may overlap in any order, on any threads."""

import contextlib
import logging
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_lock = threading.Lock()
_overridden: dict[str, tuple[int, Any]] = {}  # for each setting, its users and the host's value


@contextlib.contextmanager
def overriding(key: str, value: Any, read: Callable[[], Any], write: Callable[[Any], object]) -> Iterator[None]:
    """The first user of the setting `key` notes the host's value, and the last one puts it back."""
    with _lock:
        users, original = _overridden.get(key) or (0, read())
        write(value)
        _overridden[key] = users + 1, original
    try:
        yield
    finally:
        with _lock:
            users, original = _overridden.pop(key)
            if users > 1:
                _overridden[key] = users - 1, original
            else:
                write(original)


@contextlib.contextmanager
def silencing(*loggers: str, message: str = "", module: str = "") -> Iterator[None]:
    """Ignore the matching warnings, and keep these loggers from falling back on stderr."""

    def is_other(record: logging.LogRecord) -> bool:
        return record.name.partition(".")[0] not in loggers

    # Each call adds and removes a filter of its own, because `catch_warnings` is not safe across threads.
    filters: Any = warnings.filters
    entry = "ignore", re.compile(message), Warning, re.compile(module), 0
    stderr = logging.lastResort or logging.NullHandler()
    filters.insert(0, entry)
    stderr.addFilter(is_other)
    try:
        yield
    finally:
        stderr.removeFilter(is_other)
        with contextlib.suppress(ValueError):  # the host has reset its filters meanwhile
            filters.remove(entry)
