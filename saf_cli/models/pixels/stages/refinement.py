"""The mean-field iterations that follow the flow in a model of format 1. They are only replayed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.flow.driver import arg_max
from saf_cli.flow.mean_field import Iteration, MeanField
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.neighborhoods.weights import adjacent


@dataclass(frozen=True)
class MeanFieldRefinement(Stage):
    """`iterations` over c labels, on the features less `origin`."""

    origin: np.ndarray
    c: int
    iterations: Sequence[Iteration] = ()

    def apply(self, state: WorkingState) -> None:
        if self.iterations:
            field = MeanField(state.features, self.origin, state.labels, self.c, adjacent(state.grid))
            for iteration in self.iterations:
                field.advance(iteration)
            state.labels = arg_max(field.w)

    def to_arrays(self) -> dict[str, object]:
        constants = np.reshape([(one.coupling, one.least) for one in self.iterations], (-1, 2))
        a = np.reshape([one.a for one in self.iterations], (-1, len(self.origin) + 2, self.c))
        return {"origin": self.origin, "pass_constants": constants, "pass_a": a}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        origin, count = stored.real("origin", "features"), len(stored.arrays["pass_a"])
        a = stored.real("pass_a", count, len(origin) + 2, "survivors")
        couplings, leasts = stored.real("pass_constants", count, 2).astype(float).T.tolist()
        return cls(origin, a.shape[2], list(map(Iteration, couplings, leasts, a)))
