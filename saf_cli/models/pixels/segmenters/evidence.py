"""The log-likelihoods of the classes that the user has drawn: each cue's, weighed by how far it is trusted."""

import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from saf_cli.compiled.threads import BLOCK_ROWS, parallel_map, row_blocks
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress
from saf_cli.models.pixels.contracts import Described, Features
from saf_cli.models.pixels.extractors.cues import kept
from saf_cli.models.pixels.stored import Stored
from saf_cli.picture import Picture, Strokes
from saf_cli.scribbles.classes import FOLDS
from saf_cli.scribbles.classifier import MARKED_PER_CLASS, UNMARKED, Sample, Stacking, fit_classes
from saf_cli.scribbles.mixture import Mixture
from saf_cli.scribbles.nearness import near_evidence

if TYPE_CHECKING:
    from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence

_HELD = 1e13  # the evidence of a stroke for its class, which no coupling outweighs
_SHARP = ("value", "lines")  # the cues that keep a line as thin as it is

Cued = Iterable[tuple[Described, Iterable[FeatureMap]]]
"""Pictures, each with the maps of its cues."""


@dataclass(frozen=True)
class Evidence:
    """A mixture for each cue. They are combined by `near` for a picture that brings its nearness, else by `plain`.

    The evidence of a `network` is added to theirs.
    """

    mixtures: Mapping[str, Mixture]
    plain: Stacking
    near: Stacking
    network: "NetworkEvidence | None" = None

    @classmethod
    def fit(cls, features: Features, progress: Progress | None) -> tuple[Self, np.ndarray]:
        """The evidence, and what `weigh` gives for these features."""
        cued = _cued(features)
        if alone := len(features.pictures) == 1:  # its cues are not computed twice
            settings = [value for cue in features.cues if not cue.embedding for value in cue.to_arrays().values()]
            cued = [
                (one, kept("maps", one, [one.source.channels, *settings], partial(list, maps))) for one, maps in cued
            ]
        names, sample = _sample(features, cued)
        mixtures, plain, near = fit_classes(sample)
        fitted = cls(dict(zip(names, mixtures, strict=True)), plain, near)
        if progress:
            progress(0.5)
        parts = [fitted._logits(*one) for one in (cued if alone else _cued(features))]
        if features.embedding:
            from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence  # it loads SciPy

            del cued
            drawn = [pair for pair in zip(_filled(features), parts, strict=True) if pair[0].is_drawn_on]
            fitted = replace(fitted, network=NetworkEvidence.fit(features.embedding, *zip(*drawn, strict=True)))
        return fitted, fitted._joined(features, parts)

    def weigh(self, features: Features) -> np.ndarray:
        """The logits of the classes, with a row for each valid pixel."""
        trusted = set(itertools.compress(self.mixtures, self.plain.trust + self.near.trust))
        return self._joined(features, [self._logits(*one) for one in _cued(features, trusted)])

    def _joined(self, features: Features, parts: Sequence[np.ndarray]) -> np.ndarray:
        """From the cues' logits for each picture."""
        if self.network and self.network.trust and features.embedding:
            pairs = zip(_filled(features), parts, strict=True)
            parts = [part + self.network.weigh(features.embedding, picture) for picture, part in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _logits(self, picture: Picture, maps: Iterable[FeatureMap]) -> np.ndarray:
        """Those of fitting are kept for the confidence."""
        if not ((strokes := picture.strokes) and strokes.nearness):
            return self._stacked(picture, maps)
        arrays = replace(self, network=None).to_arrays()
        settings = [strokes.places, strokes.classes, *map(np.asarray, arrays.values())]
        return kept("logits", picture, settings, partial(self._stacked, picture, maps))

    def _stacked(self, picture: Picture, maps: Iterable[FeatureMap]) -> np.ndarray:
        nearness = picture.strokes and picture.strokes.nearness
        stacking = self.near if nearness else self.plain
        c, trusts = len(stacking.prior), dict(zip(self.mixtures, stacking.trust.tolist(), strict=False))
        logits = np.zeros((c, *picture.shape), np.float32)
        for cue in maps:
            if trust := trusts[cue.name]:
                logits += np.moveaxis(
                    _evidence_map(cue, self.mixtures[cue.name], trust, c).at_pixels(picture.shape), -1, 0
                )
            del cue
        rows = np.stack([picture.gather(plane) for plane in logits], axis=1) + stacking.prior.astype(np.float32)
        if nearness and stacking.trust[-1]:
            rows += float(stacking.trust[-1]) * near_evidence(nearness, picture)
        if strokes := picture.strokes:
            rows[picture.scatter(np.arange(len(rows), dtype=np.int32))[*strokes.places.T], strokes.classes] = _HELD
        return rows

    @property
    def trust(self) -> dict[str, float]:
        trust = dict(zip((*self.mixtures, "nearness"), self.near.trust.astype(float).round(2).tolist(), strict=True))
        return trust | ({"pretrained": round(self.network.trust, 2)} if self.network else {})

    @property
    def wide_trust(self) -> float:
        """The trust in the cues that average over an area."""
        return float(self.plain.trust[:-1] @ [name not in _SHARP for name in self.mixtures])

    def to_arrays(self) -> dict[str, object]:
        arrays = {f"{name}_{part}": array for name, one in self.mixtures.items() for part, array in vars(one).items()}
        arrays |= self.network.to_arrays() if self.network else {}
        return arrays | {"trust": [self.plain.trust, self.near.trust], "priors": [self.plain.prior, self.near.prior]}

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        mixtures = {
            name: Mixture(
                stored.single(f"{name}_means", f"{name} components", width),
                stored.integer(f"{name}_owners", 0, stored.sizes["prototypes"] - 1, f"{name} components"),
                stored.single(f"{name}_shares", f"{name} components").clip(1e-6, 1),
                stored.single(f"{name}_metric", width, width),
            )
            for name, width in cues.items()
        }
        stored.real("ids", "prototypes")  # each label is a class of the strokes
        trust, priors = stored.single("trust", 2, len(cues) + 1), stored.single("priors", 2, "prototypes")
        plain, near = map(Stacking, trust, priors)
        if not stored.options.network:
            return cls(mixtures, plain, near)
        from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence

        return cls(mixtures, plain, near, NetworkEvidence.from_arrays(stored))


def _filled(features: Features) -> list[Picture]:
    return [picture for picture in features.pictures if picture.mask.any()]


def _cued(features: Features, wanted: Container[str] | None = None) -> Cued:
    """One picture at a time, since the cues of all would take much memory."""
    return ((picture, features.cue_maps(picture, wanted)) for picture in features.described() if picture.mask.any())


def _evidence_map(cue: FeatureMap, mixture: Mixture, trust: float, c: int) -> FeatureMap:
    """On the cue's own grid, so that a coarse cue's few logits are enlarged, and not its many features."""
    shape = cue.values[0].shape
    evidence = np.empty((c, *shape), np.float32)

    def fill(lines: slice) -> None:
        block = np.stack([plane[lines] for plane in cue.values])
        evidence[:, lines] = trust * mixture.evidence(block.reshape(len(block), -1), c).reshape(c, *block.shape[1:])

    parallel_map(fill, row_blocks(shape[0], BLOCK_ROWS // math.prod(shape[1:]) + 1))
    return replace(cue, values=evidence)


def _sample(features: Features, cued: Cued) -> tuple[list[str], Sample]:
    """The cues' names, and their values at some stroke pixels and at an even spread of all pixels."""
    drawn = np.concatenate([one.strokes.classes for one in features.pictures if one.strokes])
    marked, unmarked, thinned, nearness = [], [], list[Strokes](), []
    for picture, maps in cued:
        valid = np.flatnonzero(picture.mask)
        spread = spread_indices(len(valid), UNMARKED * len(valid) // len(features.rows) + 1)
        places = np.column_stack(np.unravel_index(valid[spread], picture.shape))
        if picture.strokes:
            thinned.append(_thinned(picture.strokes, MARKED_PER_CLASS / np.bincount(drawn)))
            places = np.vstack([places, thinned[-1].places])
            if picture.strokes.nearness:
                nearness.append(near_evidence(picture.strokes.nearness, picture)[spread])
        rows = {cue.name: cue.at(places) for cue in maps}
        unmarked.append([cue[: len(spread)] for cue in rows.values()])
        marked.append([cue[len(spread) :] for cue in rows.values()])
    return list(rows), Sample(
        [np.vstack(parts) for parts in zip(*marked, strict=True)],
        np.concatenate([strokes.classes for strokes in thinned]),
        np.concatenate([strokes.folds for strokes in thinned]),
        [np.vstack(parts) for parts in zip(*unmarked, strict=True)],
        np.vstack(nearness).T if nearness else None,
        [name not in _SHARP for name in rows],
    )


def _thinned(strokes: Strokes, shares: np.ndarray) -> Strokes:
    """This share of each class's pixels, and at least one of each of its folds."""
    groups = strokes.classes.astype(int) * FOLDS + strokes.folds
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    taken = [rows[spread_indices(len(rows), int(len(rows) * shares[strokes.classes[rows[0]]]) + 1)] for rows in members]
    return strokes.take(np.concatenate([np.empty(0, int), *taken]))
