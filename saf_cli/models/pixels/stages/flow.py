"""The flow, recorded step by step.

Beyond their windows, pixels affect each other only through the small matrices of each step. With these recorded, any
image or tile can be labelled with no pass over the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.flow.callbacks import Monitor
from saf_cli.flow.driver import arg_max, integrate
from saf_cli.flow.forces import Force, Replay, SelfAssignment, Supervised
from saf_cli.flow.objective import Gradient
from saf_cli.flow.steps import step_rule
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.prototypes import keep_labels

# For `fit_auto` only: at s = 0, a label has died once it keeps less than this part of its first share. Adaptive
# weights shelter the remains of an absorbed label, and the mean-field iterations would revive it.
_ABSORBED = 0.3


@dataclass(frozen=True)
class Flow(Stage):
    """The trajectory: a size for each step, a gradient for each state, and how many states were in float64.

    `survivors` maps the initial labels to those that outlived the flow.
    """

    sizes: Sequence[float]
    gradients: Sequence[Gradient]
    double_steps: int
    survivors: np.ndarray

    @classmethod
    def fit(cls, state: WorkingState, least_sizes: np.ndarray | int = 1) -> Self:
        """Labels with fewer pixels than `least_sizes` are dropped. A palette keeps all its colours."""
        options, c = state.options, len(state.centres)
        monitor = Monitor(state.progress, options.max_steps)
        if state.palette is None:
            force: Force = SelfAssignment(state.take("affinity"), options.s, options.rho)
        else:
            force, least_sizes = Supervised(state.take("factor"), options.rho), 0
        rule, windows = step_rule(options.step, options.s), state.take("neighborhood")
        outcome = integrate(state.take("w"), c, force, windows, rule, options.max_steps, monitor, record=True)
        labels = arg_max(outcome.assignments)
        survivors, state.centres = keep_labels(state.centres, np.bincount(labels, minlength=c) >= least_sizes)
        state.labels = survivors[labels]
        state.report = {"steps": outcome.steps, "stop": outcome.stop, "trace": monitor.trace()}
        return cls(outcome.sizes, outcome.gradients, outcome.double_steps, survivors)

    @classmethod
    def fit_auto(cls, state: WorkingState) -> Self:
        if state.options.s == 1:
            return cls.fit(state)
        first_sizes = np.bincount(arg_max(state.w), minlength=len(state.centres))
        return cls.fit(state, np.maximum(_ABSORBED * (1 - state.options.s) * first_sizes, 1))

    def apply(self, state: WorkingState) -> None:
        sizes, c, force = [*self.sizes, None], len(self.survivors), Replay(state.take("factor"), self.gradients)
        windows, rule = state.take("neighborhood"), lambda step, _: sizes[step]
        end = integrate(state.take("w"), c, force, windows, rule, len(sizes), double_steps=self.double_steps)
        state.labels = self.survivors[arg_max(end.assignments)]

    def to_arrays(self) -> dict[str, object]:
        arrays = {f"step_{name}": [getattr(gradient, name) for gradient in self.gradients] for name in "aqr"}
        sizes = np.array(self.sizes, float)
        return {**arrays, "step_sizes": sizes, "double_steps": self.double_steps, "survivors": self.survivors}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        states = len(stored.arrays["step_sizes"]) + 1
        q_rows = "c" if "landmarks" in stored.arrays and stored.options.s > 0 else 0
        a, q = stored.real("step_a", states, "columns", "c"), stored.real("step_q", states, q_rows, "c")
        return cls(
            stored.real("step_sizes", states - 1).tolist(),
            list(map(Gradient, a, q, stored.real("step_r", states, "c"))),
            int(stored.integer("double_steps", 0, states)),
            stored.integer("survivors", 0, len(stored.real("ids", "survivors")) - 1, "c"),
        )
