"""The faint start of a flow with s < 1, in which large classes absorb similar ones.

While W is faint a window holds all labels alike, so Ω W is just their shares, and the pixels of a class move together.
This part of the flow therefore needs one row for each class, and no pass over the image.
"""

from typing import NamedTuple

import numpy as np

from saf_cli.clustering.kmeans import nearest_centres
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import LEAST_SQUARE
from saf_cli.flow.objective import label_gains

_FAINTEST = 0.1  # of the features' total variance
_STEPS = 30
_SETTLED = 1e-3


class Absorbed(NamedTuple):
    """The first labels that are `kept`, and their centres. `error` is the pixels' mean squared distance to these, and
    `blur` the variance that the faint start adds."""

    kept: np.ndarray
    centres: np.ndarray
    error: float
    blur: float = 0.0


def absorb(x: np.ndarray, centres: np.ndarray, error: float, s: float, scale: float) -> Absorbed:
    """For the planes (1, f). The start is firm at s = 1. It grows fainter as s falls, and with the window's `scale`."""
    sizes = np.bincount(nearest_centres(x, centres)[0], x[0], len(centres)) + 1
    shares, centres = sizes / sizes.sum(), centres.astype(np.float64)
    total = error + shares @ np.square(centres - shares @ centres).sum(axis=1)
    blur = _FAINTEST * (1 - s) ** 2 * scale * float(total) + LEAST_SQUARE
    kept, owners = np.unique(_final_labels(centres, shares, s, blur), return_inverse=True)
    members = (owners == np.arange(len(kept))[:, None]) * shares
    merged = members @ centres / members.sum(axis=1, keepdims=True)
    return Absorbed(kept, merged, error + float(shares @ np.square(centres - merged[owners]).sum(axis=1)), blur)


def _final_labels(centres: np.ndarray, shares: np.ndarray, s: float, variance: float) -> np.ndarray:
    """The label that each class ends with, under W ← softmax(gains of E_s / variance + log shares).

    A label that leads in no class is dropped at once, since it would leave WᵀW singular.
    """
    logits, alive = -squared_distances(centres, centres) / (2 * variance) + np.log(shares), np.arange(len(centres))
    for _ in range(_STEPS):
        leading = np.unique(logits.argmax(axis=1))
        w, alive = softmax(logits[:, leading]), alive[leading]
        weighted = w * shares[:, None]
        a = label_gains(s, w.T @ weighted, centres.T @ weighted, np.eye(centres.shape[1]) / variance)
        logits = a[0] + centres @ a[1:] + np.log(weighted.sum(axis=0))
        if np.abs(softmax(logits) - w).max() < _SETTLED:
            break
    return alive[logits.argmax(axis=1)]


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp((logits - logits.max(axis=1, keepdims=True)).clip(min=-30))
    return odds / odds.sum(axis=1, keepdims=True)
