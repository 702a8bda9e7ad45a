"""Fit prototypes to pixels by a symmetry and a shift, and prototypes to classes by averaging what they fit."""

from dataclasses import dataclass

import numpy as np

from ...compiled.layout import LANES, round_up, zeros
from ...compiled.threads import parallel_map, row_blocks
from . import kernels
from .canvas import Canvas
from .symmetries import SYMMETRIES, template, untransformed

_BLOCK_ROWS = 2048
_SHIFT_COST = 1e-7  # per squared pixel of shift: in flat regions a patch stays put instead of drifting to a corner


@dataclass(frozen=True)
class Alignment:
    """For each pixel a placement (y, x, 8 · label + symmetry) on the canvas, and the squared distance there."""

    placements: np.ndarray
    errors: np.ndarray


def align(canvas: Canvas, prototypes: np.ndarray, rows: np.ndarray | slice, labels: np.ndarray) -> Alignment:
    """Where the prototype of each of these pixels fits best, among the places at which it covers the pixel."""
    size = canvas.size
    templates = np.stack([template(prototype) for prototype in prototypes])
    shifts = (np.arange(size) - canvas.radius) ** 2
    shift_costs = np.full((size, round_up(size)), np.inf, np.float32)
    shift_costs[:, :size] = _SHIFT_COST * (shifts[:, None] + shifts)
    placements = np.stack([canvas.ys[rows], canvas.xs[rows], labels.astype(np.int32) * SYMMETRIES], axis=1)
    errors = np.empty(len(placements), np.float32)

    def place(block: slice) -> None:
        best = zeros(SYMMETRIES + 1, LANES)
        kernels.best_placements(
            placements[block], errors[block], canvas.planes, canvas.barred, templates, shift_costs, best
        )

    parallel_map(place, row_blocks(len(placements), _BLOCK_ROWS))
    return Alignment(placements, errors / size**2)


def aligned_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each prototype, the weighted mean of the patches under its placements; itself where it has none."""
    c, size, _, channels = prototypes.shape
    sums = np.zeros((c * SYMMETRIES, size * channels, round_up(size)))
    kernels.add_patches(sums, canvas.planes, placements, weights.astype(np.float32), size)
    by_symmetry = sums[..., :size].reshape(c, SYMMETRIES, size, channels, size).transpose(1, 2, 4, 3, 0)
    totals = np.sum([untransformed(total, symmetry) for symmetry, total in enumerate(by_symmetry)], axis=0)
    mass = np.bincount(placements[:, 2] // SYMMETRIES, weights, c)
    means = np.moveaxis(totals / np.where(mass > 0, mass, 1), -1, 0)
    return np.where(mass[:, None, None, None] > 0, means, prototypes).astype(np.float32)
