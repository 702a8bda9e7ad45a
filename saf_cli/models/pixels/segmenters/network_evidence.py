"""The strokes' evidence from a pretrained network, which says what a region is. The other cues say where it ends.

A regression on the strokes' cells first corrects the other cues. A second one then learns from all cells of the
pictures that were drawn on, with those labels, which carries over to other images far better.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.features.network import CellFeatures
from saf_cli.features.network.embedding import Affine, Embedding
from saf_cli.features.sampling import spread_indices, subsample
from saf_cli.models.pixels.contracts import Stored
from saf_cli.picture import Picture

_FIRST_TRUST, _MOST_TRUST = 4.0, 16.0
_FIRST_PENALTY, _PENALTY = 0.01, 0.003
_MOST_CELLS = 1500  # in a regression
_COVERED = 0.3  # of a cell, which must be labelled for it to count


@dataclass(frozen=True)
class NetworkEvidence:
    """`readout` gives a score for each class, which counts `trust` times."""

    readout: Affine
    trust: float

    @classmethod
    def fit(cls, embedding: Embedding, drawn: Sequence[Picture], logits: Sequence[np.ndarray]) -> Self:
        """From the pictures that were drawn on, and the other cues' logits, with a row for each valid pixel.

        The trust grows with how well held-out strokes are recognised, and falls where a cell holds several classes.
        """
        cells, c = [embedding.cells(picture) for picture in drawn], logits[0].shape[1]
        sample = _rows(cells, spread_indices(sum(one.valid.size for one in cells), _MOST_CELLS))
        standard = sample.mean(axis=0), sample.std(axis=0) + 1e-3
        first, skill = _from_strokes(cells, drawn, c, standard)
        counts = []
        for one, picture, own in zip(cells, drawn, logits, strict=True):
            labels = (own + _FIRST_TRUST * skill * _at_rows(one.mapped(first), embedding, picture)).argmax(axis=1)
            counts.append(_counts(one.index(np.argwhere(picture.mask)), labels, one.valid.size, c) / one.cell**2)
        readout, purity = _from_labels(cells, np.concatenate(counts), standard)
        return cls(readout, float(np.float32(_MOST_TRUST * skill * purity)))

    def weigh(self, embedding: Embedding, picture: Picture) -> np.ndarray:
        """With a row for each valid pixel."""
        return self.trust * _at_rows(embedding.cells(picture, self.readout), embedding, picture)

    def to_arrays(self) -> dict[str, object]:
        return {"network_readout": self.readout.matrix, "network_trust": self.trust}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        readout = Affine(stored.single("network_readout", "network", "prototypes"))
        return cls(readout, float(stored.single("network_trust")))


def _from_strokes(
    cells: Sequence[CellFeatures], drawn: Sequence[Picture], c: int, standard: tuple[np.ndarray, np.ndarray]
) -> tuple[Affine, float]:
    """The regression on the strokes' cells, and its skill on held-out strokes, from 0 for chance to 1."""
    strokes = [one.strokes for one in drawn if one.strokes]
    starts = np.cumsum([0, *(one.valid.size for one in cells)])
    index = np.concatenate([cells[at].index(own.places) + starts[at] for at, own in enumerate(strokes)])
    classes, folds = np.concatenate([one.classes for one in strokes]), np.concatenate([one.folds for one in strokes])
    each = [np.unique(index[classes == label]) for label in range(c)]
    marked = np.unique(np.concatenate([subsample(one, _MOST_CELLS // c) for one in each]))
    kept = np.isin(index, marked)
    index, classes, folds = np.searchsorted(marked, index[kept]), classes[kept], folds[kept]
    rows, sizes = _rows(cells, marked), np.bincount(classes, minlength=c).clip(min=1)
    ridge = Ridge(rows, *standard)

    def fit(pixels: np.ndarray | slice) -> Affine:
        counts = _counts(index[pixels], classes[pixels], len(marked), c) / sizes  # each class counts alike
        weights = counts.sum(axis=1)
        targets = counts / weights.clip(min=1e-30)[:, None]
        return Affine(np.vstack(ridge.fit(targets, weights, _FIRST_PENALTY)).astype(np.float32))

    right = np.zeros(len(index), bool)
    for held in (folds == fold for fold in np.unique(folds)):
        if not held.all():
            right[held] = fit(~held)(rows).argmax(axis=1)[index[held]] == classes[held]
    return fit(slice(None)), max((np.sum(right / sizes[classes]) - 1) / (c - 1), 0.0)


def _from_labels(
    cells: Sequence[CellFeatures], counts: np.ndarray, standard: tuple[np.ndarray, np.ndarray]
) -> tuple[Affine, float]:
    """From each class's share of each cell: the scores of the classes, and how pure their cells are, from 0 to 1.

    A class scores by how near the predicted shares are to those around its own pixels. For a thin class these differ
    little from its ground's, so the network then has little say.
    """
    c, covered = counts.shape[1], counts.sum(axis=1)
    kept = np.flatnonzero(covered >= min(_COVERED, covered.max()))
    # The cells of a rare class must not be lost in the sample.
    rare = [kept[np.argsort(-counts[kept, label], kind="stable")[: _MOST_CELLS // (8 * c)]] for label in range(c)]
    kept = np.unique(np.concatenate([subsample(kept, _MOST_CELLS), *rare]))
    counts, shares = counts[kept], counts[kept] / covered[kept, None]
    totals = counts.sum(axis=0) + 1
    typical = (counts / totals).T @ shares
    matrix, offset = Ridge(_rows(cells, kept), *standard).fit(shares, counts @ totals**-0.5, _PENALTY)
    scores = np.vstack([matrix @ typical.T, offset @ typical.T - np.square(typical).sum(axis=1) / 2])
    return Affine(scores.astype(np.float32)), max((typical.trace() - 1) / (c - 1), 0.0)


def _rows(cells: Sequence[CellFeatures], index: np.ndarray) -> np.ndarray:
    """The features at these increasing indices, which count through the cells of all pictures."""
    starts, rows = np.cumsum([0, *(one.valid.size for one in cells)]), []
    for one, start, own in zip(cells, starts, np.split(index, np.searchsorted(index, starts[1:-1])), strict=False):
        rows.append(one.values.reshape(one.valid.size, -1)[own - start])
    return np.concatenate(rows, dtype=np.float32)


def _counts(index: np.ndarray, labels: np.ndarray, cells: int, c: int) -> np.ndarray:
    return np.bincount(index * c + labels, minlength=cells * c).reshape(cells, c)


def _at_rows(cells: CellFeatures, embedding: Embedding, picture: Picture) -> np.ndarray:
    return picture.gather(np.moveaxis(cells.at_pixels(embedding.guide(picture)), 0, -1))


class Ridge:
    """Fits any targets to any weighting of these `rows`, through their kernel, which is computed once."""

    def __init__(self, rows: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
        self._mean, self._deviation = mean, deviation * np.sqrt(rows.shape[1], dtype=np.float32)
        self._rows = (rows - mean) / self._deviation
        self._kernel = self._rows @ self._rows.T

    def fit(self, targets: np.ndarray, weights: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that map features to targets. Rows of weight 0 are left out."""
        from scipy.linalg import cho_factor, cho_solve

        kept = np.flatnonzero(weights)
        shares, kernel, targets = weights[kept] / weights.sum(), self._kernel[np.ix_(kept, kept)], targets[kept]
        centre, roots = kernel @ shares, np.sqrt(shares)[:, None]
        system = (kernel - centre - centre[:, None] + shares @ centre) * roots * roots.T + penalty * np.eye(len(kept))
        duals = roots * cho_solve(cho_factor(system), roots * (targets - shares @ targets))
        matrix = self._rows[kept].T @ duals.astype(np.float32)  # the duals sum to 0, so the rows need no centring
        offset = shares @ targets - shares @ self._rows[kept] @ matrix
        matrix = matrix / self._deviation[:, None]
        return matrix, offset - self._mean @ matrix
