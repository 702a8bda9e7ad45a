"""The one channel for what saf tells its user, and the wording of options within any message.

The command shows notes and warnings on stderr. In Python, notes go to the logger `saf_cli`, and warnings are
UserWarnings. A message names an option through `flag`, and so suits whichever of the two is running.

What concerns one input waits in its `Remarks`, and reaches the user with its summary, also from a cluster's worker.
"""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Literal

LONG_SECONDS = 600
LOGGER = logging.getLogger("saf_cli")

Kind = Literal["plain", "once", "closing", "stage", "duration"]
"""How the command shows a note: at once; only the first time; in a batch's last line; on the progress bar; or as the
only estimate of the time."""

_in_command = ContextVar("in_command", default=False)
_muted = ContextVar("muted", default=False)


@contextlib.contextmanager
def _setting(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


def as_command() -> contextlib.AbstractContextManager[None]:
    """Within the block, messages are for a user of the command."""
    return _setting(_in_command)


def muted() -> contextlib.AbstractContextManager[None]:
    """Drops the notes of a run whose result is only an intermediate one."""
    return _setting(_muted)


def flag(name: str, value: object = None) -> str:
    """An option as its user writes it: `--sketch-power 2` on the command line, and `sketch_power=2` in Python."""
    if _in_command.get():
        spelled = "--" + name.replace("_", "-")
        return spelled if value is None or value is True else f"{spelled} {value}"
    return name if value is None else f"{name}={value!r}"


def note(message: str, kind: Kind = "plain") -> None:
    if not _muted.get():
        LOGGER.log(logging.DEBUG if kind == "stage" else logging.INFO, "%s", message, extra={"kind": kind})


def warn(message: str) -> None:
    """The command prints it even with --quiet. In Python it points to the caller's own line."""
    if _in_command.get():
        LOGGER.warning("%s", message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("saf_cli", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Remarks:
    """The notes and warnings about one input, and the doubts about its result. Each is kept once."""

    def __init__(self, notes: Iterable[str | None] = (), warnings: Iterable[str | None] = ()) -> None:
        self.notes, self.warnings, self.doubts = list[str](), list[str](), list[str]()
        self.note(*notes)
        self.warn(*warnings)

    def note(self, *texts: str | None) -> None:
        _extend(self.notes, texts)

    def warn(self, *texts: str | None) -> None:
        _extend(self.warnings, texts)

    def doubt(self, *texts: str | None) -> None:
        _extend(self.doubts, texts)

    def add(self, other: "Remarks", subject: str = "") -> None:
        """Take on the other's notes and warnings, each after the `subject` that it is about."""
        prefix = subject and f"{subject}: "
        self.note(*(prefix + text for text in other.notes))
        self.warn(*(prefix + text for text in other.warnings))

    def warn_if_new(self, texts: Iterable[str]) -> None:
        """For the parts of an input: of the warnings with one remedy, the first stands for all."""
        self.warn(*(text for text in texts if not any(old.endswith(text.rpartition("; ")[2]) for old in self.warnings)))

    @property
    def in_doubt(self) -> str | None:
        return "; also, ".join(self.doubts) or None

    def summary(self) -> dict[str, list[str]]:
        return {"notes": self.notes, "warnings": self.warnings}


def _extend(known: list[str], texts: Iterable[str | None]) -> None:
    known += [text for text in dict.fromkeys(texts) if text and text not in known]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{max(seconds / size, 1):.0f} {unit}"


def long_run_notice(seconds: float) -> str:
    return f"This run will take about {describe_duration(seconds)}."


def gpu_failed(reason: str) -> None:
    """Only the speed suffers, so in Python this is only logged."""
    LOGGER.warning("the GPU failed (%s), so the CPU takes over, which is slower", reason)


def doubt_message(reason: str) -> str:
    return reason if "; " in reason else f"{reason}; check the result"


def unsettled_message(step: float | str) -> str:
    other = "" if step == "auto" else f", or use {flag('step', 'auto')}"
    return f"the flow hit the step limit before it settled; raise {flag('max_steps')}{other}"


def listed(items: Sequence[object], most: int = 10) -> str:
    more = f", and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
