"""The strokes' classes, learned from a sample of all cues: first from the strokes, then by self-assignment."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.features.sampling import spread_indices
from saf_cli.scribbles.mixture import Mixture, find_components

MARKED_PER_CLASS = 800  # stroke pixels in the sample
UNMARKED = 5000  # other pixels in it
# Strokes avoid boundaries, where the wider cues go wrong. So these must earn their trust; the others need not.
_WIDE_COST = 0.01
_MOST_NEARNESS, _FULL_DOUBT = 4.5, 0.2
_ROUNDS = 3
_UNMARKED_WEIGHT = 0.1  # of all unmarked pixels of a class, against its strokes
_SURENESS = 4  # a pixel counts by this power of its assignment
_SHARE_WEIGHT = 0.5  # evidence that was fitted to strokes is too timid at boundaries to bear the full prior
_LEAST_SHARE = 0.01
_RIDGE, _PRIOR_WEIGHT = 0.004, 0.5
_OUTLIERS = 0.05  # the share of stroke pixels that no cue can be expected to get right
_NEWTON_STEPS, _SWEEPS, _DAMPING = 12, 15, 0.7


@dataclass(frozen=True)
class Sample:
    """Each cue at some stroke pixels and at an even spread of all pixels, with a row for a pixel.

    The former have `classes` and `folds`. The latter may have evidence from `nearness`, with a row for a class.
    `wide` says of each cue whether it averages over an area.
    """

    marked: Sequence[np.ndarray]
    classes: np.ndarray
    folds: np.ndarray
    unmarked: Sequence[np.ndarray]
    nearness: np.ndarray | None
    wide: Sequence[bool]


@dataclass(frozen=True)
class Stacking:
    """logits = Σ trust · evidence + prior. `trust` has an entry for each cue, and a last one for nearness."""

    trust: np.ndarray
    prior: np.ndarray

    def logits(self, evidence: Sequence[np.ndarray]) -> np.ndarray:
        return np.tensordot(self.trust[: len(evidence)], np.array(evidence), 1) + self.prior[:, None]

    def with_shares(self, evidence: Sequence[np.ndarray]) -> "Stacking":
        shares = softmax(self.logits(evidence)).mean(axis=1)
        return replace(self, prior=_SHARE_WEIGHT * np.log(shares + _LEAST_SHARE))


def fit_classes(sample: Sample) -> tuple[list[Mixture], Stacking, Stacking]:
    """Each cue's mixture; their stacking for any image; and for the image whose nearness the sample has."""
    classes, c = sample.classes, int(sample.classes.max()) + 1
    weights = _balanced(classes, c)  # strokes say nothing about the classes' shares
    cues = [_Cue(*pair, classes, weights) for pair in zip(sample.marked, sample.unmarked, strict=True)]
    held_out = [cue.held_out(sample.folds, c) for cue in cues]
    trust = fit_trust(np.array(held_out), classes, weights, _WIDE_COST * np.array(sample.wide))
    trust[0] += not trust.any()  # nothing tells the strokes apart, yet each pixel should get the likeliest class
    plain = near = Stacking(np.append(trust, 0), np.zeros(c))
    nearness = [] if sample.nearness is None else [sample.nearness]
    if nearness:
        doubt = 1 - weights @ softmax(plain.logits(held_out))[classes, np.arange(len(classes))]
        seen = plain.logits([cue.mixture.evidence(cue.unmarked.T, c) for cue in cues]).argmax(axis=0)
        near = Stacking(np.append(trust, _trust_in_nearness(nearness[0], seen, doubt)), np.zeros(c))
    for _ in range(_ROUNDS):
        evidence = [cue.mixture.evidence(cue.unmarked.T, c) for cue in cues]
        posterior = softmax(near.logits(evidence + nearness))
        plain, near = plain.with_shares(evidence), near.with_shares(evidence + nearness)
        labels, sureness = posterior.argmax(axis=0), posterior.max(axis=0) ** _SURENESS
        sureness *= _UNMARKED_WEIGHT / (c * np.bincount(labels, sureness)[labels] + 1e-30)
        for cue in itertools.compress(cues, trust):
            cue.refit(labels, sureness)
    return [cue.mixture for cue in cues], plain, near


def held_out_error(points: np.ndarray, classes: np.ndarray, folds: np.ndarray) -> float:
    """The mean share of a class's stroke pixels that the other folds take for another class."""
    c = int(classes.max()) + 1
    members = (np.flatnonzero(classes == label) for label in range(c))
    kept = np.concatenate([rows[spread_indices(len(rows), MARKED_PER_CLASS)] for rows in members])
    points, classes, weights = points[kept], classes[kept], _balanced(classes[kept], c)
    return float(weights @ (_Cue(points, points, classes, weights).held_out(folds[kept], c).argmax(axis=0) != classes))


def _balanced(labels: np.ndarray, c: int) -> np.ndarray:
    """Weights under which each of c classes counts 1 / c."""
    return 1 / (c * np.bincount(labels)[labels])


def _trust_in_nearness(nearness: np.ndarray, seen: np.ndarray, doubt: float) -> float:
    """Nearness counts where the classes lie around their strokes, and the cues are in `doubt` about held-out strokes.

    The first is judged by the labels that the cues have `seen` all over the image. Held-out strokes would mislead:
    people draw the strokes of a class close together, or draw only one.
    """
    c = len(nearness)
    agreement = _balanced(seen, c) @ (nearness.argmax(axis=0) == seen)
    return _MOST_NEARNESS * float(np.clip((c * agreement - 1) / (c - 1), 0, 1) * np.clip(doubt / _FULL_DOUBT, 0, 1))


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
    return np.where(trust > 1e-3, trust, 0)
