"""Align prototypes with pixels by a symmetry and a shift, and average either into the other."""

from collections.abc import Sequence

import numpy as np

from saf_cli.compiled import padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import window_sums
from saf_cli.features.patches import Canvas, matching
from saf_cli.features.patches.matching import SYMMETRIES, asymmetric_distances, template, transforms, untransformed
from saf_cli.features.sampling import spread_indices

_BLOCK_ROWS = 2048
_TIE_BREAK = 1e-9  # the least shift cost: in flat regions a patch stays put instead of drifting to a corner
_CANDIDATES = 4
MEMBERS = 10_000  # of all classes together; more do not sharpen the means
ROUGH_MEMBERS = 2500  # enough for a mean that a later round replaces
_MOST_SHARING = 50  # classes among which the members are shared; with more classes, the sample grows


def align(
    canvas: Canvas, prototypes: np.ndarray, rows: np.ndarray | slice, labels: np.ndarray, shift_cost: float
) -> np.ndarray:
    """For each of these pixels, the placement (y, x, 8 · label + symmetry) of its prototype that covers the pixel and
    has the least squared distance plus `shift_cost` times the squared length of the shift."""
    size, width = canvas.size, round_up(canvas.size)
    templates = np.stack([template(prototype) for prototype in prototypes])
    shifts = (np.arange(size) - canvas.radius) ** 2
    shift_costs = np.full((size, 2 * width), np.inf, np.float32)
    shift_costs[:, width : width + size] = max(shift_cost, _TIE_BREAK) * size**2 * (shifts[:, None] + shifts)
    placements = np.stack([canvas.ys[rows], canvas.xs[rows], labels.astype(np.int32) * SYMMETRIES], axis=1)

    def place(block: slice) -> None:
        strip = zeros(size * matching.STRIP_LINES, width)
        matching.best_placements(placements[block], canvas.planes, canvas.bias, templates, shift_costs, strip)

    parallel_map(place, row_blocks(len(placements), _BLOCK_ROWS))
    return placements


def aligned_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """For each prototype, the mean of the patches under its placements; itself where it has none."""
    c, size, _, channels = prototypes.shape
    sums = np.zeros((c * SYMMETRIES, size * channels, round_up(size)))
    matching.add_patches(sums, canvas.planes, placements, size)
    by_symmetry = sums[..., :size].reshape(c, SYMMETRIES, size, channels, size).transpose(1, 2, 4, 3, 0)
    totals = np.sum([untransformed(total, symmetry) for symmetry, total in enumerate(by_symmetry)], axis=0)
    counts = np.bincount(placements[:, 2] // SYMMETRIES, minlength=c)
    means = canvas.comparable(np.moveaxis(totals / np.maximum(counts, 1), -1, 0))
    return np.where(counts[:, None, None, None] > 0, means, prototypes).astype(np.float32)


def typical_members(canvas: Canvas, labels: np.ndarray, c: int) -> np.ndarray:
    """For each class, the patch nearest to all its members, out of a few of them."""
    patches = []
    for label in range(c):
        members = np.flatnonzero(labels == label)
        candidates = canvas.patches(members[spread_indices(len(members), _CANDIDATES)])
        costs = [asymmetric_distances(canvas, patch)[members].sum() for patch in candidates]
        patches.append(candidates[np.argmin(costs)])
    return np.array(patches)


def _sample(members: np.ndarray, count: int, rng: np.random.Generator | None) -> np.ndarray:
    if rng is None or len(members) <= count:
        return members[spread_indices(len(members), count)]
    return np.sort(rng.choice(members, count, replace=False))


def fit_prototypes(
    canvas: Canvas,
    prototypes: np.ndarray,
    labels: np.ndarray,
    shift_cost: float,
    samples: Sequence[int],
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Alternate between aligning a sample of each class to its prototype and averaging it.

    `samples` has the number of members for each round. With `rng` each round draws its own, so that the prototypes do
    not settle on a small sample's accidents.
    """
    classes = [np.flatnonzero(labels == label) for label in range(len(prototypes))]
    for total in samples:
        count = total // min(len(prototypes), _MOST_SHARING)
        rows = np.concatenate([_sample(members, count, rng) for members in classes])
        prototypes = aligned_means(canvas, prototypes, align(canvas, prototypes, rows, labels[rows], shift_cost))
    return prototypes


def overlap_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """For each valid pixel, the mean of the prototypes' entries that are placed on it."""
    size, (height, width) = canvas.size, canvas.barred.shape
    # A channel of ones counts the entries while they are summed.
    counted = np.concatenate([prototypes, np.ones_like(prototypes[..., :1])], axis=-1)
    variants = np.concatenate([transforms(prototype) for prototype in counted]).swapaxes(2, 3)
    lines = padded(variants.reshape(-1, size)).reshape(len(variants), size * counted.shape[-1], -1)
    planes = zeros(height * counted.shape[-1], width)
    matching.paste_patches(planes, lines, placements, size)
    sums = planes.reshape(height, -1, width)[canvas.ys, :, canvas.xs]
    return sums[:, :-1] / sums[:, -1:]


def local_means(canvas: Canvas, placements: np.ndarray) -> np.ndarray:
    """What a centred canvas has taken out: for each valid pixel, the mean of the means of the patches placed on it."""
    counts = np.zeros((*canvas.barred.shape, 1))
    np.add.at(counts, (placements[:, 0], placements[:, 1]), 1)
    sums, counts = (window_sums(one, (canvas.radius,) * 2) for one in (counts * canvas.means, counts))
    return sums[canvas.ys, canvas.xs] / counts[canvas.ys, canvas.xs]
