"""Bottom-up grouping of a grid's cells: first into connected superpixels, then into classes."""

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist

# This share of the superpixels' mean covariance is added to each group's, so that it is never singular.
PRIOR_SPREAD = 0.3
# Ward's method without a neighbourhood is quadratic in the number of cells, so it runs on a sample of this many.
LINKED_CELLS = 1000


def class_means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    members = _indicator(labels)
    return members @ rows / members.sum(1)[:, None]


def group_anywhere(rows: np.ndarray, c: int) -> np.ndarray:
    """Labels of at most c classes, by Ward's clustering of the rows. The cells' positions are ignored."""
    if len(rows) <= c:
        return np.arange(len(rows))
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), LINKED_CELLS)).astype(int)]
    means = class_means(sample, fcluster(ward(sample), c, "maxclust") - 1)
    return np.unique(cdist(rows, means).argmin(1), return_inverse=True)[1]


def grow_superpixels(rows: np.ndarray, adjacency: sparse.csr_array, count: int) -> np.ndarray:
    """Labels of `count` superpixels, by Ward's criterion among neighbours; fewer if there are fewer cells."""
    labels = np.arange(len(rows))
    while (excess := labels.max() + 1 - count) > 0:
        members = _indicator(labels)
        sizes = members.sum(1)
        means = members @ rows / sizes[:, None]
        first, second = sparse.triu(members @ adjacency @ members.T, 1).nonzero()
        if not len(first):
            # A mask has left only islands. Pair those that are alike along the leading feature.
            order = np.argsort(means[:, 0], kind="stable")
            first, second = order[:-1], order[1:]
        costs = np.square(means[first] - means[second]).sum(1) / (1 / sizes[first] + 1 / sizes[second])
        # Merge the cheapest tenth at once, each group at most once. That is close to merging them one by one.
        cheapest = np.argsort(costs, kind="stable")[: min(excess, len(costs) // 10 + 1)]
        target, taken = np.arange(len(sizes)), set[int]()
        for kept, gone in zip(first[cheapest].tolist(), second[cheapest].tolist(), strict=True):
            if taken.isdisjoint((kept, gone)):
                taken.update((kept, gone))
                target[gone] = kept
        labels = np.unique(target, return_inverse=True)[1][labels]
    return labels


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


def _indicator(labels: np.ndarray) -> sparse.csr_array:
    """A row for each label, with ones at its members."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
