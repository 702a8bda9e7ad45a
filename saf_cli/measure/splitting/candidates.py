"""The candidates for objects in a window of one level, their features, and the networks that classify them.

Lengths are in the level's shortest pixel sides, and every level looks for objects about 8 to 32 of them wide. The
networks were fitted to generated scenes alone. After any change here, refit them: python -m benchmarks.objects_training
"""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit

from saf_cli.measure.splitting.trees import CUTS, GREATEST, LEAST, OUTLINE, PLANES, distances, filtered, grow_tree

WEIGHTS = Path(__file__).with_name("weights.npz")
GREY, SLOPE, ENERGY, BEND, BROAD, EDGE, DETAIL, NOISE, OWN, UNSEEN, DEPTH = range(PLANES)
WIDEST = 32
_NARROWEST = 8  # except at the finest level, where all from _LEAST_PIXELS on count
_LEAST_PIXELS = 4
_FAINT = 0.12  # less contrast than this share of the label's is not worth a candidate
_ROUGHNESS = 2  # added to each depth, so that a ragged outline does not look like a neck
_NOISY = 4  # the slope, over the noise, at which half of the smoothing is undone
_OUTWARDS = 0.3  # smoothing takes about so much from a convex outline
_RIPPLE = 0.01  # a lower neck parts nothing

Features = dict[str, np.ndarray]


class Window:
    """A box of a level, with a rim of one pixel. No object reaches the `barred` pixels, among which is the rim.

    Of the `planes`, GREY is slightly smoothed. BEND, BROAD and EDGE are how far it lies above the mean close by, the
    mean farther around, and the middle of the edges nearby. DETAIL is what smoothing and halving have taken from it,
    and NOISE the least that smoothing takes nearby. `above_edge` is positive on the inner side of an outline.
    UNSEEN is 1 on the rim and at excluded pixels. No candidate touches a pixel at which it is set to infinity.
    """

    def __init__(self, read: np.ndarray, steps: np.ndarray) -> None:
        raw, squares, own, barred, unseen = np.pad(read, [(0, 0), *[(1, 1)] * len(steps)], "edge")
        rim = np.pad(np.zeros(read.shape[1:], bool), 1, constant_values=True)
        self.steps, self.barred, self.unseen = steps, (barred > 0.5) | rim, (unseen > 0.5) | rim
        if unseen.any():  # the grey goes on under excluded pixels, so that their border is no edge
            around = filtered(raw, steps, 1, 2, 4) / (filtered(1 - unseen, steps, 1, 2, 4) + 1e-6)
            raw, squares = raw + unseen * around, squares + unseen * np.square(around)
        self.planes = planes = np.empty((PLANES, *raw.shape), np.float32)
        planes[GREY] = grey = filtered(raw, steps, 1)
        soft = filtered(grey, steps, 2)
        planes[ENERGY] = sum(np.square(slope) for slope in np.gradient(grey, *steps.tolist()))
        planes[SLOPE], planes[BEND] = np.sqrt(planes[ENERGY]), grey - soft
        planes[BROAD] = grey - filtered(soft, steps, 4, 8)
        weights = planes[ENERGY] + 1e-5
        planes[EDGE] = grey - filtered(weights * grey, steps, 1, 2, 3) / filtered(weights, steps, 1, 2, 3)
        planes[DETAIL] = np.sqrt(np.abs(squares - np.square(raw)) + np.square(raw - grey))
        planes[NOISE] = filtered(filtered(np.abs(raw - grey), steps, 1, 2), steps, 4, 8, way=LEAST)
        planes[OWN], planes[UNSEEN] = own, self.unseen
        # Smoothing widens thin things, so it is undone as far as the noise allows.
        clarity = planes[ENERGY] / (planes[ENERGY] + np.square(_NOISY * planes[NOISE]) + 1e-9)
        self.above_edge = planes[EDGE] + clarity * (raw - grey) + _OUTWARDS * planes[SLOPE]

    def masks(self) -> Iterator[tuple[np.ndarray, np.ndarray | float]]:
        """Each mask of the foreground, and a shade that is added to the relief of its shape."""
        grey, bend, steps = self.planes[GREY], self.planes[BEND], self.steps
        soft = grey - bend
        floor = filtered(filtered(grey, steps, 1, 3, 7, way=LEAST) + 1.5 * self.planes[NOISE], steps, 2, 4)
        stands_out = filtered(soft, steps, 1, 3, way=GREATEST) > floor + _FAINT
        yield self._filled(self.planes[OWN] >= 0.5, 4), 0  # the label itself
        yield self._filled((self.planes[EDGE] > 0) & stands_out, 12), 0  # above the edges nearby
        yield (grey > filtered(soft, steps, 4) - 0.02) & (grey > floor + _FAINT), 3 * bend  # between thin dark lines
        yield self._filled(grey > floor + 2.5 * _FAINT, 12), 2 * soft  # just above the ground

    def _filled(self, mask: np.ndarray, width: float) -> np.ndarray:
        """Without its holes up to this width."""
        holes = ndimage.label(~mask, output=np.intp)[0]
        return mask | (np.bincount(holes.ravel()) <= _ball(width, mask.ndim) / self.steps.prod())[holes]


class Candidates(NamedTuple):
    """A row for each. `runs` has its mask, its first pixel in that mask's chain, and its number of pixels."""

    chains: np.ndarray
    runs: np.ndarray
    centres: np.ndarray
    features: Features

    def take(self, rows: np.ndarray) -> "Candidates":
        features = {name: column[rows] for name, column in self.features.items()}
        return Candidates(self.chains, self.runs[rows], self.centres[rows], features)


def find_candidates(window: Window, pixel: float) -> Candidates:
    """Every basin and every union of basins, in each mask. A pixel of this level is `pixel` of the image's wide."""
    steps, chains, found = window.steps, [], []
    least, most = (_ball(width, len(steps)) / steps.prod() for width in (_NARROWEST if pixel > 1 else 0, WIDEST))
    for index, (mask, shade) in enumerate(window.masks()):
        inside = mask & ~window.barred
        window.planes[DEPTH] = depth = distances(inside | window.unseen, steps, WIDEST / 2)
        relief = np.log(filtered(depth, steps, 1) + _ROUGHNESS) + shade
        tree = grow_tree(inside, relief, window.planes, steps, most)
        pixels = tree.sums[:, 0, 0].astype(int)
        rows = np.flatnonzero((pixels >= max(least, _LEAST_PIXELS)) & (pixels <= most) & (tree.necks[:, 1] > _RIPPLE))
        rows = rows[np.isfinite(tree.sums[rows, OUTLINE, 1 + UNSEEN])]
        runs = np.column_stack([np.full(len(rows), index), tree.first[rows], pixels[rows]])
        found.append((runs, tree.sums[rows], tree.moments[rows] / pixels[rows, None], tree.necks[rows]))
        chains.append(tree.chain)
    runs, sums, moments, necks = map(np.concatenate, zip(*found, strict=True))
    features = _features(sums, moments, necks, steps)
    features |= {f"mask {index}": runs[:, 0] == index for index in range(len(chains))}
    features |= {"volume": np.full(len(runs), len(steps) - 2), "level": np.full(len(runs), min(np.log2(pixel), 3))}
    return Candidates(np.array(chains), runs, moments[:, 3 - len(steps) : 3] - 1, features)


def _ball(diameter: float, ndim: int) -> float:
    return np.pi * diameter**ndim / (2 * ndim)


def _ellipses(moments: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From mean moments: the rising radii of each ellipse or ellipsoid, and the area of its pixels' outer faces."""
    ndim, centre = len(steps), moments[:, :3]
    second = moments[:, [[3, 6, 7], [6, 4, 8], [7, 8, 5]]] - centre[:, :, None] * centre[:, None, :] + np.eye(3) / 12
    form = (ndim + 2) * second[:, -ndim:, -ndim:] * np.outer(steps, steps)
    if ndim == 2:
        yy, yx, xx = form[:, 0, 0], form[:, 0, 1], form[:, 1, 1]
        squares = (yy + xx)[:, None] / 2 + np.outer(np.hypot((yy - xx) / 2, yx), [-1, 1])
        return np.sqrt(squares), 4 * (np.sqrt(yy) + np.sqrt(xx))
    sections = [form[:, a, a] * form[:, b, b] - form[:, a, b] ** 2 for a, b in itertools.combinations(range(3), 2)]
    return np.sqrt(np.linalg.eigvalsh(form)), 2 * np.pi * np.sqrt(sections).sum(axis=0)


def _log(values: np.ndarray, least: float) -> np.ndarray:
    return np.log(np.maximum(values, 0) + least)


def _features(sums: np.ndarray, moments: np.ndarray, necks: np.ndarray, steps: np.ndarray) -> Features:
    """Numbers that depend on neither a candidate's place nor the exposure. The network's weights follow their order."""
    sums[:, OUTLINE] += sums[:, CUTS]
    sums = np.ascontiguousarray(np.moveaxis(sums, 0, -1))
    pixels, around, cuts, seams = sums[:, 0]
    inside, rim, cut, seam = sums[:, 1:] / np.maximum(sums[:, :1], 1e-9)
    ndim, (radii, shadows) = len(steps), _ellipses(moments, steps)
    balls = pixels * steps.prod() / _ball(2, ndim)
    slope = rim[SLOPE] + 1e-3
    contrast = np.maximum(inside[GREY] - rim[GREY], 0) + 2 * slope
    features = {
        "size": np.log(2 * balls ** (1 / ndim)),
        "length": np.log(radii[:, -1] / radii[:, 0]),
        "misfit": _log(1 - (balls / radii.prod(axis=1)) ** (2 / ndim), 0.003),
        "ragged": _log(around / shadows - 0.9, 0.02),
        "depth": np.log(inside[DEPTH] / (radii[:, 0] + 1.5)),
        "unseen": np.minimum(2 * rim[UNSEEN], 1),
        "inner neck": _log(necks[:, 0], 0.01),
        "outer neck": _log(np.minimum(necks[:, 1], 2), 0.01),
        "grey": np.arcsinh(inside[GREY]),
        "rim grey": np.arcsinh(rim[GREY]),
        "contrast": np.log(contrast),
        "above noise": np.log(contrast / (rim[NOISE] + 0.003)),
        "rise": np.tanh((inside[GREY] - rim[GREY]) / slope / 4),
        "sharp": np.log(slope / (inside[SLOPE] + 1e-3)),
        "slope": np.log(slope),
        "even": np.minimum(slope / np.sqrt(rim[ENERGY] + 1e-6), 1),
        "calm": np.minimum(inside[SLOPE] / np.sqrt(inside[ENERGY] + 1e-6), 1),
    }
    for name, means in (("inside", inside), ("rim", rim)):
        features |= {f"{name} {plane}": np.tanh(means[plane] / contrast) for plane in (BEND, BROAD, EDGE)}
        features[f"{name} own"] = means[OWN]
        features[f"{name} detail"] = _log(means[DETAIL] / slope, 0.02)
    for name, means, area in (("cut", cut, cuts), ("seam", seam, seams)):
        features[name] = np.minimum(area / around, 1) ** 0.5
        features[f"{name} depth"] = np.minimum(means[DEPTH] / inside[DEPTH], 3)
        features[f"{name} dip"] = (area > 0) * np.tanh((inside[GREY] - means[GREY]) / contrast)
        features[f"{name} bend"] = np.tanh(4 * means[BEND] / contrast)
        features[f"{name} slope"] = np.minimum(means[SLOPE] / slope, 2)
    return features


@functools.cache
def stored_weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as stored:
        return dict(stored)


def classify(network: str, features: Features) -> np.ndarray:
    """Two rows: each candidate's chance of being one whole object, and that of being one of cells that fill the field.

    The network "alone" sees only the candidate, and "among" also the image's other objects.
    """
    values = np.array(list(features.values()), np.float32)
    for depth in range(3):
        layer = stored_weights()[f"{network} {depth}"]  # its last row is the bias
        values = layer[:-1].T @ (np.maximum(values, 0) if depth else values) + layer[-1, :, None]
    return expit(values)
