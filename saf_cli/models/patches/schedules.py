"""Step control for the supervised flow over patches."""

import math
from typing import Literal

from saf_cli.flow.steps import StepRule

_SUPERVISED_STEPS = (0.5,) * 4 + (1.0,) * 4 + (2.0,) * 4 + (4.0,) * 8  # they bring the entropy to about SETTLED


def supervised_schedule(h: float | Literal["auto"]) -> StepRule:
    """The flow runs for a set time. Were it to stop by the mean entropy, a tile would stop apart from its image."""
    if h == "auto":
        return lambda step, entropy: _SUPERVISED_STEPS[step] if step < len(_SUPERVISED_STEPS) else None
    count = math.ceil(sum(_SUPERVISED_STEPS) / h)
    return lambda step, entropy: h if step < count else None
