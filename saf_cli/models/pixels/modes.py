"""The classes that an image plainly shows: the modes of the values on either side of its edges.

Among all pixels, a rare class counts for less than the shading of the ground. Beside the edges it counts as much as the
ground, and blur does not count at all. Those values are cut into small clusters, and the two that are least distinct
are merged until one is left. That gives a grouping for every number of classes.

`quantum` is the step between two values of the image's type, in the features' units. Noise below it cannot be measured.
"""

import functools
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import k_center, nearest_centres, weighted_lloyd
from saf_cli.compiled import padded
from saf_cli.compiled.tables import label_sizes
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE, subsample
from saf_cli.flow.planar.averaging import BANDWIDTH, Averaging, average, blur
from saf_cli.models.pixels.outliers import is_aside
from saf_cli.neighborhoods.lattice import Lattice

_CLUSTERS = 20
_EVEN = 0.3  # of the weight, for pixels from all over the image
_PRIOR = 0.006  # of the weight; a cluster with less is in doubt
_DISTINCT = 4.4  # Ashman's D; the halves of a Gaussian have 2.65, and those of an even ramp 3.46
_ALIKE = 0.06  # of their edges' height, by which objects of one class may vary if they do not touch
_FLAT = 0.08  # of an edge's height; a pixel with larger steps to both sides is blur
_OVERLAP = 0.06  # of a class, that may lie about halfway to another
_MOST, _NEARLY_ALL = 0.7, 0.95  # of the outlines, and of the edges
_DENOISED = 16.0  # by how much averaging is trusted to lower the noise's variance
_SKIRT = 0.1  # of a spot
_STRAY_EDGES, _LEAST_CLASS = 10, 4  # pixels
_SAMPLE = 3000
_BLURS = ((), (1,), (1, 2))  # the dilations of each scale, on top of the scale before
_SIGNIFICANT = 5.0  # standard deviations
_NOISE = 12.0  # times the median squared difference, beyond which one is no noise
_FOOT = 0.1  # of an edge's steepest step, where it ends
_REACH = 6  # pixels to either side
_EDGE_SAMPLE = 500  # for each scale and axis


@dataclass(frozen=True, eq=False)
class Grouping:
    """`labels` is a plane, with the nearest of the `levels`.

    It `is_clear` if the classes hardly overlap, account for nearly all edges, and are distinct or outlined.
    It `is_outlined` if most of their boundaries lie on edges. `unevenness` is by what factor the heights of these edges
    vary, each against the gap between its two levels.
    """

    levels: np.ndarray
    labels: np.ndarray
    is_clear: bool
    is_outlined: bool
    unevenness: float


class Modes:
    """The modes of the planes (1, f). `count` is the largest number of them that are all distinct."""

    def __init__(self, lattice: Lattice, x: np.ndarray, quantum: float) -> None:
        self._lattice, self._x = lattice, x
        self._smooth = smooth = denoised(lattice, x, quantum)
        variance = noise(lattice, x, quantum) / (2 * len(x[1:]))
        self._least = max(variance, quantum**2) / _DENOISED + LEAST_SQUARE
        self._slopes = slopes(lattice, smooth)
        self._on_edge, sides, lengths, broad_edges = find_edges(lattice, x, quantum)
        self.has_broad_edges = broad_edges >= _STRAY_EDGES
        heights = np.sqrt(np.square(smooth[1:, sides[0]] - smooth[1:, sides[1]]).sum(axis=0))
        ended = (self._slopes[sides] <= np.square(_FLAT * heights)).all(axis=0)
        self.sides, self.lengths, self.heights = sides[:, ended], lengths[ended], heights[ended]

        even = lattice.sample[::3]
        if ended.any():
            limit = max(np.square(_FLAT * np.median(self.heights)), np.median(self._slopes[even]))
            even = even[self._slopes[even] <= limit]
        beside = self.lengths / max(self.lengths.sum(), 1) * (1 - _EVEN) / 2
        weights = np.concatenate([beside, beside, np.full(len(even), _EVEN / len(even))])
        points = smooth[1:, np.concatenate([*self.sides, even])].T
        sample = padded(np.vstack([weights, points.T]).astype(np.float32))
        owners = squared_distances(points, weighted_lloyd(sample, k_center(points, _CLUSTERS), 4)[0]).argmin(axis=1)
        self.grouping = functools.lru_cache(2)(self._group)
        self._centres = dict[int, np.ndarray]()
        self.count = self._merge(points.astype(float), (owners == np.unique(owners)[:, None]) * weights)

    def _merge(self, points: np.ndarray, members: np.ndarray) -> int:
        """Fills in the centres for each number of classes. `members` has the points' weights in each cluster."""
        edges, count = len(self.lengths), 1
        sizes, sums, products = members.sum(axis=1), members @ points, (members[:, None] * points.T) @ points
        links = members[:, :edges] @ (members[:, edges : 2 * edges] > 0).T
        links, height_sums = links + links.T, members[:, : 2 * edges] @ np.tile(self.heights, 2)
        groups = np.eye(len(sizes))
        while True:
            size = groups @ sizes
            self._centres[len(size)] = means = groups @ sums / size[:, None]
            if len(size) == 1:
                return count
            covariances = np.tensordot(groups, products, 1) / size[:, None, None] - means[..., None] * means[:, None]
            axes = means - means[:, None]
            squares = np.square(axes).sum(axis=-1) + LEAST_SQUARE
            variances = np.einsum("abi,aij,abj->ab", axes, covariances, axes).clip(min=0) / squares
            smaller, linked = np.minimum(size[:, None], size), groups @ links @ groups.T
            touching, heights = linked / smaller, groups @ height_sums / (linked.sum(axis=1) + LEAST_SQUARE)
            alike = np.square(_ALIKE * np.minimum(heights[:, None], heights)) * (touching < _ALIKE)
            apart = np.sqrt(squares / ((variances + variances.T) / 2 + alike + self._least))
            apart *= (1 + touching / 2) * smaller / (smaller + _PRIOR)  # edges between two clusters set them apart too
            np.fill_diagonal(apart, np.inf)
            kept, gone = np.unravel_index(apart.argmin(), apart.shape)
            count = max(count, len(size)) if apart[kept, gone] > _DISTINCT else count
            groups[kept] += groups[gone]
            groups = np.delete(groups, gone, axis=0)

    def clear_classes(self, c: int) -> tuple[Grouping, np.ndarray] | None:
        """A clear grouping and its c largest labels, if any others may be left aside. Specks are a class only if there
        are no c classes without them."""
        found = None
        for count in range(c, max(c, self.count) + 1):
            if (grouping := self.grouping(count)) and grouping.is_clear:
                largest = np.argsort(-np.bincount(grouping.labels[self._lattice.places]), kind="stable")
                aside = [is_aside(self._lattice, grouping.labels, label) for label in largest]
                if not (all(aside[c:]) and all(self._is_least(grouping, one, largest[:c]) for one in largest[c:])):
                    break
                if not any(aside[:c]):
                    return found if found and self._holds(*found, grouping, largest[c - 1]) else (grouping, largest[:c])
                if np.count_nonzero(grouping.labels[self._lattice.places] == largest[c - 1]) >= _LEAST_CLASS:
                    found = found or (grouping, largest[:c])
        return found

    def _holds(self, coarse: Grouping, kept: np.ndarray, finer: Grouping, label: int) -> bool:
        """Whether the rarest class takes in much of that `label`: the cores of spots are no dust on their skirts."""
        return bool(np.mean(finer.labels[self._lattice.valid & (coarse.labels == kept[-1])] == label) > _SKIRT)

    def _is_least(self, grouping: Grouping, label: int, kept: np.ndarray) -> bool:
        """Whether the `kept` labels all outnumber it in the picture that has most of it.

        The cells of the one stained image among controls are few, but they are all that this image has.
        """
        views = zip(self._lattice.pictures, self._lattice.views(grouping.labels), strict=True)
        sizes = np.array([np.bincount(one.gather(view), minlength=len(grouping.levels)) for one, view in views])
        own = sizes[sizes[:, label].argmax()]
        return bool(own[label] <= own[kept].min())

    def clear_count(self, most: int) -> int | None:
        """The largest number of distinct modes that are clear."""
        groupings = ((c, self.grouping(c)) for c in range(min(self.count, most), 1, -1))
        return next((c for c, grouping in groupings if grouping and grouping.is_clear), None)

    def _group(self, c: int) -> Grouping | None:
        """A level is that of a class's plateaus or peaks.

        Blur draws the mean of small things towards the ground, and an outline by that makes them too large.
        """
        if c not in self._centres:
            return None
        lattice, levels = self._lattice, self._centres[c].copy()
        gaps = (squared_distances(levels, levels) + np.diag(np.full(c, np.inf))).min(axis=1)
        labels = nearest_centres(self._smooth, levels)[0][lattice.places]
        flat = self._slopes[lattice.places] <= (_FLAT**2 * gaps / 2)[labels]
        for label in range(c):
            if len(tops := lattice.places.compress(flat & (labels == label))):
                levels[label] = np.median(self._x[1:, subsample(tops, _SAMPLE)], axis=1)

        plane = nearest_centres(self._smooth, levels)[0]
        labels, halfway = plane[lattice.places], np.zeros((c, c))
        if not (sizes := label_sizes(labels, c)).all():
            return None
        for label, steps in enumerate(levels - levels[:, None]):
            own = self._smooth[1:].take(lattice.places.compress(flat & (labels == label)), axis=1)
            along = np.einsum("kf,fn->kn", steps.astype(np.float32), own - levels[label, :, None].astype(np.float32))
            halfway[label] = [np.count_nonzero(row > 0.4 * step @ step) for row, step in zip(along, steps, strict=True)]
        overlap, ends = ((halfway + halfway.T) / np.minimum(sizes[:, None], sizes)).max(), plane[self.sides]
        # What is left of an edge after denoising must be above the noise, or no class need account for it.
        between = ends[0] != ends[1]
        missed = ~between & (np.square(self.heights) > _DENOISED * self._least)
        explained = 1 - self.lengths @ missed / max(self.lengths.sum(), 1)
        outlined = self._on_edges(plane) > _MOST
        clear = overlap < _OVERLAP and explained > _NEARLY_ALL and (outlined or c <= self.count)
        heights = self.heights[between] / np.linalg.norm(np.subtract(*levels[ends[:, between]]) + LEAST_SQUARE, axis=1)
        low, high = np.quantile(heights, (0.1, 0.9)) if len(heights) > _STRAY_EDGES else (1, 1)
        return Grouping(levels, plane, bool(clear), outlined, float(high / (low + LEAST_SQUARE)))

    def _on_edges(self, labels: np.ndarray) -> float:
        """The share of the boundaries of a plane of labels that lie on edges."""
        cracks = np.concatenate([np.flatnonzero(self._lattice.cracks(labels, n)) for n in self._lattice.strides[-2:]])
        return float(self._on_edge[cracks].sum() / max(len(cracks), 1))


def _rises(lattice: Lattice, x: np.ndarray, step: int) -> np.ndarray:
    """From each place to the one a step further; 0 unless both are valid."""
    return (x[1:, step:] - x[1:, :-step]) * (lattice.valid[step:] & lattice.valid[:-step])


def _sampled_squares(lattice: Lattice, x: np.ndarray, step: int) -> np.ndarray:
    here = lattice.sample[lattice.valid[lattice.sample + step]]
    return np.square(x[1:].take(here + step, 1) - x[1:].take(here, 1)).sum(axis=0) if len(here) else np.zeros(1)


def _steps(lattice: Lattice, dilation: int = 1) -> list[int]:
    return (lattice.strides * lattice.lengths(dilation))[np.flatnonzero(lattice.radii)].tolist()


def noise(lattice: Lattice, x: np.ndarray, quantum: float) -> float:
    """The mean squared difference of adjacent pixels, which edges hardly raise, however many there are."""
    squares = np.concatenate([_sampled_squares(lattice, x, step) for step in lattice.strides[-2:]])
    return max(float(squares.clip(max=_NOISE * max(np.median(squares), quantum**2 / 4)).mean()), LEAST_SQUARE)


def denoised(lattice: Lattice, x: np.ndarray, quantum: float) -> np.ndarray:
    """The flow's averaging, with a bandwidth that follows the noise alone."""
    for dilation in (1, 1, 2, 4):
        x = average(lattice, x, [Averaging(dilation, BANDWIDTH * noise(lattice, x, quantum))])[0]
    return x


def slopes(lattice: Lattice, x: np.ndarray) -> np.ndarray:
    """How far each pixel lies between two opposite neighbours: the product of the steps to it and on from it.

    It is positive on an edge, and not on a plateau, a ridge or a peak.
    """
    products = np.zeros(lattice.size, np.float32)
    for step in (*_steps(lattice), *_steps(lattice, 2)):
        rises, inner = _rises(lattice, x, step), products[step:-step]
        np.maximum(inner, np.einsum("ij,ij->j", rises[:, step:], rises[:, :-step]), out=inner)
    return products


def find_edges(lattice: Lattice, x: np.ndarray, quantum: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """A plane that is true on the edges; the two ends of a sample of them, as two rows of places; the length of edge
    that each of these stands for; and the number of pixels on edges at the coarsest scale."""
    sides, lengths, steep_places = [np.empty((2, 0), np.intp)], [np.empty(0)], np.zeros(lattice.size, bool)
    for scale, dilations in enumerate(_BLURS):
        x, least = blur(lattice, x, dilations), quantum**2 / 16**scale
        found = 0
        for step in _steps(lattice):
            # The cube root of a sum of squares is nearly Gaussian, for any number of channels (Wilson and Hilferty).
            low, middle = np.quantile(np.cbrt(_sampled_squares(lattice, x, step) + least / 4), (0.25, 0.5))
            limit = max((middle + _SIGNIFICANT * (middle - low) / 0.674) ** 3, 9 * least, LEAST_SQUARE)
            rises = _rises(lattice, x, step)
            steep = np.flatnonzero(np.einsum("ij,ij->j", rises, rises) > limit)
            steep_places[steep] = steep_places[steep + step] = True
            found += len(steep)
            sampled = subsample(steep, _EDGE_SAMPLE)
            sides.append(_ends(rises, sampled, step))
            lengths.append(np.full(sides[-1].shape[1], len(steep) / max(len(sampled), 1) / 2**scale))
    return steep_places, np.hstack(sides), np.concatenate(lengths), found


def _ends(rises: np.ndarray, places: np.ndarray, step: int) -> np.ndarray:
    """Follows each edge up and down. Places far from its steepest step are passed over."""

    def unbroken(rising: np.ndarray) -> list[np.ndarray]:
        return [np.logical_and.accumulate(half) for half in (rising[_REACH:], rising[_REACH::-1])]

    along = (places + step * np.arange(-_REACH, _REACH + 1)[:, None]).clip(0, rises.shape[1] - 1)
    steps = np.einsum("ikj,ij->kj", rises[:, along], rises[:, places])
    up, down = unbroken(steps > 0)
    steepest = np.maximum(steps[_REACH:] * up, steps[_REACH::-1] * down).max(axis=0)
    up, down = (half.sum(axis=0) for half in unbroken(steps > _FOOT * steepest))
    return np.array([places + step * up, places - step * (down - 1)])[:, steps[_REACH] >= steepest / 2]
