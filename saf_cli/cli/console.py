"""All that a command prints: messages and a bar on stderr, summaries on stdout."""

import contextlib
import gc
import json
import logging
import shlex
import sys
import time
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import click

from saf_cli.messages import LOGGER, LONG_SECONDS, counted, doubt_message, long_run_notice, unsettled_message

if TYPE_CHECKING:
    from saf_cli.jobs.inputs import Outcome


_TIMED_SECONDS = 30  # after which a run's own pace is worth more than an estimate


def _printable(text: str) -> str:
    """A file name may hold line breaks, escape codes, or bytes that are not text."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _print(text: str) -> None:
    with contextlib.suppress(OSError):
        click.echo(_printable(text), err=True)


def complain(message: str) -> None:
    _print(f"saf: error: {message}")


class Console(logging.Handler):
    """Enter it once the library is imported. While it is open, it also prints the library's notices; without
    `repeats`, each only once."""

    def __init__(self, quiet: bool, as_json: bool, repeats: bool = True) -> None:
        super().__init__()
        self._quiet, self._as_json, self._repeats = quiet, as_json, repeats
        self._bar: Any = None
        self._stage, self._warned_long = "", False
        self._closing: list[str] = []
        self._said: set[str] = set()  # of the messages that a batch gives only once
        self._counts: Counter[str] = Counter()
        self._began = time.perf_counter()

    def __enter__(self) -> Self:
        if not gc.isenabled():  # the console entry paused it: what the imports made is never garbage
            gc.freeze()
            gc.enable()
        LOGGER.setLevel(logging.DEBUG)
        LOGGER.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        LOGGER.removeHandler(self)
        LOGGER.setLevel(logging.NOTSET)
        if self._bar is not None:
            self._bar.close()

    def emit(self, record: logging.LogRecord) -> None:
        kind, message = getattr(record, "kind", "plain"), record.getMessage()
        if kind == "once" or not self._repeats:
            if message in self._said:
                return
            self._said.add(message)
        if record.levelno >= logging.WARNING:
            with self._above_bar():
                _print(f"saf: warning: {message}")
        elif kind == "closing":
            self._closing.append(message)
        elif kind == "stage":
            self._stage = _printable(message)
            if self._bar is not None:
                self._bar.set_description(self._stage)
        else:
            self._warned_long |= kind == "duration"
            self.say(message)

    def say(self, message: str) -> None:
        if not self._quiet:
            with self._above_bar():
                _print(message)

    def progress(self, done: float) -> None:
        """Show the share of the work that is done, on a terminal only. Say once if the run turns out to be long."""
        elapsed = time.perf_counter() - self._began
        if not self._warned_long and elapsed > _TIMED_SECONDS and 0 < done * LONG_SECONDS < elapsed:
            self._warned_long = True
            self.say(long_run_notice(elapsed / done))
        if self._bar is None:
            if self._quiet or not (sys.stderr and sys.stderr.isatty()):
                return
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=1.0, desc=self._stage, leave=False, miniters=0, bar_format=layout)
        self._bar.update(min(done, 1.0) - self._bar.n)

    def report(self, outcomes: Iterable["Outcome"]) -> int:
        """Print each outcome as it arrives, then the totals if there were several. Returns the exit status."""
        for outcome in outcomes:
            with self._above_bar():
                self._describe(outcome)
        if self._counts.total() > 1 or self._closing:
            totals = ", ".join(f"{self._counts[kind]:,} {kind}" for kind in ("written", "skipped", "failed"))
            self.say("; ".join([f"{totals} in {time.perf_counter() - self._began:.1f} s", *self._closing]))
        return 1 if self._counts["failed"] else 0

    def _describe(self, outcome: "Outcome") -> None:
        self._counts["failed" if outcome.error else "skipped" if outcome.skipped else "written"] += 1
        if outcome.error:
            complain(f"{outcome.path}: {outcome.error}")
            return
        summary = outcome.summary
        self._print_json(summary.get("suggestions", [summary]))
        if outcome.skipped:
            self.say(f"{outcome.path}: skipped, since {outcome.skipped}")
            return
        found = f"{counted(summary['clusters'], 'label')}, " if "clusters" in summary else ""
        found += f"{counted(summary['objects'], 'object')}, " if "objects" in summary else ""
        found += f"{counted(summary['tiles'], 'tile')}, " if summary.get("tiled") else ""
        stem = str(outcome.written).removesuffix(".json").removesuffix(".summary")
        self.say(f"{outcome.path}: {found}{summary['seconds']:.1f} s -> {stem}.*")
        for rank, line in enumerate(summary.get("suggestions", ()), 1):
            self.say(f"{rank}. {line['title']}: {shlex.join(line['flags'])}")
        for note in summary.get("notes", ()):
            self.say(f"{outcome.path}: {note}")
        warnings = list(summary.get("warnings", ()))
        if summary.get("doubt"):
            warnings.append(doubt_message(summary["doubt"]))
        elif summary.get("stop") == "max_steps":
            warnings.append(unsettled_message(summary["options"]["step"]))
        for warning in warnings:
            _print(f"saf: warning: {outcome.path}: {warning}")

    def answer(self, report: Iterable[str], json_lines: Iterable[dict[str, Any]]) -> None:
        """A report that is the answer goes to stdout. With --json the lines go there, and the report to stderr."""
        with self._above_bar(), contextlib.suppress(BrokenPipeError):
            if self._as_json:
                for line in report:
                    self.say(line)
                self._print_json(json_lines)
            else:
                click.echo("\n".join(map(_printable, report)))

    def _print_json(self, lines: Iterable[dict[str, Any]]) -> None:
        try:
            for line in lines if self._as_json else ():
                click.echo(json.dumps(line, allow_nan=False))
        except BrokenPipeError:  # the reader has seen enough; the files are still wanted
            self._as_json = False

    def _above_bar(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._bar is None else self._bar.external_write_mode(sys.stderr)
