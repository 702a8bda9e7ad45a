"""The candidates of a window, each described by numbers that depend on neither its place nor the exposure."""

import itertools
from dataclasses import dataclass

import numpy as np

from saf_cli.measure.choosing import kernels
from saf_cli.measure.choosing.candidates import BEND, DEPTH, ENERGY, GREY, OWN, SLOPE, STROKES, TREES, UNSEEN, trees
from saf_cli.measure.choosing.trees import Tree
from saf_cli.measure.choosing.view import Window

_LEAST_PIXELS = 5
_SIDES = (0.25, 6)  # in widths: only the label's own pieces may be smaller or larger than such squares or cubes
_OVERLAP = 0.25  # of a candidate, that likelier ones may have taken


@dataclass(frozen=True)
class Candidates:
    """A row for each. `runs` has its tree, its first pixel in that tree's chain, and its number of pixels. `widths` are
    the short axes of the ellipses that have their moments."""

    shape: tuple[int, ...]
    chains: np.ndarray
    runs: np.ndarray
    widths: np.ndarray
    traits: dict[str, np.ndarray]

    def pick(self, merits: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Disjoint candidates, the best first. Returns an image that numbers them from 1, and their rows."""
        rows = np.flatnonzero(merits > least)
        rows = rows[np.argsort(-merits[rows], kind="stable")]
        owners, won = np.zeros(self.chains.shape[1], np.int32), np.zeros(len(rows), bool)
        kernels.claim(self.chains, self.runs[rows], _OVERLAP, owners, won)
        return owners.reshape(self.shape), rows[won]


def candidates_of(window: Window, width: float, count: int = TREES) -> Candidates:
    """Those of the first `count` trees, for objects about `width` pixels wide."""
    chains, runs, widths, traits = np.empty((count, window.grey.size), np.int32), [], [], []
    for index, tree in enumerate(itertools.islice(trees(window, width), count)):
        pixels = tree.sums[:, 0].astype(int)
        sides = (pixels * window.steps.prod()) ** (1 / len(window.steps)) / width
        rows = np.flatnonzero((pixels >= _LEAST_PIXELS) & ((index == 0) | (sides > _SIDES[0]) & (sides < _SIDES[1])))
        own_widths, own_traits = _described(tree, rows, window.steps, width)
        chains[index] = tree.chain
        runs.append(np.column_stack([np.full(len(rows), index), tree.first[rows], pixels[rows]]))
        widths.append(own_widths)
        traits.append(own_traits | {f"tree {other}": np.full(len(rows), other == index) for other in range(TREES)})
    joined = {name: np.concatenate([own[name] for own in traits], dtype=np.float32) for name in traits[0]}
    return Candidates(window.grey.shape, chains, np.concatenate(runs), np.concatenate(widths), joined)


def _ellipses(moments: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From mean moments: the rising radii of each ellipse or ellipsoid, and the area of its pixels' outer faces."""
    ndim, centre = len(steps), moments[:, 1:4]
    second = moments[:, [[4, 7, 8], [7, 5, 9], [8, 9, 6]]] - centre[:, :, None] * centre[:, None, :] + np.eye(3) / 12
    form = (ndim + 2) * second[:, -ndim:, -ndim:] * np.outer(steps, steps)
    if ndim == 2:
        yy, yx, xx = form[:, 0, 0], form[:, 0, 1], form[:, 1, 1]
        squares = (yy + xx)[:, None] / 2 + np.outer(np.hypot((yy - xx) / 2, yx), [-1, 1])
        return np.sqrt(squares), 4 * (np.sqrt(yy) + np.sqrt(xx))
    sections = [form[:, a, a] * form[:, b, b] - form[:, a, b] ** 2 for a, b in itertools.combinations(range(3), 2)]
    return np.sqrt(np.linalg.eigvalsh(form)), 2 * np.pi * np.sqrt(sections).sum(axis=0)


def _log(values: np.ndarray, least: float) -> np.ndarray:
    return np.log(np.maximum(values, 0) + least)


def _described(
    tree: Tree, rows: np.ndarray, steps: np.ndarray, width: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The widths and the traits of these nodes. The network's weights follow the traits' order."""
    ndim, pixels = len(steps), tree.sums[rows, 0]
    means = tree.sums[rows] / pixels[:, None]
    radii, shadows = _ellipses(means, steps)
    balls = pixels * steps.prod() / (np.pi if ndim == 2 else 4 / 3 * np.pi)
    fit, diameter = (balls / radii.prod(axis=1)) ** (2 / ndim), 2 * balls ** (1 / ndim)

    outline, cuts, seam = tree.outline[rows].T, tree.cuts[rows].T, tree.seam[rows].T
    has_cut, has_seam = cuts[0] > 1e-6, seam[0] > 0
    cuts = cuts * has_cut  # it is a difference of sums, which leaves their rounding errors
    around = outline + cuts
    inside = means[:, kernels.MOMENTS :].T
    rim, cut, joint = (sums[1:] / np.maximum(sums[0], 1e-9) for sums in (around, cuts, seam))
    slope = rim[SLOPE] + 1e-4
    contrast = np.maximum(inside[GREY] - rim[GREY], 0) + 2 * slope
    traits = {
        "size": np.log(diameter / width),
        "pixels": np.log(diameter),
        "length": np.log(radii[:, -1] / radii[:, 0]),
        "misfit": _log(1 - fit, 0.003),
        "ragged": _log(around[0] / shadows - 0.9, 0.02),
        "depth": np.log(inside[DEPTH] / (radii[:, 0] + 1.5)),
        "cut": cuts[0] / around[0],
        "unseen": np.minimum(2 * rim[UNSEEN], 1),
        "inner": _log(tree.inner[rows], 0.01),
        "outer": _log(np.minimum(tree.outer[rows], 2), 0.01),
        "cut depth": np.minimum(cut[DEPTH] / inside[DEPTH], 3),
        "cut dip": has_cut * np.tanh((inside[GREY] - cut[GREY]) / contrast),
        "cut bend": np.tanh(2 * cut[BEND] / contrast),
        "cut slope": has_cut * np.minimum(cut[SLOPE] / slope, 2),
        "seam": np.minimum(seam[0] / around[0] * 4, 2),
        "seam depth": np.minimum(joint[DEPTH] / inside[DEPTH], 3),
        "seam dip": has_seam * np.tanh((inside[GREY] - joint[GREY]) / contrast),
        "seam bend": np.tanh(2 * joint[BEND] / contrast),
        "seam slope": np.minimum(joint[SLOPE] / slope, 2),
        "grey": np.arcsinh(inside[GREY]),
        "contrast": np.log(contrast),
        "rise": np.tanh((inside[GREY] - rim[GREY]) / slope / 4),
        "sharp": np.log(slope / (inside[SLOPE] + 1e-4)),
        "slope": np.log(slope * width),
        "even": np.minimum(slope / np.sqrt(np.abs(rim[ENERGY]) + 1e-8), 1),
        "calm": np.minimum(inside[SLOPE] / np.sqrt(inside[ENERGY] + 1e-8), 1),
        "rim bend": np.tanh(rim[BEND] / slope),
        "bend": np.tanh(inside[BEND] / slope),
        "own": inside[OWN],
        "rim own": rim[OWN],
        "strokes": np.tanh(inside[STROKES] * pixels / width),
        "volume": np.full(len(rows), ndim - 2.0),
    }
    return 2 * radii[:, 0], traits
