"""The length of an outline, or the area of a surface, from how often straight lines cross it.

By Crofton's formula, a perimeter is π times, and a surface 4 times, the mean over all directions of the object's
width, or of its shadow's area; a line that enters the object twice counts twice. The lines here run along steps from
pixel to pixel. Unlike a count of the pixels' edges, this does not make a slanted outline longer than it is.
"""

import itertools
import math

import numpy as np

_LONGEST_SQUARED = 5  # a knight's move: 8 directions in a plane, and 25 in a volume
_MOST_STRETCH = 16  # bounds the margin that a block needs


def line_steps(metric: np.ndarray) -> np.ndarray:
    """A step in pixels for each direction. Along finer axes steps are longer, so that directions are evenly spread."""
    sides = np.linalg.norm(metric, axis=0)
    stretch = np.rint(sides.max() / sides).clip(max=_MOST_STRETCH).astype(int)
    moves = np.array([move for move in itertools.product(range(-2, 3), repeat=len(sides)) if move > (0,) * len(sides)])
    steps = moves[np.square(moves).sum(axis=1) <= _LONGEST_SQUARED] * stretch
    return np.unique(steps // np.gcd.reduce(steps, axis=1, keepdims=True), axis=0)


def boundary_sizes(exits: np.ndarray, steps: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """Each object's perimeter or surface. `exits` has a row for each step, with how many of an object's pixels that
    step leads out of it. `metrics` has one matrix for each object, or one for all."""
    vectors = steps @ metrics.swapaxes(1, 2)
    lengths = np.linalg.norm(vectors, axis=2)
    line_spacing = np.abs(np.linalg.det(metrics))[:, None] / lengths
    if steps.shape[1] == 2:
        weights = math.pi * _shares_of_circle(vectors)
    else:
        weights = 4 * _shares_of_sphere(vectors[0] / lengths[0, :, None])
    return (exits.T * (weights * line_spacing)).sum(axis=1)


def _shares_of_circle(vectors: np.ndarray) -> np.ndarray:
    """The share of all directions that lie nearest to each vector."""
    angles = np.arctan2(vectors[..., 0], vectors[..., 1]) % math.pi
    order = angles.argsort(axis=1)
    ordered = np.take_along_axis(angles, order, axis=1)
    between = (np.roll(ordered, -1, axis=1) - np.roll(ordered, 1, axis=1)) % math.pi
    return np.take_along_axis(between, order.argsort(axis=1), axis=1) / (2 * math.pi)


def _shares_of_sphere(directions: np.ndarray) -> np.ndarray:
    from scipy.spatial import SphericalVoronoi  # slow to import

    cells = SphericalVoronoi(np.concatenate([directions, -directions]))
    return cells.calculate_areas()[: len(directions)] / (2 * math.pi)
