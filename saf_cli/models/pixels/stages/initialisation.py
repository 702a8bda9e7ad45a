"""The assignments from which the flow starts."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.clustering.kmeans import as_planes, k_center
from saf_cli.clustering.search import search_centres
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.initialisation import PAPER_PERTURBATION, softmin_start
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.variances import exact_values
from saf_cli.neighborhoods import weights
from saf_cli.neighborhoods.build import smooth

# For `fit_auto` only. Inverse temperatures are per mean squared error, at s = 0 and s = 1. A small s starts near the
# barycentre, where classes merge as in the paper; at s = 1 they do not, and slow first steps would wear them down.
_INVERSE_TEMPERATURES = (0.001, 0.7)
_LEAST_ERROR = 1e-4  # of the total variance
_LARGEST_LOGIT = 3.0  # low, so that the flow can still change a label
_CALIBRATION_LABELS = 16  # the number of labels at which that was tuned
_CERTAIN_LOGIT = 60.0  # the flow cannot overturn this
_SAMPLE = 4000


def _edge_preserving_smoothing(state: WorkingState, passes: int) -> np.ndarray:
    """The features averaged with adaptive weights, whichever weights the flow itself uses."""
    if not passes:
        return state.features
    if state.options.weights == "adaptive":
        return smooth(state.features, state.neighborhood, passes)
    return smooth(state.features, weights.adaptive(state.grid, state.features, state.bandwidth), passes)


@dataclass(frozen=True)
class Initialisation(Stage):
    """W = softmax(−min(inverse_temperature · d², largest_logit)), where d² is the squared distance of the smoothed
    features to the centres, less the least. With inverse temperature 0 it is the paper's softmax(−0.01 d) instead."""

    centres: np.ndarray
    smoothing_passes: int = 0
    inverse_temperature: float = 0.0
    largest_logit: float = 0.0
    double: bool = False

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        """The paper's: k-center points, and W so near the barycentre that s > 0 needs float64."""
        return cls(k_center(state.features, state.options.c), double=state.options.s > 0)._assign(state, state.features)

    @classmethod
    def fit_auto(cls, state: WorkingState) -> Self:
        """Searched centres, and W that leans towards the nearest: firmly at s = 1, and faintly at s = 0."""
        options, variances, found = state.options, state.variances, len(state.centres) > 0
        if options.weights == "adaptive" and len(values := exact_values(state.features, variances, options.c)):
            return cls(values, 0, 1 / variances.residual, _CERTAIN_LOGIT)._assign(state, state.features)
        passes = 0 if found else 2 if variances.noise > variances.residual else 1
        points = _edge_preserving_smoothing(state, passes)
        centres = state.centres if found else search_centres(as_planes(points), options.c)[0]
        error = squared_distances(points[spread_indices(len(points), _SAMPLE)], centres).min(axis=1).mean()
        low, high = _INVERSE_TEMPERATURES
        inverse_temperature = high**options.s * low ** (1 - options.s) / max(error, _LEAST_ERROR * variances.total)
        # Raise the cap with log c, so that the top label's share stays the same.
        largest_logit = _LARGEST_LOGIT + math.log(max(len(centres) / _CALIBRATION_LABELS, 1))
        return cls(centres, passes, inverse_temperature, largest_logit)._assign(state, points)

    def apply(self, state: WorkingState) -> None:
        self._assign(state, _edge_preserving_smoothing(state, self.smoothing_passes))

    def _assign(self, state: WorkingState, points: np.ndarray) -> Self:
        def costs(rows: slice) -> np.ndarray:
            distances = squared_distances(points[rows], self.centres)
            if not self.inverse_temperature:
                return PAPER_PERTURBATION * np.sqrt(distances)
            distances -= distances.min(axis=1, keepdims=True)
            return np.minimum(self.inverse_temperature * distances, self.largest_logit).astype(np.float32)

        state.centres = self.centres
        state.w = softmin_start(costs, len(points), len(self.centres), np.float64 if self.double else np.float32)
        return self

    def to_arrays(self) -> dict[str, object]:
        constants = [self.smoothing_passes, self.inverse_temperature, self.largest_logit]
        return {"start_centres": self.centres, "start": constants}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        passes, inverse_temperature, largest_logit = stored.real("start", 3).tolist()
        centres, double = stored.real("start_centres", "c", "features"), bool(stored.real("double_steps"))
        return cls(centres, min(int(passes), 2), inverse_temperature, largest_logit, double)
