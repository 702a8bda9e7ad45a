"""Finds the textures of an image, and the features that best tell them apart.

Texture descriptors are sampled on a coarse grid, whose points are called cells. The cells are clustered so that
neighbours tend to share a class: bottom-up, first into connected superpixels and then into classes. Fisher's
discriminant of those classes gives the features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist
from scipy.special import softmax

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.maps import FeatureMap

# Pixels between cells. Closer descriptors overlap and add little, but a small image gets a shorter stride.
STRIDE = 8
MIN_CELLS = 1024
MAX_CELLS = 32_768
# Cells per superpixel: enough to estimate a spread, and less than a region that is worth finding.
SUPERPIXEL_CELLS = 64
MAX_SUPERPIXELS = 256

SLOW_DIMENSIONS = 12
MAX_DIMENSIONS = 16
# This share of a covariance's mean variance is added to its diagonal, since few of the cells are independent.
SHRINKAGE = 0.01
# Variance below this is float32 rounding. It keeps the covariance of a flat image invertible.
ROUNDING = 1e-8

ROUNDS = 2
MEAN_FIELD_PASSES = 4
# In log-odds. Textures have many outliers, so a cell's own evidence is capped, and its neighbours can outvote it.
MAX_EVIDENCE = 5
AGREEMENT = 20
# Passes of neighbour averaging, which spread over about 1.5 cells.
SURROUNDINGS = 6
# The price of two adjacent cells in different classes. It is high because overlapping windows repeat their evidence.
BORDER_COST = 30
# How much a grouping gains by the log variance that it explains. Without this, a faint gradient wins over textures.
EXPLAINED_WEIGHT = 2
# What a further class must gain, where their number is chosen.
CLASS_COST = 0.7
# Classes found with the spatial constraint must explain this share of the variance that plain clusters do, or the plain
# ones are used. It is low because most of a descriptor's variance lies within the textures.
TEXTURES_EXPLAIN = 0.2
# How many times more it costs to join two groups of one image than two that are as far apart in different images.
SEPARATION = 4
MATCHING_ROUNDS = 5

Images = Sequence[tuple[FeatureMap, np.ndarray]]
"""The descriptors and the valid pixels of images, or of tiles."""

# This share of the superpixels' mean covariance is added to each group's, so that it is never singular.
PRIOR_SPREAD = 0.3
# Ward's method without a neighbourhood is quadratic in the number of cells, so it runs on a sample of this many.
LINKED_CELLS = 1000


class Projection(NamedTuple):
    """Features are `(values - mean) @ matrix`, in which a class's spread is at most about 1 along each axis.

    `centres` has the features of each class found, one row each: at most c, and fewer if the image has fewer.
    """

    mean: np.ndarray
    matrix: np.ndarray
    centres: np.ndarray


@dataclass(frozen=True)
class Cells:
    """Descriptors at the valid points of a grid, one row each, and which of those points are adjacent."""

    rows: np.ndarray
    adjacency: sparse.csr_array

    @classmethod
    def sample(cls, images: Images) -> "Cells":
        def count(stride: int) -> int:
            return sum(int(mask[_grid(mask.shape, stride)].sum()) for _, mask in images)

        stride = STRIDE
        while count(stride) > MAX_CELLS:
            stride += 1
        while stride > 1 and count(stride) < MIN_CELLS:
            stride -= 1
        rows, blocks = [], []
        for descriptor, mask in images:
            grid = _grid(mask.shape, stride)
            rows.append(descriptor.at_pixels(mask.shape, grid)[mask[grid]])
            blocks.append(_adjacency(mask[grid]))
        return cls(np.concatenate(rows, dtype=float), sparse.csr_array(sparse.block_diag(blocks)))

    def smooth(self, rows: np.ndarray, passes: int) -> np.ndarray:
        """Average each cell with its neighbours, repeatedly."""
        counts = 1 + self.adjacency.sum(1)[:, None]
        for _ in range(passes):
            rows = (rows + self.adjacency @ rows) / counts
        return rows


def find_textures(sources: Sequence[Images], c: int, explained_weight: float = EXPLAINED_WEIGHT) -> Projection:
    """The projection that best separates c textures, given the descriptors of each source's parts.

    Each source is grouped by itself, and the groups are then matched. Grouped all at once, the sources would be told
    from each other, and not the textures within them.
    """
    each = [Cells.sample(images) for images in sources]
    rows = np.concatenate([cells.rows for cells in each])
    if rows.var(0).max() < ROUNDING:  # a flat image, whose rounding errors are no texture
        width = rows.shape[1]
        return Projection(*(np.zeros(shape, np.float32) for shape in (width, (width, 1), (1, 1))))
    groups = [_group(cells, c, explained_weight) for cells in each]
    labels, mean = groups[0], rows.mean(0)
    if len(each) > 1:
        inner = np.concatenate(list(map(_inner, each, groups)))
        rows, labels = rows[inner], np.unique(_matched(rows, groups, c)[inner], return_inverse=True)[1]
    return Projection(*(array.astype(np.float32) for array in (mean, *discriminant(rows - mean, labels))))


def _group(cells: Cells, c: int, explained_weight: float) -> np.ndarray:
    if cells.rows.var(0).max() < ROUNDING:
        return np.zeros(len(cells.rows), int)
    constrained = _best_grouping(cells, _slow_features(cells), c, explained_weight)[1]
    least = _explained(cells.rows, constrained) / TEXTURES_EXPLAIN
    # Where regions are only a few windows wide, nothing varies slowly, and the constraint gives classes that are alike.
    if least < cells.rows.var(0).sum() and least < _explained(cells.rows, plain := _group_anywhere(cells.rows, c)):
        return _refine(cells, plain)
    return constrained


def _inner(cells: Cells, labels: np.ndarray) -> np.ndarray:
    """The purer half of each group's cells. A window across a border holds two textures, and blurs both."""
    purity = cells.smooth(np.eye(labels.max() + 1)[labels], 2)[np.arange(len(labels)), labels]
    return purity >= np.array([np.median(purity[labels == label]) for label in range(labels.max() + 1)])[labels] - 1e-9


def _matched(rows: np.ndarray, groups: Sequence[np.ndarray], c: int) -> np.ndarray:
    """A class for each row, from its group within its source: k-means on the groups, in which it costs extra to join
    two of one source that are far apart. Each source's groups are tried as the first centres."""
    counts = [int(own.max()) + 1 for own in groups]
    members = np.concatenate([own + first for own, first in zip(groups, np.cumsum([0, *counts]), strict=False)])
    sizes, source = np.bincount(members), np.repeat(np.arange(len(groups)), counts)
    means = _class_means(rows, members)
    squares = np.square(means[:, None] - means).sum(-1)
    joining = SEPARATION * (source[:, None] == source) * squares * sizes[:, None] * sizes / (sizes[:, None] + sizes)

    def settle(first: int) -> tuple[float, np.ndarray]:
        seeds = np.flatnonzero(source == first).tolist()
        while len(seeds) < min(c, len(means)):
            seeds.append(int((sizes * squares[seeds].min(0)).argmax()))
        centres, classes = means[seeds], np.eye(len(seeds))[squares[seeds].argmin(0)]
        for _ in range(MATCHING_ROUNDS):
            costs = sizes[:, None] * np.square(means[:, None] - centres).sum(-1)
            for group in np.argsort(-sizes, kind="stable"):
                classes[group] = np.eye(len(seeds))[(costs[group] + joining[group] @ classes).argmin()]
            centres = (classes.T * sizes @ means + ROUNDING * centres) / (sizes @ classes + ROUNDING)[:, None]
        return float(np.sum(classes * (costs + joining @ classes / 2))), classes.argmax(1)

    best = min(map(settle, range(len(groups))), key=lambda pair: pair[0])[1]
    return np.unique(best, return_inverse=True)[1][members]


def score_counts(images: Images, counts: Sequence[int]) -> list[float]:
    """How well each number of textures describes these descriptors. Higher is better."""
    cells = Cells.sample(images)
    if cells.rows.var(0).max() < ROUNDING:
        return [-c for c in counts]
    slow = _slow_features(cells)
    return [-_best_grouping(cells, slow, c, EXPLAINED_WEIGHT)[0] - CLASS_COST * c for c in counts]


def _best_grouping(cells: Cells, slow: np.ndarray, c: int, explained_weight: float) -> tuple[float, np.ndarray]:
    """The cost and the labels of the better of two groupings.

    The first merges mostly neighbours, which suits irregular textures. The second also merges distant groups, which
    suits a texture that occurs in several places.
    """

    def grouping(start: tuple[np.ndarray, float]) -> tuple[float, np.ndarray]:
        labels = _refine(cells, _merge_superpixels(slow, cells.adjacency, *start, c))
        energy = _energy(slow, cells.adjacency, labels)
        return energy - explained_weight * np.log(_explained(cells.rows, labels) + ROUNDING), labels

    most = min(len(slow) // SUPERPIXEL_CELLS, MAX_SUPERPIXELS)
    starts = _grow_superpixels(slow, cells.adjacency, [max(2 * c, count) for count in (most, most // 4)])
    return min(parallel_map(grouping, list(zip(starts, (0.2, 5), strict=True))), key=lambda pair: pair[0])


def discriminant(rows: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fisher's directions for these classes, scaled to unit spread within a class, and the class means along them."""
    means = _class_means(rows, labels)
    count = np.clip(len(means) - 1, 1, MAX_DIMENSIONS)
    matrix = _best_directions(means - means.mean(0), rows - means[labels], count)
    return matrix, means @ matrix


def _slow_features(cells: Cells) -> np.ndarray:
    """The combinations that vary much over the image but little between nearby cells, as they would within regions."""
    rows = cells.rows - cells.rows.mean(0)
    smooth = cells.smooth(rows, 3)
    return rows @ _best_directions(smooth, smooth - cells.smooth(smooth, SURROUNDINGS), SLOW_DIMENSIONS)


def _best_directions(signal: np.ndarray, noise: np.ndarray, count: int) -> np.ndarray:
    """The columns that maximise the signal's mean square over the noise's, best first."""
    return linalg.eigh(signal.T @ signal / len(signal), _spread(noise))[1][:, ::-1][:, :count]


def _spread(residuals: np.ndarray) -> np.ndarray:
    covariance = residuals.T @ residuals / len(residuals)
    return covariance + (SHRINKAGE * covariance.diagonal().mean() + ROUNDING) * np.eye(len(covariance))


def _energy(slow: np.ndarray, adjacency: sparse.csr_array, labels: np.ndarray) -> float:
    """The Potts energy per cell: the spread within the classes plus a price for their borders. Lower is better."""
    residuals = slow - _class_means(slow, labels)[labels]
    first, second = adjacency.nonzero()
    border = np.count_nonzero(labels[first] != labels[second]) / 2
    return float(np.linalg.slogdet(_spread(residuals))[1] + BORDER_COST * border / len(labels))


def _explained(rows: np.ndarray, labels: np.ndarray) -> float:
    """The variance between the classes."""
    return float(_class_means(rows, labels)[labels].var(0).sum())


def _refine(cells: Cells, labels: np.ndarray) -> np.ndarray:
    """Improve the labels, by turns finding the directions that separate the classes and relabelling the cells.

    The relabelling is smoothed over neighbouring cells, by mean-field passes of a Potts model.
    """
    for _ in range(ROUNDS):
        matrix, centres = discriminant(cells.rows, labels)
        evidence = cells.rows @ matrix @ centres.T - np.square(centres).sum(1) / 2
        evidence = np.maximum(evidence - evidence.max(1, keepdims=True), -MAX_EVIDENCE)
        beliefs = softmax(evidence, axis=1)
        for _ in range(MEAN_FIELD_PASSES):
            beliefs = softmax(evidence + AGREEMENT * cells.smooth(beliefs, SURROUNDINGS), axis=1)
        labels = np.unique(beliefs.argmax(1), return_inverse=True)[1]
    return labels


def _grid(shape: tuple[int, ...], stride: int) -> tuple[slice, ...]:
    """Every `stride`th position, centred, so that even a short axis has one."""
    return tuple(slice((size - 1) % stride // 2, None, stride) for size in shape)


def _adjacency(mask: np.ndarray) -> sparse.coo_array:
    count = int(mask.sum())
    numbers = np.full(mask.shape, -1)
    numbers[mask] = np.arange(count)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(mask.ndim)]
    pairs = np.concatenate([[line[:-1].ravel(), line[1:].ravel()] for line in lines], axis=1)
    first, second = pairs[:, (pairs >= 0).all(0)]
    forward = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return forward + forward.T


def _class_means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return _indicator(labels) @ rows / np.bincount(labels)[:, None]


def _group_anywhere(rows: np.ndarray, c: int) -> np.ndarray:
    """Labels of at most c classes, by Ward's clustering of the rows. The cells' positions are ignored."""
    if len(rows) <= c:
        return np.arange(len(rows))
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), LINKED_CELLS)).astype(int)]
    means = _class_means(sample, fcluster(ward(sample), c, "maxclust") - 1)
    return np.unique(cdist(rows, means).argmin(1), return_inverse=True)[1]


def _grow_superpixels(rows: np.ndarray, adjacency: sparse.csr_array, counts: Sequence[int]) -> Iterator[np.ndarray]:
    """Labels of so many superpixels, for each of these falling counts, by Ward's criterion among neighbours."""
    cells = np.column_stack([np.ones(len(rows)), rows])
    shared = _Groups(np.arange(len(rows)), cells, *sparse.triu(adjacency, 1).nonzero())
    for count in counts:
        groups = shared
        while (excess := len(groups.sums) - count) > 0:
            if groups is shared and excess > max(len(groups.first), len(groups.sums)) // 10:  # a round for any count
                groups = shared = groups.merged(excess)
            else:
                groups = groups.merged(excess)
        yield groups.labels


class _Groups(NamedTuple):
    """Each cell's group, each group's size and the sum of its rows, and the pairs of groups that touch."""

    labels: np.ndarray
    sums: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def merged(self, most: int) -> "_Groups":
        """Merges the cheapest tenth of the pairs, each group at most once. That is close to merging one by one."""
        sizes, first, second = self.sums[:, 0], self.first, self.second
        means = self.sums[:, 1:] / sizes[:, None]
        if not len(first):
            # A mask has left only islands. Pair those that are alike along the leading feature.
            order = np.argsort(means[:, 0], kind="stable")
            first, second = order[:-1], order[1:]
        apart = means.take(first, axis=0) - means.take(second, axis=0)
        costs = np.einsum("ij,ij->i", apart, apart) / (1 / sizes[first] + 1 / sizes[second])
        count = min(most, len(costs) // 10 + 1)
        cheapest = np.flatnonzero(costs <= np.partition(costs, count - 1)[count - 1])
        cheapest = cheapest[np.argsort(costs[cheapest], kind="stable")[:count]]
        target, taken = np.arange(len(sizes)), set[int]()
        for kept, gone in zip(first[cheapest].tolist(), second[cheapest].tolist(), strict=True):
            if kept not in taken and gone not in taken:
                taken.update((kept, gone))
                target[gone] = kept
        target = (np.cumsum(target == np.arange(len(sizes))) - 1)[target]
        first, second = target[self.first], target[self.second]
        pairs = np.sort((np.minimum(first, second) * len(sizes) + np.maximum(first, second))[first != second])
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        return _Groups(target[self.labels], _indicator(target) @ self.sums, *np.divmod(pairs, len(sizes)))


def _merge_superpixels(
    rows: np.ndarray, adjacency: sparse.csr_array, labels: np.ndarray, reach: float, c: int
) -> np.ndarray:
    """Labels of at most c classes, by merging the two groups that lose the least Gaussian likelihood, again and again.

    Each group has its own covariance, so the unlike parts of an irregular texture join before two regular textures
    do. The loss is divided by the root of the shared border, because parts of one texture tend to interlock.
    Any two groups count as sharing a further `reach` times the smaller one's width, so distant ones can merge too.
    `rows` should be whitened, with a noise of about 1.
    """
    members = _indicator(labels)
    borders = (members @ adjacency @ members.T).toarray()
    # With a leading 1, one matrix holds a group's size, sum and second moments, and merging is addition.
    extended = np.column_stack([np.ones(len(rows)), rows])
    moments = np.stack([extended[labels == label].T @ extended[labels == label] for label in range(len(borders))])
    sizes = moments[:, 0, 0]
    pooled = np.average(_covariances(moments), axis=0, weights=sizes)
    prior = PRIOR_SPREAD * (pooled + np.eye(len(pooled)))

    def misfit(groups: np.ndarray) -> np.ndarray:
        return groups[..., 0, 0] * np.linalg.slogdet(_covariances(groups) + prior)[1]

    def costs_with(group: int, others: np.ndarray) -> np.ndarray:
        loss = misfit(moments[group] + moments[others]) - misfits[group] - misfits[others]
        width = np.sqrt(np.minimum(sizes[group], sizes[others]))
        return loss / np.sqrt(borders[group, others] + reach * width)

    misfits = misfit(moments)
    owner = np.arange(len(borders))
    costs = np.full(borders.shape, np.inf)
    for group in range(1, len(owner)):
        costs[group, :group] = costs_with(group, owner[:group])
    for _ in range(len(owner) - c):
        kept, gone = divmod(int(costs.argmin()), len(costs))
        owner[owner == gone] = kept
        moments[kept] += moments[gone]
        misfits[kept] = misfit(moments[kept])
        borders[kept] += borders[gone]
        borders[:, kept] += borders[:, gone]
        costs[gone] = costs[:, gone] = np.inf
        others = np.setdiff1d(owner, kept)
        costs[kept, others] = costs[others, kept] = costs_with(kept, others)
    return np.unique(owner, return_inverse=True)[1][labels]


def _covariances(moments: np.ndarray) -> np.ndarray:
    averages = moments / moments[..., :1, :1]
    return averages[..., 1:, 1:] - averages[..., 1:, :1] * averages[..., :1, 1:]


def _indicator(labels: np.ndarray) -> sparse.csc_array:
    """A row for each label, with ones at its members."""
    columns = np.arange(len(labels) + 1)
    return sparse.csc_array((np.ones(len(labels)), labels, columns), (labels.max() + 1, len(labels)))
