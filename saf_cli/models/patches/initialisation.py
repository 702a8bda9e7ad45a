"""The patches from which the flow starts."""

from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import farthest_first
from saf_cli.features.patches.alignment import align, fit_prototypes
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.invariant_distances import ROUNDING, asymmetric_distances, symmetric_distances
from saf_cli.features.patches.reconstruction import overlap_means

_CANDIDATES = 2  # drawn for each seed; the better one stays
_LLOYD_ROUNDS = 6
# With few patches a poor seed matters most and a new try costs least.
_PATCHES_TRIED = 24
_MOST_TRIES = 4
# A shift by the patch's radius costs this many times the mean squared distance to the prototypes. Free shifts crowd
# the patches into the places that are easy to fit, which costs reconstructions 0.2 to 0.4 dB.
_SHIFT_COST = 1.35


@dataclass(frozen=True, eq=False)
class InitialPatches:
    """c patches, the pixels that they grew from, the c × n squared distances to them, and the cost of a shift."""

    patches: np.ndarray
    rows: list[int]
    distances: np.ndarray
    shift_cost: float


def k_center_start(canvas: Canvas, c: int) -> InitialPatches:
    """The paper's start, beginning with the patch that is farthest from the mean colour."""
    distances: list[np.ndarray] = []

    def distances_to(row: int) -> np.ndarray:
        distances.append(symmetric_distances(canvas, row))
        return np.where(distances[-1] > ROUNDING, distances[-1], 0)

    mean = canvas.features().mean(axis=0, dtype=np.float64)
    first = int(asymmetric_distances(canvas, np.broadcast_to(mean, canvas.patch(0).shape)).argmax())
    rows = [first, *farthest_first(distances_to, distances_to(first), c - 1)]
    return InitialPatches(np.array([canvas.patch(row) for row in rows]), rows, np.array(distances), 0.0)


def _seeds(canvas: Canvas, c: int, rng: np.random.Generator) -> list[int]:
    """Greedy k-means++; fewer than c pixels once every patch coincides with one of theirs."""
    rows = [int(rng.integers(len(canvas)))]
    nearest = asymmetric_distances(canvas, canvas.patch(rows[0]))
    while len(rows) < c and nearest.max() > ROUNDING:
        cumulative = np.cumsum(nearest, dtype=np.float64)
        candidates = np.searchsorted(cumulative, rng.random(_CANDIDATES) * cumulative[-1], side="right")
        outcomes = [np.minimum(nearest, asymmetric_distances(canvas, canvas.patch(row))) for row in candidates]
        best = np.argmin([outcome.sum(dtype=np.float64) for outcome in outcomes])
        rows.append(int(candidates[best]))
        nearest = outcomes[best]
    return rows


def _k_means(canvas: Canvas, rows: list[int]) -> InitialPatches:
    patches = np.array([canvas.patch(row) for row in rows])
    distances = np.empty((len(rows), len(canvas)), np.float32)
    for done in range(_LLOYD_ROUNDS + 1):
        labels, nearest = np.zeros(len(canvas), np.int32), np.full(len(canvas), np.inf, np.float32)
        for label, patch in enumerate(patches):
            distances[label] = asymmetric_distances(canvas, patch)
            labels[distances[label] < nearest] = label
            np.minimum(nearest, distances[label], out=nearest)
        shift_cost = _SHIFT_COST * float(nearest.mean(dtype=np.float64)) / max(canvas.radius, 1) ** 2
        if done < _LLOYD_ROUNDS:
            patches = fit_prototypes(canvas, patches, labels, shift_cost, 1)
    return InitialPatches(patches, rows, distances, shift_cost)


def _restoration_error(canvas: Canvas, start: InitialPatches) -> float:
    placements = align(canvas, start.patches, slice(None), start.distances.argmin(axis=0), start.shift_cost)
    errors = overlap_means(canvas, start.patches, placements) - canvas.features()
    return float(np.square(errors).sum(dtype=np.float64))


def k_means_start(canvas: Canvas, c: int, seed: int) -> InitialPatches:
    """A few rounds of k-means under the asymmetric distance. Unlike k-center, it spends no labels on outliers."""
    rng = np.random.default_rng(seed)
    tries = min(_PATCHES_TRIED // c, _MOST_TRIES)
    if tries < 2:
        return _k_means(canvas, _seeds(canvas, c, rng))
    starts = (_k_means(canvas, _seeds(canvas, c, rng)) for _ in range(tries))
    return min(starts, key=lambda start: _restoration_error(canvas, start))
