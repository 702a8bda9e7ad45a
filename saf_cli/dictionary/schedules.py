"""Step control for the two flows over patches."""

import math
from typing import Literal

from ..flow.steps import PAPER_STEP, SETTLED, StepRule, fixed

_PATIENCE = 10  # steps in which the entropy must fall to _HEADWAY times its least value so far
_HEADWAY = 0.97
_SUPERVISED_STEPS = (0.5,) * 4 + (1.0,) * 4 + (2.0,) * 4 + (4.0,) * 8  # they bring the entropy to about SETTLED


def learning_schedule(h: float | Literal["auto"], s: float) -> StepRule:
    """Automatic steps grow as the labels settle, and also end at a standstill: with s > 0, a few pixels between two
    classes can come to rest undecided and hold the entropy above SETTLED for good."""
    if h != "auto":
        return fixed(h)
    record, record_step = math.inf, 0

    def rule(step: int, entropy: float) -> float | None:
        nonlocal record, record_step
        if entropy > 0.5 or entropy < _HEADWAY * record:
            record, record_step = entropy, step
        if entropy < SETTLED or step - record_step >= _PATIENCE:
            return None
        return PAPER_STEP if entropy > 0.9 and s > 0 else 0.3 if entropy > 0.5 else 1.0 if entropy > 0.05 else 3.0

    return rule


def supervised_schedule(h: float | Literal["auto"]) -> StepRule:
    """The flow runs for a set time. Were it to stop by the mean entropy, a tile would stop apart from its image."""
    if h == "auto":
        return lambda step, entropy: _SUPERVISED_STEPS[step] if step < len(_SUPERVISED_STEPS) else None
    count = math.ceil(sum(_SUPERVISED_STEPS) / h)
    return lambda step, entropy: h if step < count else None
