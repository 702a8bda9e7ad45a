"""The paper's flow from a searched start, in place of the default's averaging steps, and then the default's updates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.flow.callbacks import Progress
from saf_cli.models.pixels.contracts import Cost, Features, Labelling, Segmenter, Task
from saf_cli.models.pixels.segmenters.paper import PaperFlow
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.stored import Stored
from saf_cli.options import Options


@dataclass(frozen=True)
class GaussianFlow(Segmenter):
    """The steps, the trace and the reason for stopping are those of the `first` flow."""

    name, follows_choice = "gaussian", True
    first: PaperFlow
    second: PlanarFlow

    @classmethod
    def fit(cls, features: Features, task: Task, progress: Progress | None) -> tuple[Self, Labelling]:
        first, rough = PaperFlow.fit(features, task, progress, searched=True)
        second, found = PlanarFlow.fit(features, replace(task, centres=rough.centres), None, rough.labels)
        return cls(first, second), replace(found, stop=rough.stop, trace=rough.trace)

    def predict(self, features: Features, options: Options) -> Labelling:
        return Labelling(self.second.predict(features, options, self.first.predict(features, options).labels).labels)

    @property
    def steps(self) -> int:
        return self.first.steps

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        return np.add(self.first.halo(radii), self.second.halo(radii)).tolist()

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        return PaperFlow.cost(options, channels, width, ndim, fitted.first if fitted else None)

    def to_arrays(self) -> dict[str, object]:
        return self.first.to_arrays() | self.second.to_arrays()

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        return cls(PaperFlow.from_arrays(stored, cues), PlanarFlow.from_arrays(stored, cues))
