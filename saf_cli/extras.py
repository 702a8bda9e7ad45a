"""Libraries that are installed only on request."""

from collections.abc import Iterator
from contextlib import contextmanager

from saf_cli.errors import SafError


class MissingExtraError(SafError):
    """A library that is not installed."""


@contextmanager
def needing(extra: str, purpose: str) -> Iterator[None]:
    """Turns a failed import within the block into an error that says how to install this extra."""
    try:
        yield
    except ImportError as missing:
        raise MissingExtraError(
            f"{purpose} needs the extra {extra}; run `pip install '.[{extra}]'` in a clone of saf"
        ) from missing
