"""Mean-field iterations after the flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.flow.driver import arg_max
from saf_cli.flow.mean_field import Iteration, MeanField, refine
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.weights import adjacent


@dataclass(frozen=True)
class MeanFieldRefinement(Stage):
    """`iterations` over c labels, on the features less `origin`."""

    origin: np.ndarray
    c: int
    iterations: Sequence[Iteration] = ()

    @classmethod
    def skip(cls, state: WorkingState) -> Self:
        """No iterations, as in the paper. Format 1 holds this stage's arrays all the same."""
        return cls(state.centres.mean(axis=0).astype(np.float32), len(state.centres))

    @classmethod
    def fit_auto(cls, state: WorkingState) -> Self:
        empty = cls.skip(state)
        if empty.c == 1 or not any(state.grid.radii) or not state.report["steps"]:
            return empty
        field = MeanField(state.features, empty.origin, state.labels, empty.c, adjacent(state.grid))
        fixed_means = None if state.palette is None else state.centres
        iterations = refine(field, state.variances.noise, state.options.neigh / CALIBRATION_NEIGH, fixed_means)
        state.labels = arg_max(field.w)
        return cls(empty.origin, empty.c, iterations)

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
