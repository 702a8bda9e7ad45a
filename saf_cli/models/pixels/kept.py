"""The cues of the last image that was drawn on in Python, kept so that a run with one more stroke is quick.

They are found again by the image's content, so an array that was changed in place never gets stale ones.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from saf_cli.memo import digest
from saf_cli.picture import Picture

Result = TypeVar("Result")

_MOST_PIXELS = 2_200_000  # each takes about 330 bytes
_keeping = ContextVar("keeping", default=False)
_kept: dict[str, tuple[bytes, Any]] = {}


@contextlib.contextmanager
def keeping_cues() -> Iterator[None]:
    """Nothing is kept outside this block, since a command has no second run."""
    token = _keeping.set(True)
    try:
        yield
    finally:
        _keeping.reset(token)


def kept(name: str, picture: Picture, settings: Sequence[object], compute: Callable[[], Result]) -> Result:
    """What `compute` gives, which must depend on the picture's values and these `settings` alone."""
    if not _keeping.get() or (picture.adaptation and picture.adaptation.zoom != 1) or picture.mask.size > _MOST_PIXELS:
        return compute()
    key, last = digest(picture.values, picture.valid, picture.spacing, *settings), _kept.get(name)
    if last and last[0] == key:
        return last[1]
    del last
    _kept.pop(name, None)  # frees its memory first
    _kept[name] = key, (result := compute())
    return result
