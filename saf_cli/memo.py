"""Results that are costly to compute, kept for a while under a digest of what they were computed from."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def digest(*parts: object) -> bytes:
    """Of arrays, and of plain values whose `repr` says all about them."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(np.ascontiguousarray(part).data)
            part = part.dtype, part.shape
        total.update(repr(part).encode())
    return total.digest()


class Memo:
    """Keeps the latest results, up to a `limit` on the sum of their sizes. By default they are arrays, sized in bytes.

    Of threads that want the same one, only the first computes it.
    """

    def __init__(self, limit: int, size: Callable[[Any], int] = lambda array: array.nbytes) -> None:
        self._limit, self._size, self._lock = limit, size, threading.Lock()
        self._kept: OrderedDict[bytes, Any] = OrderedDict()
        self._busy: dict[bytes, threading.Lock] = {}

    def get(self, key: bytes, compute: Callable[[], Result]) -> Result:
        """The result is shared, and so an array is read-only."""
        with self._lock:
            turn = self._busy.setdefault(key, threading.Lock())
            if key not in self._kept:
                self._shrink_to(self._limit - 1)  # a full one frees its memory first
        with turn:
            if (result := self._kept.get(key)) is None:
                result = compute()
            if isinstance(result, np.ndarray):
                result.flags.writeable = False
            with self._lock:
                self._kept[key] = result
                self._kept.move_to_end(key)
                self._busy.pop(key, None)
                self._shrink_to(self._limit)
        return result

    def _shrink_to(self, limit: int) -> None:
        held = sum(map(self._size, self._kept.values()))
        while held > limit:
            held -= self._size(self._kept.popitem(last=False)[1])
