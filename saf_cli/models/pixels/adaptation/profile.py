"""What a model's classes looked like in the images that it was learned from, as far as exposure can change that."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from saf_cli.clustering.kmeans import as_planes, distances_among, farthest_first, lloyd, nearest_centres
from saf_cli.features.sampling import spread_indices
from saf_cli.models.pixels.contracts import Stored

DEGREES = 6.0  # of freedom of a class's Student distribution, whose heavy tails bear stray pixels
_EVEN_BINS, _FAR_BINS = 96, 32
_FLAT = 4.0  # times the typical slope; a pixel on a steeper one probably mixes two classes, and counts less
_LEAST_CONTRAST = 1e-3  # of the range of the levels
_MOST_COMPONENTS, _COMPONENT_PIXELS = 3, 60
_CLASS_SPREAD, _IMAGE_SPREAD = 0.15, 0.002  # the shares of these covariances that each component gains
_SHARE_PRIOR = 0.03  # the weight of the learned shares against those that are seen
ROUNDS = 8


class Moments(NamedTuple):
    """For each class its number of pixels; and for each class and band, over the flat pixels, the mean and variance
    of the level, the mean slope and the mean noise. There may be further axes in front."""

    pixels: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Histogram:
    """A probe's pixels, sorted into about a hundred bins of like levels. Each bin has its `counts`, its mean `levels`,
    and the `sums` of weight · (1, level, level², slope, noise) from which `Moments` follow."""

    counts: np.ndarray
    levels: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, stats: np.ndarray) -> Self:
        """`stats` are as in a probe."""
        levels, slopes, noise = np.moveaxis(stats, 1, 0)
        levels = without_extremes(levels)
        least = _LEAST_CONTRAST * np.ptp(levels, axis=0).max() + 1e-9 * np.abs(levels).max() + 1e-30
        points = ((levels - levels.mean(axis=0)) * (_LEAST_CONTRAST / least)).astype(np.float32)
        planes = as_planes(points)
        centres = points[np.argsort(points.sum(axis=1))[spread_indices(len(points), _EVEN_BINS)]]
        far = farthest_first(distances_among(points), nearest_centres(planes, centres)[1][: len(points)], _FAR_BINS)
        bins = nearest_centres(planes, np.vstack([centres, points[far]]))[0][: len(points)]
        bins, counts = np.unique(bins, return_inverse=True, return_counts=True)[1:]
        steepness = np.log(slopes.mean(axis=1) + least)
        weights = 1 / (1 + np.exp(2 * (steepness - steepness.mean())) / _FLAT**2)
        columns = weights[:, None] * np.hstack([np.ones_like(levels), levels, levels**2, slopes + least, noise + least])
        sums = np.column_stack([np.bincount(bins, column) for column in np.hstack([levels, columns]).T])
        return cls(counts, sums[:, : levels.shape[1]] / counts[:, None], sums[:, levels.shape[1] :])

    def moments(self, assignments: np.ndarray) -> Moments:
        """Of the classes to which the bins, on the last axis, are assigned."""
        weight, *sums = np.split((assignments + 1e-12) @ self.sums, 5, axis=-1)
        level, squares, slope, noise = (part / weight for part in sums)
        variance = (squares - level**2).clip(min=0) + (0.1 * noise) ** 2
        return Moments(assignments @ self.counts + 1e-6, level, variance, slope, noise)

    def medians(self, assignments: np.ndarray) -> np.ndarray:
        """The level and the noise of each class in each band, which the edges of other classes hardly move."""
        weights, *_, noise = np.split(self.sums, 5, axis=-1)
        noise = noise / weights - _LEAST_CONTRAST * np.ptp(self.levels, axis=0).max()  # which `of` has added
        values = np.stack([self.levels, noise], axis=1)
        rows = (assignments + 1e-12) * weights[:, 0]
        return np.stack([np.quantile(values, 0.5, axis=0, weights=row, method="inverted_cdf") for row in rows], axis=1)

    @functools.cached_property
    def whole(self) -> Moments:
        return self.moments(np.ones(len(self.counts)))


def unchanged(bands: int) -> np.ndarray:
    """An exposure is a row of gains and a row of offsets."""
    return np.array([np.ones(bands), np.zeros(bands)])


def without_extremes(levels: np.ndarray) -> np.ndarray:
    """A few hot pixels must not decide a mean."""
    return levels.clip(*np.sort(levels, axis=0)[[len(levels) // 1000, -1 - len(levels) // 1000]])


def student(squares: np.ndarray, bands: int) -> np.ndarray:
    """The density at these squared Mahalanobis distances, up to a factor."""
    return (1 + squares / DEGREES) ** (-(DEGREES + bands) / 2)


@dataclass(frozen=True)
class Profile:
    """Each class is a mixture of a few components. Component j belongs to class `owners[j]` and has `weights[j]` of it;
    (level − `means[j]`) @ `metrics[j]` has unit variance. `shares` are the classes' parts of the `seen` pixels."""

    means: np.ndarray
    metrics: np.ndarray
    owners: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    seen: Histogram

    @classmethod
    def fit(cls, levels: np.ndarray, labels: np.ndarray, seen: Histogram) -> Self:
        """From pixels with `labels` of any values. Classes that none of them has are left out."""
        levels = without_extremes(levels)
        _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        floor = _IMAGE_SPREAD * levels.var(axis=0).mean() + np.square(0.1 * seen.whole.noise).mean()
        parts = []
        for label, size in enumerate(sizes):
            own = levels[labels == label]
            members = _split(own, min(1 + size // _COMPONENT_PIXELS, _MOST_COMPONENTS))
            spread = _CLASS_SPREAD * np.cov(own.T, bias=True) + floor * np.eye(levels.shape[1])
            for part in (own[members == member] for member in np.unique(members)):
                metric = np.linalg.inv(np.linalg.cholesky(np.cov(part.T, bias=True) + spread)).T
                parts.append((part.mean(axis=0), metric, label, len(part) / size))
        means, metrics, owners, weights = map(np.array, zip(*parts, strict=True))
        return cls(means, metrics, owners, weights, sizes / len(levels), seen)

    def _densities(self, levels: np.ndarray) -> tuple[np.ndarray, float]:
        """Of each class at each row of `levels`, which may have a further axis in front; and their unit's logarithm."""
        squares = np.square((levels[..., None, :, :] - self.means[:, None]) @ self.metrics).sum(axis=-1)
        heights = np.log(self.weights) + np.log(np.einsum("jii->ji", self.metrics)).sum(axis=1)
        mixing = (self.owners == np.arange(len(self.shares))[:, None]) * np.exp(heights - heights.max())
        return mixing @ student(squares, levels.shape[-1]) + 1e-100, heights.max()

    def classify(self, levels: np.ndarray) -> np.ndarray:
        """The likeliest class of each row, at equal shares."""
        return self._densities(levels)[0].argmax(axis=0)

    def assign(
        self, histogram: Histogram, gains: np.ndarray, offsets: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One step of self-assignment for each of several guesses, which map levels by gain · level + offset.

        Returns for each guess the assignments (classes × bins), the classes' new shares and the mean log-likelihood.
        """
        densities, scale = self._densities(gains[:, None] * histogram.levels + offsets[:, None])
        parts = histogram.counts / histogram.counts.sum()
        for _ in range(2):
            joint = densities * shares[..., None]
            assignments = joint / (total := joint.sum(axis=1))[:, None]
            shares = (assignments @ parts + _SHARE_PRIOR * self.shares) / (1 + _SHARE_PRIOR)
        return assignments, shares, np.log(total + 1e-7) @ parts + scale + np.log(gains).sum(axis=1)

    def settle(self, histogram: Histogram, exposure: np.ndarray) -> tuple[np.ndarray, float]:
        """The assignments and the mean log-likelihood under one exposure, at the image's own shares."""
        shares = self.shares[None]
        for _ in range(ROUNDS):
            assignments, shares, likelihoods = self.assign(histogram, exposure[:1], exposure[1:], shares)
        return assignments[0], float(likelihoods[0])

    @functools.cached_property
    def assigned(self) -> np.ndarray:
        """The classes as this profile itself finds them in what was seen, so that those images need no change."""
        return self.settle(self.seen, unchanged(self.means.shape[1]))[0]

    @functools.cached_property
    def learned(self) -> Moments:
        return self.seen.moments(self.assigned)

    @functools.cached_property
    def span(self) -> float:
        """The distance between the most unlike classes, or their spread if they overlap."""
        levels, spread = self.learned.level, self.shares @ self.learned.variance.mean(axis=1)
        return float(np.sqrt(np.square(levels[:, None] - levels).mean(axis=-1).max() + spread))

    def to_arrays(self) -> dict[str, object]:
        own = {name: getattr(self, name) for name in ("means", "metrics", "owners", "weights", "shares")}
        own |= {name: getattr(self.seen, name) for name in ("counts", "levels", "sums")}
        return {f"profile_{name}": array for name, array in own.items()}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        def real(name: str, *shape: int | str) -> np.ndarray:
            return stored.real(f"profile_{name}", *shape).astype(np.float64)

        bands, shares, weights = stored.sizes["bands"], real("shares", "profiled"), real("weights", "parts")
        counts = stored.integer("profile_counts", 1, 2**20, "bins")
        seen = Histogram(counts, real("levels", "bins", bands), real("sums", "bins", 5 * bands))
        metrics = real("metrics", "parts", bands, bands)
        owners = stored.integer("profile_owners", 0, len(shares) - 1, "parts")
        weight, _, _, slope, noise = np.split(seen.sums, 5, axis=1)
        positive = shares, weights, weight, slope, noise, np.einsum("jii->ji", metrics)
        if min(part.min() for part in positive) <= 0:
            raise ValueError("its profile is out of range")
        return cls(real("means", "parts", bands), metrics, owners, weights, shares, seen)


def _split(points: np.ndarray, count: int) -> np.ndarray:
    """The points in up to `count` groups, by k-means from equal parts along their principal axis."""
    centred = points - points.mean(axis=0)
    centred = (centred / (np.abs(centred).max() or 1)).astype(np.float32)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
    centres = lloyd(centred, np.array([centred[part].mean(axis=0) for part in np.array_split(order, count)]), ROUNDS)[0]
    return nearest_centres(as_planes(centred), centres)[0][: len(points)]
