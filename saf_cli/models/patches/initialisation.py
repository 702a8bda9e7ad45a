"""The patches from which the flow starts."""

from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import farthest_first
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.patches.alignment import ROUGH_MEMBERS, align, fit_prototypes
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.folding import folded_distances
from saf_cli.features.patches.invariant_distances import ROUNDING, asymmetric_distances, symmetric_distances
from saf_cli.features.patches.reconstruction import overlap_means

_CANDIDATES = 2  # drawn for each seed; the better one stays
_LLOYD_ROUNDS = 8
_OVER_RELAXATION = 1.5  # the means creep in one direction, so a longer step saves a third of the rounds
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
    return InitialPatches(canvas.patches(rows), rows, np.array(distances), 0.0)


def _seeds(canvas: Canvas, c: int, rng: np.random.Generator) -> list[int]:
    """Greedy k-means++; fewer than c pixels once every patch coincides with one of theirs."""
    rows = [int(rng.integers(len(canvas)))]
    nearest = folded_distances(canvas, canvas.patches(rows))[0]
    while len(rows) < c and nearest.max() > ROUNDING:
        cumulative = np.cumsum(nearest, dtype=np.float64)
        candidates = np.searchsorted(cumulative, rng.random(_CANDIDATES) * cumulative[-1], side="right")
        outcomes = np.minimum(nearest, folded_distances(canvas, canvas.patches(candidates)))
        best = outcomes.sum(axis=1, dtype=np.float64).argmin()
        rows.append(int(candidates[best]))
        nearest = outcomes[best]
    return rows


def _nearest_labels(distances: np.ndarray) -> np.ndarray:
    """In blocks, since NumPy would first copy all the distances."""
    blocks = row_blocks(distances.shape[1])
    return np.concatenate(parallel_map(lambda rows: distances[:, rows].argmin(axis=0).astype(np.uint16), blocks))


def _k_means(canvas: Canvas, rows: list[int], rng: np.random.Generator) -> InitialPatches:
    patches = canvas.patches(rows)
    distances = np.empty((len(rows), len(canvas)), np.float32)
    for done in range(_LLOYD_ROUNDS + 1):
        nearest = folded_distances(canvas, patches, distances).min(axis=0)
        shift_cost = _SHIFT_COST * float(nearest.mean(dtype=np.float64)) / max(canvas.radius, 1) ** 2
        if done < _LLOYD_ROUNDS:
            means = fit_prototypes(canvas, patches, _nearest_labels(distances), shift_cost, [ROUGH_MEMBERS], rng)
            patches += _OVER_RELAXATION * (means - patches)
    return InitialPatches(patches, rows, distances, shift_cost)


def _restoration_error(canvas: Canvas, start: InitialPatches) -> float:
    placements = align(canvas, start.patches, slice(None), _nearest_labels(start.distances), start.shift_cost)
    errors = overlap_means(canvas, start.patches, placements) - canvas.features()
    return float(np.square(errors).sum(dtype=np.float64))


def k_means_start(canvas: Canvas, c: int, rng: np.random.Generator) -> InitialPatches:
    """A few rounds of k-means under the asymmetric distance. Unlike k-center, it spends no labels on outliers."""
    tries = [_seeds(canvas, c, rng) for _ in range(np.clip(_PATCHES_TRIED // c, 1, _MOST_TRIES))]
    starts = (_k_means(canvas, rows, rng) for rows in tries)
    return next(starts) if len(tries) == 1 else min(starts, key=lambda start: _restoration_error(canvas, start))
