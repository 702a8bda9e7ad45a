"""Connected regions of a labeling, with specks and weak boundaries merged away.

Neighbouring regions merge, cheapest first, while

    cost = gradient · (size / _AREA)^0.2 · difference^0.3 · contact^−0.2

stays below a limit. The gradient is the mean along their shared boundary, the size is about the smaller one's, the
difference compares their label histograms, and the contact is the boundary's length over the root of the size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from skimage.measure import label

from saf_cli.features.layouts import channel_indices
from saf_cli.features.sampling import median_difference
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import fit_projection
from saf_cli.legend import Legend
from saf_cli.measure.pieces import Pieces, pieces_in
from saf_cli.measure.tables import Channels, Table, label_columns
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.options import Options
from saf_cli.picture import Picture

_LIMIT = 0.04
_AREA = 3000  # pixels, at a window of CALIBRATION_NEIGH
_BLUR = 1.5
_DIRECTIONS = 12  # an image with many bands is reduced to this many combinations of them
_CHROMA = 2.0  # a change of hue marks an object's edge more reliably than one of brightness does
_SHADING_LAG = 3
# The limit rises from 0 to _LIMIT as the amount of shading, and the number of labels, pass through these ranges.
_SHADED = (1.15, 1.35)
_MANY_LABELS = (3, 12)
_ROUND_SHARE = 0.3  # the share of the boundaries that one round may remove; close to removing them one by one


@dataclass(frozen=True)
class _Graph:
    """Regions with their label histograms, and the boundaries between `first` and `second`."""

    histograms: sparse.csr_array
    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    gradients: np.ndarray  # summed along each boundary

    def merged(self, target: np.ndarray) -> "_Graph":
        """The graph in which region i has become region target[i]."""
        count = int(target.max()) + 1
        members = sparse.csr_array((np.ones(len(target)), (target, np.arange(len(target)))))
        first, second = target[self.first], target[self.second]
        apart = first != second
        keys = np.minimum(first, second)[apart].astype(np.int64) * count + np.maximum(first, second)[apart]
        keys, boundary = np.unique(keys, return_inverse=True)
        lengths, gradients = (np.bincount(boundary, sums[apart]) for sums in (self.lengths, self.gradients))
        return _Graph(members @ self.histograms, keys // count, keys % count, lengths, gradients)

    def costs(self, sizes: np.ndarray, area: float) -> np.ndarray:
        roots = (sparse.diags_array(1 / sizes) @ self.histograms).sqrt()
        difference = 1.02 - (roots[self.first] * roots[self.second]).sum(axis=1)
        size = 1 / (1 / sizes[self.first] + 1 / sizes[self.second])
        contact = self.lengths / np.sqrt(size)
        return self.gradients / self.lengths * (size / area) ** 0.2 * difference**0.3 * contact**-0.2


def _channels(picture: Picture) -> Picture:
    """A few channels of float32 features in which to look for edges."""
    scaled = Scaling.fit([picture]).apply(picture)
    values = scaled.values
    if picture.channels == 3:
        brightness = values.mean(axis=-1, keepdims=True)
        values = brightness + _CHROMA * (values - brightness)
    elif picture.channels > 1:
        mean, matrix = fit_projection([scaled], _DIRECTIONS, whiten=True)
        values = (values - mean) @ matrix
    return Picture(values, picture.valid)


def _gradient(channels: Picture) -> np.ndarray:
    """The smoothed gradient: the change over _BLUR pixels, relative to the image's range. It skips excluded pixels."""
    mask = channels.mask.astype(np.float32)
    weights = ndimage.gaussian_filter(mask, _BLUR).clip(min=1e-6)
    squares = np.zeros(channels.shape, np.float32)
    for channel in np.moveaxis(channels.values, -1, 0):
        blurred = ndimage.gaussian_filter(channel * mask, _BLUR) / weights
        for axis in np.flatnonzero(np.array(channels.shape) > 1):
            squares += np.gradient(blurred, axis=axis) ** 2
    low, high = np.quantile(channels.gather(channels.values), (0.001, 0.999), axis=0)
    return _BLUR * np.sqrt(squares) / (np.linalg.norm(high - low) or 1)


def _graph(components: np.ndarray, labels: np.ndarray, gradient: np.ndarray) -> _Graph:
    """The graph of which components touch. `components` are numbered from 0, and are −1 at excluded pixels."""
    boundaries = []
    for axis in range(labels.ndim):
        ids, strength = np.moveaxis(components, axis, 0), np.moveaxis(gradient, axis, 0)
        cut = (ids[1:] != ids[:-1]) & (ids[1:] >= 0) & (ids[:-1] >= 0)
        boundaries.append((ids[1:][cut], ids[:-1][cut], (strength[1:][cut] + strength[:-1][cut]) / 2))
    first, second, gradients = (np.concatenate(column) for column in zip(*boundaries, strict=True))
    valid = components >= 0
    histograms = sparse.csr_array((np.ones(np.count_nonzero(valid)), (components[valid], labels[valid])))
    return _Graph(histograms, first, second, np.ones(len(first)), gradients).merged(np.arange(histograms.shape[0]))


def _round(graph: _Graph, limit: float, speck: float, area: float) -> np.ndarray | None:
    """The regions' new numbers after one round of merging, or None if no boundary is left to remove."""
    sizes = graph.histograms.sum(axis=1)
    swap = sizes[graph.first] < sizes[graph.second]
    smaller, larger = np.where(swap, graph.first, graph.second), np.where(swap, graph.second, graph.first)
    costs = graph.costs(sizes, area)
    removable = np.flatnonzero((costs < limit) | (sizes[smaller] < speck))
    if not len(removable):
        return None
    cheapest = removable[np.argsort(costs[removable], kind="stable")][: int(_ROUND_SHARE * len(costs)) + 1]
    smaller, larger, rank = smaller[cheapest], larger[cheapest], np.arange(len(cheapest))
    best = np.full(len(sizes), len(cheapest))
    np.minimum.at(best, smaller, rank)
    np.minimum.at(best, larger, rank)
    # A region joins a larger one across its cheapest boundary, unless that one joins another in this round.
    moves = best[smaller] == rank
    moves &= ~np.isin(larger, smaller[moves])
    target = np.arange(len(sizes))
    target[smaller[moves]] = larger[moves]
    return np.unique(target, return_inverse=True)[1]


def _limit(channels: Picture, options: Options) -> float:
    """The cost below which regions merge.

    Merging rejoins shaded objects that many labels have cut into bands. With few labels or flat regions there are no
    such bands, and the limit is 0.
    """
    if not options.by_value:
        return 0.0
    # Noise differs as much between adjacent pixels as between distant ones; shading does not.
    shading = median_difference([channels], _SHADING_LAG) / median_difference([channels])
    return _LIMIT * float(np.interp(shading, _SHADED, (0, 1)) * np.interp(options.c, _MANY_LABELS, (0, 1)))


def find_regions(picture: Picture, labels: np.ndarray, options: Options) -> np.ndarray:
    """One id from 1 up for each connected region, and 0 at excluded pixels; uint16, or uint32 if there are more."""
    if not labels.any():
        return np.zeros(labels.shape, np.uint16)
    components = label(labels, connectivity=1) - 1
    channels = _channels(picture.pick(channel_indices(options.channels, picture.channels)))
    graph, limit = _graph(components, labels, _gradient(channels)), _limit(channels, options)
    speck, area = (options.neigh / 2) ** labels.ndim, _AREA * (options.neigh / CALIBRATION_NEIGH) ** 2
    owner = np.arange(components.max() + 1)
    while len(graph.first) and (target := _round(graph, limit, speck, area)) is not None:
        graph, owner = graph.merged(target), target[owner]
    ids = np.append(owner + 1, 0)  # the last entry serves the excluded pixels' −1
    return ids.astype(np.uint16 if ids.max() < 2**16 else np.uint32)[components]


def region_table(
    picture: Picture, labels: np.ndarray, regions: np.ndarray, legend: Legend, count: int, channels: Channels
) -> tuple[Pieces, Table]:
    """A row for each region, with the label that most of its pixels have, and with area and centroid in pixels."""
    pieces, inside = pieces_in(regions, labels, tuple(slice(0, n) for n in labels.shape), labels.shape), regions > 0
    rows, base = regions[inside].astype(np.int64) - 1, int(labels.max()) + 1
    pairs, counts = np.unique(rows * base + labels[inside], return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    pieces.labels[pairs // base] = pairs % base  # in ascending order of count, so the commonest is written last
    columns = np.nonzero(inside), picture.values[inside].T
    centroids, means = (np.array([np.bincount(rows, one) for one in own]) / pieces.pixels for own in columns)
    named = label_columns(pieces.labels, legend, count)
    return pieces, {
        "region": np.arange(1, len(pieces.pixels) + 1),
        "label": named["label"],
        "area": pieces.pixels,
        **{f"centroid_{axis}": column for axis, column in zip("zyx"[-len(centroids) :], centroids, strict=True)},
        **channels.columns("mean", channels.by_place, means),
        **({"name": named["name"]} if legend.names else {}),
    }
