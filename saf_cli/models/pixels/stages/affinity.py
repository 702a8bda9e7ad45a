"""The Gaussian affinity of the features, which depends on neither s nor the window."""

import math
from dataclasses import dataclass, replace
from typing import Self

from saf_cli.affinity.gaussian import Sketch, gaussian_affinity
from saf_cli.compiled.layout import UNROLL, round_up
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState

_SIGMA = 2.0  # root mean square distances from the mean; a narrower kernel lets small classes grow at others' expense


def resolve_sigma(state: WorkingState) -> None:
    sigma = _SIGMA * math.sqrt(state.variances.total) if state.options.sigma == "auto" else state.options.sigma
    state.options = replace(state.options, sigma=min(max(sigma, 1e-6), 1e6))


@dataclass(frozen=True)
class GaussianAffinity(Stage):
    """A quadratic run has no `sketch`, and so cannot be replayed."""

    sketch: Sketch | None

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        resolve_sigma(state)
        state.affinity, sketch = gaussian_affinity(state.features, float(state.options.sigma), state.options)
        return cls(sketch)

    def apply(self, state: WorkingState) -> None:
        assert self.sketch
        state.factor = self.sketch.factor(state.features)

    @property
    def rank(self) -> int:
        return self.sketch.whitening.shape[1] if self.sketch else 0

    def to_arrays(self) -> dict[str, object]:
        assert self.sketch
        return {"landmarks": self.sketch.landmarks, "whitening": self.sketch.whitening}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        landmarks, whitening = stored.real("landmarks", "m", "features"), stored.real("whitening", "m", "rank")
        stored.sizes["columns"] = round_up(whitening.shape[1], UNROLL)
        return cls(Sketch(float(stored.options.sigma), landmarks, whitening))
