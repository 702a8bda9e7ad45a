"""The strokes' classes, learned from a sample of all cues: first from the strokes, then by self-assignment.

Under each cue a class is a mixture of a few components with one metric for all. This is mixture discriminant analysis
(Hastie and Tibshirani 1996) with the tails of Student's t, so that a cue says little about a pixel that is unlike
every class.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.clustering.kmeans import explained_by_cuts
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import spread_places, subsample
from saf_cli.picture import Picture, Strokes, count_valid
from saf_cli.scribbles.classes import FOLDS
from saf_cli.scribbles.nearness import near_evidence

_MOST_COMPONENTS = 6  # of a class
_BIMODAL = 0.8  # the share of the variance that a split must explain; it is 0.64 for a Gaussian, 0.75 for a ramp
_LEAST_PIXELS = 10
_SHRINKAGE = 0.15  # towards independent planes, where there are many
_IMAGE_SPREAD = 0.02  # strokes understate a class's spread, so it gains this share of the image's
# Fixed by format 2. A small component counts less, since it may be where a stroke has strayed into another class.
_DEGREES, _DEGREES_PER_PLANE, _SHARE_POWER = 6.0, 0.6, 0.15
MARKED_PER_CLASS = 800  # stroke pixels in the sample
UNMARKED = 5000  # other pixels in it
_SHARP = ("value", "lines")  # the cues that keep a line as thin as it is
# Strokes avoid boundaries, where the wider cues go wrong. So these must earn their trust; the others need not.
_WIDE_COST = 0.01
# The most that nearness and an image's own classes count, and the error on held-out strokes from which they do.
_MOST_NEARNESS, _NEARNESS_ERROR, _MOST_OWN, _OWN_ERROR = 4.0, 0.15, 4.0, 0.05
_COMPACT = (0.2, 0.55)  # from dispersed to compact classes: how much better than chance nearness alone finds them
_AGREEING = (0.75, 0.9)  # the share of the strokes with which an image's own classes agree, for no say and a full one
_ROUNDS = 3
_UNMARKED_WEIGHT = 0.1  # of all unmarked pixels of a class, against its strokes
_OWN_ERRORS = (0.6, 1.5)  # their error over that of the cues, for a full say and for the least
_LEAST_OWN = 0.2
_UNMARKED_SAY = 0.7  # in the trust
_SURENESS = 4  # a pixel counts by this power of its assignment
_SHARE_WEIGHT = 0.5  # evidence that was fitted to strokes is too timid at boundaries to bear the full prior
_LEAST_SHARE = 0.01
_RIDGE, _PRIOR_WEIGHT = 0.004, 0.5
_OUTLIERS = 0.05  # the share of stroke pixels that no cue can be expected to get right
_NEWTON_STEPS, _SWEEPS, _DAMPING = 12, 15, 0.7


@dataclass(frozen=True)
class Mixture:
    """Component j belongs to class `owners[j]`, and has `shares[j]` of it.

    Features times `metric` have a variance of about 1 within a component.
    """

    means: np.ndarray
    owners: np.ndarray
    shares: np.ndarray
    metric: np.ndarray

    @classmethod
    def fit(
        cls, points: np.ndarray, members: np.ndarray, owners: np.ndarray, weights: np.ndarray, spread: np.ndarray
    ) -> "Mixture":
        """`members` gives each point's component. `spread` is the image's covariance. Empty components are dropped."""
        counted = (members == np.arange(len(owners))[:, None]) * weights
        sizes = counted.sum(axis=1)
        means = counted @ points / sizes.clip(min=1e-30)[:, None]
        residuals = points - means[members]
        within = (residuals.T * weights) @ residuals / weights.sum()
        diagonal = _SHRINKAGE * (len(within) > 3) * within.diagonal() + 1e-7 * spread.trace() + 1e-12
        metric = np.linalg.inv(np.linalg.cholesky(within + _IMAGE_SPREAD * spread + np.diag(diagonal))).T
        means, owners, sizes = means[sizes > 0], owners[sizes > 0], sizes[sizes > 0]
        shares = sizes / np.bincount(owners, sizes)[owners]
        return cls(means.astype(np.float32), owners, shares.astype(np.float32), metric.astype(np.float32))

    def distances(self, planes: np.ndarray) -> np.ndarray:
        """Squared, with a row for each component, from features with a row for each plane."""
        origin = self.means.mean(axis=0)  # the expansion below cancels least near it
        points, means = self.metric.T @ planes, (self.means - origin) @ self.metric
        points -= (origin @ self.metric)[:, None]
        distances = (-2 * means) @ points
        distances += np.einsum("ij,ij->j", points, points)
        distances += np.square(means).sum(axis=1)[:, None]
        return distances

    def evidence(self, planes: np.ndarray, c: int) -> np.ndarray:
        """A row for each class: the log-likelihood of its nearest component, up to a factor."""
        distances = 1 + self.distances(planes).clip(min=0) / (_DEGREES + _DEGREES_PER_PLANE * len(planes))
        distances *= self.shares[:, None] ** -_SHARE_POWER
        rows = (self.owners == label for label in range(c))
        nearest = np.array([distances[own].min(axis=0) if own.any() else distances.max(axis=0) for own in rows])
        return -np.log(nearest)


def find_components(
    points: np.ndarray, classes: np.ndarray, weights: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's component, and each component's class. One is split while it has two clear modes."""
    members, owners, component = classes.astype(np.intp), list(range(classes.max() + 1)), 0
    whitened = points @ Mixture.fit(points, members, np.array(owners), weights, spread).metric
    while component < len(owners):
        own = np.flatnonzero(members == component)
        if owners.count(owners[component]) < _MOST_COMPONENTS and (upper := _upper_mode(whitened[own])) is not None:
            members[own[upper]] = len(owners)
            owners.append(owners[component])
        else:
            component += 1
    return members, np.array(owners)


def _upper_mode(points: np.ndarray) -> np.ndarray | None:
    """Which points lie above Otsu's threshold along their principal axis; None if they form one group."""
    if (count := len(points)) < 2 * _LEAST_PIXELS:
        return None
    centred = points - points.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ordered, below = np.sort(along), np.arange(_LEAST_PIXELS, count - _LEAST_PIXELS + 1)
    between = count * explained_by_cuts(ordered)[below - 1]
    upper = along > ordered[below[between.argmax()] - 1]
    return upper if between.max() > _BIMODAL * (along @ along) + 1e-6 and upper.any() else None


class Sample:
    """Each cue at some stroke pixels (`marked`) and at an even spread of all pixels (`unmarked`), a row for a pixel.

    For each picture, `strokes` are the former, and `spread` has the places of the latter. The former have `classes`,
    `folds` and `sources`. The latter have the evidence of `nearness` and of the images' `own` classes, each with a row
    for a class. `own_error` is the share of the strokes that these contradict. `wide` cues average over an area.
    """

    def __init__(
        self, pictures: Sequence[Picture], maps: Iterable[Iterable[FeatureMap]], own: Sequence[np.ndarray]
    ) -> None:
        """One picture's `maps` are made at a time, since those of all would take much memory."""
        self.strokes, self.spread = _some_strokes(pictures), list[np.ndarray]()
        marked, unmarked, nearness = defaultdict(list), defaultdict(list), []
        total = count_valid(pictures)
        for picture, cues, strokes, classes in zip(pictures, maps, self.strokes, own, strict=True):
            places = spread_places(picture.mask, UNMARKED * count_valid([picture]) // total + 1)
            spread = np.column_stack(np.unravel_index(places, picture.shape))
            for cue in cues:
                marked[cue.name].append(cue.at(strokes.places))
                unmarked[cue.name].append(cue.at(spread))
            near = picture.scatter(near_evidence(strokes.nearness, picture)) if strokes.nearness else 0 * classes
            nearness.append(near[*spread.T])
            self.spread.append(spread)
        self.marked = {name: np.vstack(parts) for name, parts in marked.items()}
        self.unmarked = {name: np.vstack(parts) for name, parts in unmarked.items()}
        self.wide = [name for name in marked if name not in _SHARP]
        self.classes = np.concatenate([one.classes for one in self.strokes], dtype=int)
        self.folds = np.concatenate([one.folds for one in self.strokes])
        self.sources = np.concatenate([np.full(len(one.places), one.source) for one in self.strokes])
        self.nearness, self.own = np.vstack(nearness).T, self.at_spread(own).T
        at_strokes = self.at_strokes(own)
        contradicted = at_strokes[np.arange(len(self.classes)), self.classes] < at_strokes.max(axis=1)
        self.own_error = float(balanced(self.classes, len(self.own)) @ contradicted)

    def at_strokes(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        """The entries at the marked pixels, from a spatial array for each picture."""
        return np.concatenate([array[*one.places.T] for array, one in zip(arrays, self.strokes, strict=True)])

    def at_spread(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([array[*places.T] for array, places in zip(arrays, self.spread, strict=True)])


def _some_strokes(pictures: Sequence[Picture]) -> list[Strokes]:
    """About equally many pixels of each class, and at least one of each of its folds."""
    drawn, chosen = [picture.strokes for picture in pictures if picture.strokes], []
    shares = MARKED_PER_CLASS / np.bincount(np.concatenate([strokes.classes for strokes in drawn]))
    for strokes in drawn:
        groups, taken = strokes.classes.astype(int) * FOLDS + strokes.folds, [np.empty(0, int)]
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            taken.append(subsample(rows, int(len(rows) * shares[group // FOLDS]) + 1))
        chosen.append(strokes.take(np.concatenate(taken)))
    return chosen


@dataclass(frozen=True)
class Classifier:
    """logits = Σ trust · evidence + prior, over the cues' mixtures. On a lone drawn image, `nearness` counts too.

    `error` is the chance that it gives another class to a held-out stroke.
    """

    mixtures: Mapping[str, Mixture]
    trust: Mapping[str, float]
    prior: np.ndarray
    nearness: float
    error: float

    def evidence(self, planes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The sum over these cues, with a row for each class."""
        total = np.zeros((len(self.prior), next(iter(planes.values())).shape[1]), np.float32)
        for name in filter(self.trust.get, planes):
            total += self.trust[name] * self.mixtures[name].evidence(planes[name], len(self.prior))
        return total


def fit_classes(sample: Sample) -> tuple[Classifier, float, np.ndarray, dict[int, np.ndarray]]:
    """The classifier; how much the images' own classes count; the logits of each stroke pixel from the other folds;
    and for each source, the stroke pixels of each class counted by what the other sources call them."""
    classes, c = sample.classes, len(sample.own)
    weights = balanced(classes, c)  # strokes say nothing about the classes' shares
    cues = {name: _Cue(marked, sample.unmarked[name], classes, weights) for name, marked in sample.marked.items()}

    by_cue = np.array([cue.held_out(sample.folds, c) for cue in cues.values()])
    costs = _WIDE_COST * np.isin(list(cues), sample.wide)
    trust = fit_trust(by_cue, classes, weights, costs)
    trusted = [(cue, factor) for cue, factor in zip(cues.values(), trust.tolist(), strict=True) if factor]
    held_out = np.tensordot(trust, by_cue, 1)
    error = float(np.clip(1 - weights @ softmax(held_out)[classes, np.arange(len(classes))], 0, 1))
    confusions = _confusions(trusted, sample)

    def evidence() -> np.ndarray:
        return np.sum([factor * cue.mixture.evidence(cue.unmarked.T, c) for cue, factor in trusted], axis=0)

    # Compactness is judged all over the image. Held-out strokes would mislead, since people draw them close together.
    seen = evidence().argmax(axis=0)
    compactness = (c * balanced(seen, c) @ (sample.nearness.argmax(axis=0) == seen) - 1) / (c - 1)
    near = np.interp(compactness, _COMPACT, (0, 1)) * min(error / _NEARNESS_ERROR, 1) if sample.nearness.any() else 0
    # The own classes count where the cues are unsure and no better at the strokes, and the classes are not compact.
    unsure, better = min(error / _OWN_ERROR, 1), np.interp(sample.own_error / (error + 0.01), _OWN_ERRORS, (1, 0))
    nearness, own = _MOST_NEARNESS * near, _MOST_OWN * max(unsure * better, _LEAST_OWN) * max(1 - 2 * near, 0)

    prior = np.zeros(c)
    for _ in range(_ROUNDS):
        posterior = softmax(evidence() + prior[:, None] + nearness * sample.nearness + own * sample.own)
        prior = _SHARE_WEIGHT * np.log(posterior.mean(axis=1) + _LEAST_SHARE)
        labels, sureness = posterior.argmax(axis=0), posterior.max(axis=0) ** _SURENESS
        sureness *= _UNMARKED_WEIGHT / (c * np.bincount(labels, sureness)[labels] + 1e-30)
        for cue in cues.values():
            cue.refit(labels, sureness)

    # Strokes avoid boundaries and small things. Where the own classes show those, they have a say in the trust too.
    if own and sample.own.any():
        labels = (evidence() + prior[:, None] + nearness * sample.nearness + own * sample.own).argmax(axis=0)
        everywhere = np.array([cue.mixture.evidence(cue.unmarked.T, c) for cue in cues.values()])
        weights = np.append((1 - _UNMARKED_SAY) * weights, _UNMARKED_SAY * balanced(labels, c))
        trust = fit_trust(np.concatenate([by_cue, everywhere], axis=2), np.append(classes, labels), weights, costs)
    mixtures = {name: cue.mixture for name, cue in cues.items()}
    factors = dict(zip(cues, trust.astype(np.float32).tolist(), strict=True))
    classifier = Classifier(mixtures, factors, prior.astype(np.float32), float(nearness), error)
    return classifier, float(own), held_out, confusions


def _confusions(trusted: Sequence[tuple["_Cue", float]], sample: Sample) -> dict[int, np.ndarray]:
    """A class that is drawn on no other source does not count, and without two that are, none does."""
    sources, members = np.unique(sample.sources, return_inverse=True)
    folds, c, confusions = members % FOLDS, len(sample.own), {}
    found = np.sum([factor * cue.held_out(folds, c) for cue, factor in trusted], axis=0).argmax(axis=0)
    for member, source in enumerate(sources.tolist()):
        known = np.unique(sample.classes[folds != member % FOLDS])
        if len(known) > 1 and (own := (members == member) & np.isin(sample.classes, known)).any():
            confusions[source] = np.bincount(c * sample.classes[own] + found[own], minlength=c * c).reshape(c, c)
    return confusions


def name_labels(labels: np.ndarray, classes: np.ndarray, c: int) -> np.ndarray:
    """For each of an image's own labels from 0, a row of evidence for the class of the strokes that lie on it.

    That is 1 if the labels agree with all strokes, and falls to 0 as they contradict them.
    """
    table = np.bincount(c * labels.astype(int) + classes, balanced(classes, c), c * c).reshape(c, c)
    say = np.interp(table.max(axis=1).sum(), _AGREEING, (0, 1))
    return (say * np.eye(c)[table.argmax(axis=1)] * table.any(axis=1, keepdims=True)).astype(np.float32)


def held_out_error(points: np.ndarray, classes: np.ndarray, folds: np.ndarray) -> float:
    """The mean share of a class's stroke pixels that the other folds take for another class."""
    c = int(classes.max()) + 1
    kept = np.concatenate([spread_places(classes == label, MARKED_PER_CLASS) for label in range(c)])
    points, classes, weights = points[kept], classes[kept], balanced(classes[kept], c)
    return float(weights @ (_Cue(points, points, classes, weights).held_out(folds[kept], c).argmax(axis=0) != classes))


def balanced(labels: np.ndarray, c: int) -> np.ndarray:
    """Weights under which each of c classes counts 1 / c."""
    return 1 / (c * np.bincount(labels)[labels])


class _Cue:
    """One cue's sample, and its present mixture."""

    def __init__(self, marked: np.ndarray, unmarked: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> None:
        self.marked, self.unmarked, self._weights = marked, unmarked, weights
        self._spread = np.atleast_2d(np.cov(np.vstack([marked[:2], unmarked]).T))
        self._members, self._owners = find_components(marked, classes, weights, self._spread)
        self.mixture = self._fit(slice(None))

    def _fit(self, rows: slice | np.ndarray) -> Mixture:
        return Mixture.fit(self.marked[rows], self._members[rows], self._owners, self._weights[rows], self._spread)

    def held_out(self, folds: np.ndarray, c: int) -> np.ndarray:
        """The evidence at each stroke pixel from a mixture of the other folds."""
        evidence = np.zeros((c, len(folds)), np.float32)
        for fold in np.unique(folds) if folds.any() else ():
            evidence[:, folds == fold] = self._fit(folds != fold).evidence(self.marked[folds == fold].T, c)
        return evidence

    def refit(self, labels: np.ndarray, weights: np.ndarray) -> None:
        """Each unmarked pixel joins the nearest component of its label."""
        distances = np.where(self._owners[:, None] == labels, self.mixture.distances(self.unmarked.T), np.inf)
        points, members = np.vstack([self.marked, self.unmarked]), np.append(self._members, distances.argmin(axis=0))
        self.mixture = Mixture.fit(points, members, self._owners, np.append(self._weights, weights), self._spread)


def softmax(logits: np.ndarray) -> np.ndarray:
    """Over the rows."""
    odds = np.exp(logits - logits.max(axis=0))
    return odds / odds.sum(axis=0)


def fit_trust(evidence: np.ndarray, classes: np.ndarray, weights: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """A factor of at least 0 for each cue, from its `evidence`, cues × classes × pixels, and a cost per unit.

    Stacked generalisation (Wolpert 1992), by Newton steps that coordinate descent keeps non-negative.
    """
    evidence = evidence - evidence.mean(axis=1, keepdims=True, dtype=np.float64)
    pixels, trust = np.arange(len(classes)), np.full(len(evidence), _PRIOR_WEIGHT)
    for _ in range(_NEWTON_STEPS):
        posterior = softmax(np.tensordot(trust, evidence, 1))
        right = posterior[classes, pixels]
        counted = weights * right / (right + _OUTLIERS / len(posterior))
        expected = (evidence * posterior).sum(axis=1)
        gradient = (expected - evidence[:, classes, pixels]) @ counted + costs + _RIDGE * (trust - _PRIOR_WEIGHT)
        scaled = (evidence * np.sqrt(posterior * counted)).reshape(len(trust), -1)
        hessian = scaled @ scaled.T - expected * counted @ expected.T + _RIDGE * np.eye(len(trust))
        step = np.zeros(len(trust))
        for cue in list(range(len(trust))) * _SWEEPS:
            step[cue] = max(step[cue] - (gradient[cue] + hessian[cue] @ step) / hessian[cue, cue], -trust[cue])
        trust = trust + _DAMPING * step
    if trust.max() <= 1e-3:  # nothing tells the strokes apart, yet each pixel should get the likeliest class
        trust[0] = 1
    return np.where(trust > 1e-3, trust, 0)
