"""Bottom-up grouping of a grid's cells: first into connected superpixels, then into classes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist

# This share of the superpixels' mean covariance is added to each group's, so that it is never singular.
PRIOR_SPREAD = 0.3
# Ward's method without a neighbourhood is quadratic in the number of cells, so it runs on a sample of this many.
LINKED_CELLS = 1000


def class_means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return _indicator(labels) @ rows / np.bincount(labels)[:, None]


def group_anywhere(rows: np.ndarray, c: int) -> np.ndarray:
    """Labels of at most c classes, by Ward's clustering of the rows. The cells' positions are ignored."""
    if len(rows) <= c:
        return np.arange(len(rows))
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), LINKED_CELLS)).astype(int)]
    means = class_means(sample, fcluster(ward(sample), c, "maxclust") - 1)
    return np.unique(cdist(rows, means).argmin(1), return_inverse=True)[1]


def grow_superpixels(rows: np.ndarray, adjacency: sparse.csr_array, counts: Sequence[int]) -> Iterator[np.ndarray]:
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


def merge_superpixels(
    rows: np.ndarray, adjacency: sparse.csr_array, labels: np.ndarray, c: int, reach: float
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
