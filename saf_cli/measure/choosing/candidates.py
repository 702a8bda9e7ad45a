"""The ways to cut a window into objects: several masks of the foreground, each with a tree of its pieces."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from saf_cli.measure.choosing.trees import Tree, distances, grow_tree
from saf_cli.measure.choosing.view import Window

GREY, SLOPE, ENERGY, BEND, OWN, UNSEEN, STROKES, DEPTH = range(8)  # the planes that a tree sums
TREES = 7
_FAINT = 0.15  # less contrast than this share of the label's is not worth a candidate
_ROUGHNESS = 2  # pixels added to each depth, so that a ragged outline does not look like a neck


def trees(window: Window, width: float) -> Iterator[Tree]:
    """For objects that are about `width` pixels wide. The first tree is the label's own."""
    steps = window.steps

    def sides(widths: float) -> list[int]:
        return [2 * int(widths * width / step / 2) + 1 for step in steps]

    def blurred(plane: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(plane, sigma / steps, mode="nearest", truncate=2.5)

    def mean(plane: np.ndarray, widths: float) -> np.ndarray:
        return ndimage.uniform_filter(ndimage.uniform_filter(plane, sides(widths)), sides(widths))

    def tree(mask: np.ndarray, holes: float, shape: float = 1, shade: np.ndarray | float = 0) -> Tree:
        """Holes up to this share of an object are filled. The relief mixes the mask's shape with a `shade`."""
        inside = _filled(mask, holes * width**mask.ndim / steps.prod()) & ~window.barred
        planes[..., DEPTH] = depth = distances(inside | window.unseen, steps, 3 * width)
        relief = shape * np.log(ndimage.uniform_filter(depth, sides(3.1 / width)) + _ROUGHNESS) + shade
        return grow_tree(inside, relief, planes, steps)

    grey = blurred(window.grey, max(width / 24, 0.7))
    energy = np.sum([np.gradient(grey, float(step), axis=axis) ** 2 for axis, step in enumerate(steps)], axis=0)
    bend = grey - mean(grey, max(0.25, 3.1 / width))
    planes = np.stack([grey, np.sqrt(energy), energy, bend, window.own, window.unseen, window.strokes, grey], axis=-1)
    yield tree(window.own >= 0.5, 0.01)

    soft = blurred(grey, width / 10)
    top, floor = ndimage.maximum_filter(soft, sides(0.8)), mean(ndimage.minimum_filter(soft, sides(2)), 1)
    stands_out = top > floor + _FAINT
    yield tree((grey > (top + floor) / 2) & stands_out, 0.5)  # above half of the height nearby

    weight = energy + 1e-3 / width**2
    edge_level = mean(weight * grey, 0.8) / np.maximum(mean(weight, 0.8), 1e-9)
    yield tree((grey > edge_level) & stands_out, 0.1, 0.3, soft)  # above the edges nearby
    yield tree((grey > mean(grey, 0.5) - 0.02) & (grey > floor + _FAINT), 0.03, 1, 2 * bend)  # between thin dark lines
    yield tree(grey > mean(soft, 1.5) + 0.03, 0.1)  # above the mean nearby
    yield tree(grey > floor + 2 * _FAINT, 0.5, 0.3, soft)  # just above the ground
    yield tree(blurred(window.own, width / 12) > 0.45, 1.5)


def _filled(mask: np.ndarray, most: float) -> np.ndarray:
    holes = ndimage.label(~mask)[0]
    return mask | (np.bincount(holes.ravel()) <= most)[holes]
