"""The errors that users see. Each message is one line: the cause, then the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class SafError(ValueError):
    """An input or an option that saf cannot use. It is a ValueError, whose message gives the cause and a remedy.

    Examples
    --------
    >>> import saf_cli
    >>> try:
    ...     saf_cli.segment([[0, 1], [1, 0]], neigh=4)
    ... except saf_cli.SafError as error:
    ...     print(error)
    neigh must be an odd number from 1 to 101, not 4
    """


class OptionError(SafError):
    """An option that is out of range or contradicts another."""


class UnlikeError(SafError):
    """An input that is of another kind than those that it is to share its classes with."""


def brief(error: BaseException) -> str:
    """A library's error in a few words, to be quoted within one of saf's."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].replace(";", ",")[:100]


def explain(error: BaseException) -> str:
    """Any exception as a cause and a remedy."""
    if isinstance(error, SafError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out; give a lower --max-memory, so that saf works in smaller tiles"
    if isinstance(error, OSError) and error.strerror:
        subject = f"{error.filename}: " if error.filename else ""
        return f"{subject}{error.strerror.lower()}; check the path, its permissions and the free space"
    return f"unexpected {type(error).__name__} ({' '.join(str(error).split())[:200]}); please report this as a bug"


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
