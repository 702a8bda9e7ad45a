"""How far to trust each cue: a logistic regression on what it said about strokes that it had not seen."""

import numpy as np

_RIDGE, _PRIOR_WEIGHT = 0.004, 0.5
_OUTLIERS = 0.05  # the share of stroke pixels that no cue can be expected to get right
_NEWTON_STEPS, _SWEEPS, _DAMPING = 12, 15, 0.7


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
