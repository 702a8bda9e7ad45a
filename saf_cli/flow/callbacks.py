"""Callbacks for the driver: progress for a bar, and the trace of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saf_cli.flow.driver import SETTLED, State
from saf_cli.flow.objective import confusion_trace

Progress = Callable[[float], None]
"""Receives the share of the work that is done, from 0 to 1 and never falling."""


def part_of(progress: Progress | None, begin: float, end: float) -> Progress:
    """A callback for one stage of the work, which maps that stage's 0 to 1 onto `begin` to `end` of the whole."""
    return lambda done: progress(min(begin + done * (end - begin), end)) if progress else None


@dataclass(frozen=True)
class Trace:
    """How the labels formed, with a row for the start and for each step.

    `shares` are the labels' mean assignments, `entropy` falls from 1 to 0 as the pixels decide, and `confusion_trace`
    is about the number of labels in use.
    """

    shares: np.ndarray
    entropy: np.ndarray
    confusion_trace: np.ndarray


class Monitor:
    """Records the trace and reports progress. Pass it to the driver as `callback`."""

    def __init__(self, progress: Progress | None, max_steps: int) -> None:
        self._progress, self._max_steps, self._done = progress, max_steps, 0.0
        self._rows: list[tuple[np.ndarray, float, float]] = []

    def __call__(self, state: State) -> None:
        mass = state.gram.sum(axis=1)
        self._rows.append((mass / mass.sum(), state.entropy, confusion_trace(state.gram)))
        if self._progress:
            # The entropy falls about exponentially, so its logarithm tells how far the run has come.
            settled = math.log(min(max(state.entropy, SETTLED), 1)) / math.log(SETTLED)
            self._done = 1.0 if state.h is None else max(self._done, settled, state.step / self._max_steps)
            self._progress(self._done)

    def trace(self) -> Trace:
        return Trace(*(np.array(column) for column in zip(*self._rows, strict=True)))
