"""Step rules: how long the next step is, and when the flow is done."""

from collections.abc import Callable
from typing import Literal

StepRule = Callable[[int, float], float | None]
"""Takes the number of steps so far and the entropy. Returns the next step size, or None once the flow is done."""

SETTLED = 1e-3  # the paper stops below this entropy
PAPER_STEP = 0.1
_SCHEDULE = ((0.9, PAPER_STEP), (0.5, 0.3), (0.1, 1.0), (0.02, 3.0), (0.0, 8.0))  # (above this entropy, h)
_NEARLY_SETTLED = 0.1
_PATIENCE = 10  # steps in which the entropy must fall to _TOLERANCE times its least value so far
_TOLERANCE = 0.97


def fixed(h: float) -> StepRule:
    return lambda step, entropy: None if entropy < SETTLED else h


def automatic(s: float) -> StepRule:
    """Short steps while the labels form, and ever longer ones while the flow only waits for the entropy to fall.

    It also ends at a standstill: with s > 0, a few pixels between two classes can stay undecided for good.
    """
    record, record_step = 1.0, 0

    def rule(step: int, entropy: float) -> float | None:
        nonlocal record, record_step
        if entropy > _NEARLY_SETTLED or entropy < _TOLERANCE * record:
            record, record_step = entropy, step
        if entropy < SETTLED or step - record_step >= _PATIENCE:
            return None
        h = next(h for above, h in _SCHEDULE if entropy > above)
        return h if s > 0 else max(h, _SCHEDULE[1][1])  # at s = 0 longer steps are safe from the start

    return rule


def step_rule(h: float | Literal["auto"], s: float) -> StepRule:
    """The rule for this step size. It may keep state, so make a new one for each run."""
    return automatic(s) if h == "auto" else fixed(h)
