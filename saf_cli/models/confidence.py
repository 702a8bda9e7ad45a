"""How sure a pixel's label is, from 0 to 1: high where its class leads clearly all around it."""

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.flow.planar.averaging import blur
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture

_WINDOW = (1, 2)  # dilations
_NARROW_LEAD = 2.0  # nats
_CLEAR_LEAD = 3.0  # nats, at which a lead counts about two thirds


def lead_by_evidence(logits: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """From −1 to 1 for each row: how far its label, which counts from 1, is ahead of the best other.

    `classes` has the label that each column counts for. Merged labels are no rivals.
    """
    own, other = _own_and_best_other(logits, labels, classes)
    return -np.sign(own - other) * np.expm1(-np.abs(own - other) / _CLEAR_LEAD)


def narrow_wins(logits: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> float:
    """The share of the rows whose label is hardly ahead of the best other, or behind it."""
    own, other = _own_and_best_other(logits, labels, classes)
    return float((1 - (own - other) / _NARROW_LEAD).clip(0, 1).sum() / max(len(labels), 1))


def lead_by_distance(features: np.ndarray, centres: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The same from the squared distances to the labels' centres, as in the silhouette (Rousseeuw 1987)."""

    def lead(rows: slice) -> np.ndarray:
        own, other = _own_and_best_other(-squared_distances(features[rows], centres), labels[rows], classes)
        return (other - own) / (other + own - 1e-30)

    return np.concatenate(parallel_map(lead, row_blocks(len(labels)))) if classes.max() > 1 else np.ones(len(labels))


def _own_and_best_other(scores: np.ndarray, labels: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own, other = np.full((2, len(scores)), -np.inf, scores.dtype)
    for column, label in zip(scores.T, classes, strict=True):  # NumPy is slow to reduce short rows
        np.maximum(own, np.where(labels == label, column, -np.inf), out=own)
        np.maximum(other, np.where(labels == label, -np.inf, column), out=other)
    return own, other


def confidence_map(picture: Picture, labels: np.ndarray, leads: np.ndarray | None) -> np.ndarray:
    """A float32 map, from the label and the lead of each valid pixel. Without leads, only boundaries lower it."""
    lattice = Lattice([picture], CALIBRATION_NEIGH, max(_WINDOW))
    columns = np.column_stack([np.ones(len(labels)) if leads is None else leads, labels]).astype(np.float32)
    x = lattice.planes(columns, np.zeros(2, np.float32))
    others = (np.roll(x[2], step) for step in lattice.stencil()[0])
    x[2] = x[0] * ~np.logical_or.reduce([(other != x[2]) & (other > 0) for other in others])
    lead, inside = map(lattice.gather, blur(lattice, x, _WINDOW)[1:])
    sure = ((columns[:, 0] + lead) / 2).clip(0, 1) * (1 + inside) / 2
    return picture.scatter(sure.clip(0, 1))
