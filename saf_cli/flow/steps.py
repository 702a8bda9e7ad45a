"""Step control: how long the next step is, and in which precision."""

from collections.abc import Callable

StepRule = Callable[[int, float], float | None]
"""(steps so far, normalised entropy) ↦ h, or None once the flow is done."""

SETTLED = 1e-3  # the paper stops below this entropy
PAPER_STEP = 0.1


def fixed(h: float) -> StepRule:
    return lambda step, entropy: None if entropy < SETTLED else h


def automatic(s: float) -> StepRule:
    def rule(step: int, entropy: float) -> float | None:
        if entropy < SETTLED:
            return None
        return 0.1 if entropy > 0.9 and s > 0 else 0.3 if entropy > 0.5 else 1.0 if entropy > 0.05 else 3.0

    return rule
