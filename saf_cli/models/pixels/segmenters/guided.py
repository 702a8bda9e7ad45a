"""The flow under the strokes' evidence. At the strokes it is so strong that those rows of W stay fixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.flow.callbacks import Monitor, Progress, part_of
from saf_cli.flow.planar.stepper import UNCAPPED, PlanarStepper, Update
from saf_cli.models.pixels.contracts import Cost, Features, Labelling, Segmenter, Task
from saf_cli.models.pixels.segmenters.evidence import Evidence
from saf_cli.models.pixels.segmenters.planar import SECONDS_PER_LABEL, update_size
from saf_cli.models.pixels.stored import Stored
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import CALIBRATION_RHO, Options

# The coupling grows with the trust in the wider cues: classes that the values alone tell apart may well be thin.
_LEAST_COUPLING, _MOST_COUPLING = 1.0, 4.0
_UPDATES = 6


@dataclass(frozen=True)
class GuidedFlow(Segmenter):
    """Mean-field updates of size `h`, in which the evidence counts `gain` times."""

    name, samples_large = "guided", True
    evidence: Evidence
    gain: float
    coupling: float
    h: float
    updates: int

    @classmethod
    def fit(cls, features: Features, task: Task, progress: Progress | None) -> tuple[Self, Labelling]:
        options, h, (evidence, logits) = task.options, update_size(task.options), Evidence.fit(features, progress)
        coupling = min(_LEAST_COUPLING + evidence.wide_trust, _MOST_COUPLING)
        updates = min(wanted := math.ceil(_UPDATES / h), options.max_steps)
        fitted = cls(evidence, CALIBRATION_RHO / options.rho, coupling * options.neigh / CALIBRATION_NEIGH, h, updates)
        found = fitted._flow(features, logits, options.neigh, monitor := Monitor(part_of(progress, 0.9, 1), updates))
        return fitted, replace(found, stop=found.stop if updates == wanted else "max_steps", trace=monitor.trace())

    def predict(self, features: Features, options: Options) -> Labelling:
        return self._flow(features, self.evidence.weigh(features), options.neigh)

    def _flow(self, features: Features, logits: np.ndarray, neigh: int, monitor: Monitor | None = None) -> Labelling:
        """One picture at a time. The `monitor` and the reason for stopping follow the largest."""
        labels, rest, c = [], logits, logits.shape[1]
        largest = max(features.pictures, key=lambda picture: np.count_nonzero(picture.mask))
        update = Update(self.gain * np.eye(1 + c, c, -1, np.float32), self.coupling, UNCAPPED)
        for picture in (picture for picture in features.pictures if picture.mask.any()):
            lattice, callback = Lattice([picture], neigh, 1), monitor if picture is largest else None
            x, rest = lattice.planes(rest[: lattice.count], np.zeros(c, np.float32)), rest[lattice.count :]
            stepper = PlanarStepper(lattice, x, c, lambda _: update, observed=callback is not None)
            stepper.start(x, update.a)
            ended = stepper.run(self.h, self.updates, callback=callback)
            if picture is largest:
                stop = ended
            labels.append(lattice.gather(stepper.labels()))
        return Labelling(np.concatenate(labels), stop, logits)

    @property
    def steps(self) -> int:
        return self.updates

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        return [min(self.updates, _UPDATES) * bool(radius) for radius in radii]

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        return Cost(4 * width + 24 * options.c, SECONDS_PER_LABEL * options.c)

    def to_arrays(self) -> dict[str, object]:
        constants = {"guided_constants": [self.gain, self.coupling], "step_sizes": [self.h] * self.updates}
        return self.evidence.to_arrays() | constants

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        (gain, coupling), sizes = stored.real("guided_constants", 2).tolist(), stored.real("step_sizes", "steps")
        if not (0 < gain <= 1e6 and 0 <= coupling <= 1e6 and 0 < sizes[0] <= 1):
            raise ValueError("the flow's constants are out of range")
        return cls(Evidence.from_arrays(stored, cues), gain, coupling, float(sizes[0]), len(sizes))
