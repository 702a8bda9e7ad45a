"""Each pixel's window and its weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.neighborhoods.build import weighted
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH, Grid

_HALO_WINDOWS = {2: 10, 3: 4}  # window radii; a volume's halo costs more, and its labels settle sooner
_LEAST_HALO = {2: 24, 3: 12}


@dataclass(frozen=True)
class Windows(Stage):
    """`bandwidth` is the range bandwidth of adaptive weights, a squared distance."""

    bandwidth: float

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        """The bandwidth grows with a wide window, which would otherwise hardly coarsen the result."""
        stage = cls(state.variances.bandwidth * max(state.options.neigh / CALIBRATION_NEIGH, 1))
        stage.apply(state)
        return stage

    def apply(self, state: WorkingState) -> None:
        state.grid, state.bandwidth = Grid.of(state.pictures, state.options.neigh), self.bandwidth
        state.neighborhood = weighted(state.grid, state.features, state.options, self.bandwidth)

    def halo(self, radii: Sequence[int]) -> list[int]:
        return [radius and max(_HALO_WINDOWS[len(radii)] * radius, _LEAST_HALO[len(radii)]) for radius in radii]

    def to_arrays(self) -> dict[str, object]:
        return {"tolerance": self.bandwidth}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        bandwidth = float(stored.real("tolerance"))
        if stored.options.weights == "adaptive" and bandwidth <= 0:
            raise ValueError("'tolerance' is out of range")
        return cls(bandwidth)
