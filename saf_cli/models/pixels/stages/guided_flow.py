"""The flow under the strokes' evidence. At the strokes it is so strong that those rows of W stay fixed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.flow.callbacks import Monitor, part_of
from saf_cli.flow.driver import State, Stop, drive
from saf_cli.flow.planar.stepper import UNCAPPED, PlanarStepper, Update
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import CALIBRATION_RHO

# The coupling grows with the trust in the wider cues: classes that the values alone tell apart may well be thin.
_LEAST_COUPLING, _MOST_COUPLING = 1.0, 4.0
_UPDATES = 6


@dataclass(frozen=True)
class GuidedFlow(Stage):
    """Mean-field updates of size `h`, in which the evidence counts `gain` times."""

    gain: float
    coupling: float
    h: float
    updates: int

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        options = state.options
        h = 1.0 if options.step == "auto" else min(options.step, 1.0)
        coupling = min(_LEAST_COUPLING + state.wide_trust, _MOST_COUPLING) * options.neigh / CALIBRATION_NEIGH
        wanted = math.ceil(_UPDATES / h)
        stage = cls(CALIBRATION_RHO / options.rho, coupling, h, min(wanted, options.max_steps))
        monitor = Monitor(part_of(state.progress, 0.9, 1), stage.updates)
        stage.apply(state, monitor)
        stop: Stop = "converged" if stage.updates == wanted else "max_steps"
        state.report = {"steps": stage.updates, "stop": stop, "trace": monitor.trace()}
        return stage

    def apply(self, state: WorkingState, callback: Callable[[State], None] | None = None) -> None:
        """`callback` follows the largest picture."""
        labels, rest = [], state.logits
        largest = max(state.pictures, key=lambda picture: np.count_nonzero(picture.mask))
        for picture in (picture for picture in state.pictures if picture.mask.any()):
            lattice = Lattice([picture], state.options.neigh, 1)
            logits, rest = rest[: lattice.count], rest[lattice.count :]
            labels.append(self._flow(lattice, logits, callback if picture is largest else None))
        state.labels = np.concatenate(labels)

    def _flow(self, lattice: Lattice, logits: np.ndarray, callback: Callable[[State], None] | None) -> np.ndarray:
        c = logits.shape[1]
        x, a = lattice.planes(logits, np.zeros(c, np.float32)), self.gain * np.eye(1 + c, c, -1, np.float32)
        update = Update(a, self.coupling, UNCAPPED)
        stepper = PlanarStepper(lattice, x, c, lambda _: update, observed=callback is not None)
        stepper.start(x, a)
        drive(stepper, lambda step, _: self.h if step < self.updates else None, self.updates, callback)
        return lattice.gather(stepper.labels())

    def halo(self, radii: Sequence[int]) -> list[int]:
        return [min(self.updates, _UPDATES) * bool(radius) for radius in radii]

    def to_arrays(self) -> dict[str, object]:
        return {"guided_constants": [self.gain, self.coupling], "step_sizes": [self.h] * self.updates}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        (gain, coupling), sizes = stored.real("guided_constants", 2).tolist(), stored.real("step_sizes", "steps")
        if not (0 < gain <= 1e6 and 0 <= coupling <= 1e6 and 0 < sizes[0] <= 1):
            raise ValueError("the flow's constants are out of range")
        return cls(gain, coupling, float(sizes[0]), len(sizes))
