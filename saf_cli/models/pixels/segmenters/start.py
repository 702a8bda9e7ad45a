"""The assignments from which the paper's flow starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.clustering.kmeans import as_planes
from saf_cli.clustering.search import search_centres
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.initialisation import PAPER_PERTURBATION, softmin_start
from saf_cli.models.pixels.contracts import Task
from saf_cli.models.variances import Variances, exact_values

# Inverse temperatures are per mean squared error, at s = 0 and s = 1. A small s starts near the barycentre, where
# classes merge as in the paper; at s = 1 they do not, and slow first steps would wear them down.
_INVERSE_TEMPERATURES = (0.001, 0.7)
_LEAST_ERROR = 1e-4  # of the total variance
_LARGEST_LOGIT = 3.0  # low, so that the flow can still change a label
_CALIBRATION_LABELS = 16  # the number of labels at which that was tuned
_CERTAIN_LOGIT = 60.0  # the flow cannot overturn this
_SAMPLE = 4000


@dataclass(frozen=True)
class Start:
    """W = softmax(−min(inverse_temperature · d², largest_logit)), where d² is the squared distance of the smoothed
    features to the centres, less the least. With inverse temperature 0 it is the paper's softmax(−0.01 d) instead."""

    centres: np.ndarray
    smoothing_passes: int = 0
    inverse_temperature: float = 0.0
    largest_logit: float = 0.0

    @classmethod
    def search(cls, smoothed: Callable[[int], np.ndarray], task: Task, variances: Variances) -> Self:
        """Good centres, and W that leans towards the nearest: firmly at s = 1, and faintly at s = 0.

        `smoothed` gives the features after that many passes of edge-preserving smoothing.
        """
        options, found = task.options, len(task.centres) > 0
        if options.weights == "adaptive" and len(values := exact_values(smoothed(0), options.c)):
            return cls(values, 0, 1 / variances.residual, _CERTAIN_LOGIT)
        points = smoothed(passes := 0 if found else 2 if variances.noise > variances.residual else 1)
        centres = task.centres if found else search_centres(as_planes(points), options.c)[0]
        error = squared_distances(points[spread_indices(len(points), _SAMPLE)], centres).min(axis=1).mean()
        low, high = _INVERSE_TEMPERATURES
        inverse_temperature = high**options.s * low ** (1 - options.s) / max(error, _LEAST_ERROR * variances.total)
        # Raise the cap with log c, so that the top label's share stays the same.
        largest_logit = _LARGEST_LOGIT + math.log(max(len(centres) / _CALIBRATION_LABELS, 1))
        return cls(centres, passes, inverse_temperature, largest_logit)

    def assignments(self, smoothed: Callable[[int], np.ndarray], double: bool) -> np.ndarray:
        points = smoothed(self.smoothing_passes)

        def costs(rows: slice) -> np.ndarray:
            distances = squared_distances(points[rows], self.centres)
            if not self.inverse_temperature:
                return PAPER_PERTURBATION * np.sqrt(distances)
            distances -= distances.min(axis=1, keepdims=True)
            return np.minimum(self.inverse_temperature * distances, self.largest_logit).astype(np.float32)

        return softmin_start(costs, len(points), len(self.centres), np.float64 if double else np.float32)
