"""Rewords messages for callers in Python, who write `kernel='exact'` where users of the command write --kernel exact.

The layers below word every message for the command. Each public function or method runs within `public_call`, which
rewords its errors and what it logs.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.options import Options, Range

# The flags that have an argument of the same name.
_ARGUMENTS = {"mask", "merge_names", "min_size", "names", "palette", "regions", "scribbles", "split", "threads"}
_ARGUMENTS |= {"diagonal", "objects_of"} | set(Options().keys())
_VALUE = "|".join(
    [
        r"\d+(?:\.\d+)?(?:e[-+]?\d+)?",
        *(
            word
            for one in fields(Options)
            if not isinstance(one.metadata["takes"], Range)
            for word in one.metadata["takes"] or ()
        ),
    ]
)
_FLAG = rf"(?<![^\s(])--(?P<name>[a-z][a-z-]*)(?: (?P<value>{_VALUE})\b)?"
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""  # as messages show the caller's own values
_NO_ARGUMENT = "\uffff"  # no text holds this code, so it can mark the flags that Python lacks
_in_public_call = ContextVar("in_public_call", default=False)


def reworded(message: str, path: Path = Path()) -> str:
    """`message` with arguments in place of flags. Quoted text and the parts of `path` stay as they are.

    A message is a cause and its remedies, parted by semicolons. A remedy that needs a flag of the command is left out.
    """
    own = [re.escape(part) + r"(?![\w-])" for part in path.parts if "--" in part]
    cause, *remedies = re.sub("|".join([*own, _QUOTED, _FLAG]), _as_argument, message).split("; ")
    return "; ".join([cause.replace(_NO_ARGUMENT, ""), *(text for text in remedies if _NO_ARGUMENT not in text)])


def _as_argument(match: re.Match[str]) -> str:
    name, value = (match["name"] or "").replace("-", "_"), match["value"]
    if name not in _ARGUMENTS:
        return match[0] + _NO_ARGUMENT * bool(name)
    return name if not value else f"{name}={value}" if value[0].isdigit() else f"{name}={value!r}"


@contextmanager
def public_call(path: Path = Path()) -> Iterator[None]:
    """Use it as a decorator, or in a `with` where messages may name the caller's `path`."""
    token = _in_public_call.set(True)
    try:
        yield
    except SafError as error:
        error.args = (reworded(str(error), path),)
        raise
    finally:
        _in_public_call.reset(token)


def warn(message: str, stacklevel: int) -> None:
    """`warnings.warn`, reworded. `stacklevel` counts neither this function nor the decorator `public_call`."""
    warnings.warn(reworded(message), stacklevel=stacklevel + 2)


def _reword_record(record: logging.LogRecord) -> bool:
    if _in_public_call.get():
        record.msg, record.args = reworded(record.getMessage()), ()
    return True


logging.getLogger("saf_cli").addFilter(_reword_record)
