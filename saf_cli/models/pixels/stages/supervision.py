"""A palette's colours, which take the place of the affinity and the initialisation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.flow.initialisation import barycentre
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState


@dataclass(frozen=True)
class Supervision(Stage):
    """The flow starts at the barycentre, and is driven by the Euclidean distances to the `centres`."""

    centres: np.ndarray

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        stage = cls(state.scaling.to_features(np.asarray(state.palette)))
        stage.apply(state)
        return stage

    def apply(self, state: WorkingState) -> None:
        def distances(rows: slice) -> np.ndarray:
            return np.sqrt(squared_distances(state.features[rows], self.centres)).astype(np.float32)

        state.factor = np.concatenate(parallel_map(distances, row_blocks(len(state.features))))
        state.centres, state.w = self.centres, barycentre(len(state.features), self.rank)

    @property
    def rank(self) -> int:
        return len(self.centres)

    def to_arrays(self) -> dict[str, object]:
        return {"start_centres": self.centres, "start": np.zeros(3)}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        stage = cls(stored.real("start_centres", "c", "features"))
        stored.sizes["columns"] = stage.rank
        return stage
