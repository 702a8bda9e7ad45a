"""Results that are costly to compute, kept for a while under a digest of what they were computed from."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable

import numpy as np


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
    """Keeps the latest arrays, up to `limit` bytes. Of threads that want the same one, only the first computes it."""

    def __init__(self, limit: int) -> None:
        self._limit, self._lock = limit, threading.Lock()
        self._kept: OrderedDict[bytes, np.ndarray] = OrderedDict()
        self._busy: dict[bytes, threading.Lock] = {}

    def get(self, key: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The array is shared, and so is read-only."""
        with self._lock:
            turn = self._busy.setdefault(key, threading.Lock())
        with turn:
            array = self._kept.get(key)
            if array is None:
                array = compute()
                array.flags.writeable = False
            with self._lock:
                self._kept[key] = array
                self._kept.move_to_end(key)
                self._busy.pop(key, None)
                held = sum(one.nbytes for one in self._kept.values())
                while held > self._limit:
                    held -= self._kept.popitem(last=False)[1].nbytes
        return array
