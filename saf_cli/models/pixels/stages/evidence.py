"""The log-likelihoods of classes that the user has drawn."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.compiled.layout import zeros
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.planar.averaging import Averaging, average
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture, Strokes, scatter_all
from saf_cli.scribbles import cues
from saf_cli.scribbles.classifier import MARKED_PER_CLASS, Sample, Stacking, fit_classes
from saf_cli.scribbles.folds import FOLDS
from saf_cli.scribbles.mixture import Mixture
from saf_cli.scribbles.nearness import near_evidence

_UNMARKED = 5000  # pixels in the sample
_HELD = 1e13  # the evidence of a stroke for its class, which no coupling outweighs
_VALUE_BANDWIDTH = 0.5  # of the usual one, which would blur classes that are a pixel or two wide

Described = tuple[Picture, Lattice, Iterable[list[np.ndarray]]]
"""A picture, and the planes of each of its cues."""


@dataclass(frozen=True)
class Evidence(Stage):
    """The cues are those of the features less `origin`. `near` serves the picture that brings its nearness."""

    origin: np.ndarray
    cues: cues.Cues
    mixtures: Sequence[Mixture]
    plain: Stacking
    near: Stacking

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        rows = state.features[spread_indices(len(state.features), _UNMARKED)]
        origin = rows.mean(axis=0)
        # Beyond three channels the features are principal components, and the first is the most telling.
        grey = np.ones(len(origin)) if state.pictures[0].channels <= 3 else np.eye(len(origin))[0]
        grey = np.append(0, grey / max(float((rows @ grey).std()), 1e-6)).astype(np.float32)
        steps = [
            average(lattice, x, cues.SCALES[len(picture.shape)].region)[1]
            for picture, lattice, x in _planes(state, origin, at_most=16)
        ]
        bandwidths = np.median([[step.bandwidth for step in taken] for taken in steps], axis=0).tolist()
        bandwidths[0] *= _VALUE_BANDWIDTH
        describe = cues.Cues(grey, list(map(Averaging, (step.dilation for step in steps[0]), bandwidths)))
        described: Iterable[Described] = _described(state, origin, describe)
        if alone := len(state.pictures) == 1:  # its cues are kept, and not computed twice
            described = [(picture, lattice, list(planes)) for picture, lattice, planes in described]
        stage = cls(origin, describe, *fit_classes(_sample(state, described)))
        state.wide_trust = float(stage.plain.trust[1:].sum())
        if state.progress:
            state.progress(0.5)
        stage._weigh(state, described if alone else _described(state, origin, describe))
        return stage

    def apply(self, state: WorkingState) -> None:
        self._weigh(state, _described(state, self.origin, self.cues))

    def _weigh(self, state: WorkingState, described: Iterable[Described]) -> None:
        parts = [self._logits(*one) for one in described]
        state.logits = parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _logits(self, picture: Picture, lattice: Lattice, described: Iterable[list[np.ndarray]]) -> np.ndarray:
        nearness = picture.strokes and picture.strokes.nearness
        stacking = self.near if nearness else self.plain
        logits, trusted = zeros(len(stacking.prior), lattice.size), np.trim_zeros(stacking.trust[:-1], "b")
        for trust, mixture, planes in zip(trusted, self.mixtures, described, strict=False):
            if trust:
                _add_evidence(logits, float(trust), mixture, planes)
            del planes
        rows = np.stack([lattice.gather(plane) for plane in logits], axis=1) + stacking.prior.astype(np.float32)
        if nearness and stacking.trust[-1]:
            rows += float(stacking.trust[-1]) * near_evidence(nearness, picture)
        if strokes := picture.strokes:
            rows[picture.scatter(np.arange(len(rows), dtype=np.int32))[*strokes.places.T], strokes.classes] = _HELD
        return rows

    def halo(self, radii: Sequence[int]) -> list[int]:
        return cues.reach(radii)

    @property
    def trust(self) -> dict[str, float]:
        return dict(zip((*cues.NAMES, "nearness"), self.near.trust.round(2).tolist(), strict=True))

    def to_arrays(self) -> dict[str, object]:
        arrays: dict[str, object] = {
            "cue_origin": self.origin,
            "cue_grey": self.cues.grey,
            "cue_bandwidths": [step.bandwidth for step in self.cues.averagings],
            "trust": [self.plain.trust, self.near.trust],
            "priors": [self.plain.prior, self.near.prior],
        }
        for name, mixture in zip(cues.NAMES, self.mixtures, strict=True):
            arrays |= {f"{name}_{part}": array for part, array in vars(mixture).items()}
        return arrays

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        def real(name: str, *shape: int | str) -> np.ndarray:
            if np.abs(array := stored.real(name, *shape)).max() > 1e8:
                raise ValueError(f"'{name}' is out of range")
            return array.astype(np.float32)

        origin, ndim = real("cue_origin", "features"), stored.sizes["ndim"]
        dilations, c = cues.SCALES[ndim].region, stored.sizes["prototypes"]
        if (bandwidths := stored.real("cue_bandwidths", len(dilations))).min() <= 0:
            raise ValueError("'cue_bandwidths' is out of range")
        describe = cues.Cues(real("cue_grey", 1 + len(origin)), list(map(Averaging, dilations, bandwidths.tolist())))
        mixtures = [
            Mixture(
                real(f"{name}_means", name, width),
                stored.integer(f"{name}_owners", 0, c - 1, name),
                real(f"{name}_shares", name).clip(1e-6, 1),
                real(f"{name}_metric", width, width),
            )
            for name, width in zip(cues.NAMES, cues.widths(len(origin), ndim), strict=True)
        ]
        stored.sizes["survivors"] = c
        return cls(
            origin, describe, mixtures, *map(Stacking, real("trust", 2, len(mixtures) + 1), real("priors", 2, c))
        )


def _planes(
    state: WorkingState, origin: np.ndarray, at_most: int = 10**9
) -> Iterator[tuple[Picture, Lattice, np.ndarray]]:
    """The pictures one at a time, since the cues of all would take much memory."""
    pairs = zip(state.pictures, scatter_all(state.pictures, state.features), strict=True)
    filled = [pair for pair in pairs if pair[0].mask.any()]
    for index in spread_indices(len(filled), at_most):
        picture, features = filled[index]
        lattice = Lattice([picture], state.options.neigh, cues.WIDEST)
        yield picture, lattice, lattice.planes(picture.gather(features), origin)


def _described(state: WorkingState, origin: np.ndarray, describe: cues.Cues) -> Iterator[Described]:
    return ((picture, lattice, describe(lattice, x)) for picture, lattice, x in _planes(state, origin))


def _add_evidence(logits: np.ndarray, trust: float, mixture: Mixture, planes: Sequence[np.ndarray]) -> None:
    def add(block: slice) -> None:
        logits[:, block] += trust * mixture.evidence(np.vstack([part[:, block] for part in planes]), len(logits))

    parallel_map(add, row_blocks(logits.shape[1]))


def _sample(state: WorkingState, described: Iterable[Described]) -> Sample:
    shares = MARKED_PER_CLASS / np.bincount(
        np.concatenate([one.strokes.classes for one in state.pictures if one.strokes])
    )
    marked, unmarked, kept, nearness = [], [], list[Strokes](), []
    for picture, lattice, own in described:
        places = np.flatnonzero(lattice.valid)
        spread = spread_indices(len(places), _UNMARKED * len(places) // len(state.features) + 1)
        chosen = places[spread]
        if picture.strokes:
            kept.append(_thinned(picture.strokes, shares))
            chosen = np.append(chosen, picture.scatter(places)[*kept[-1].places.T])
            if picture.strokes.nearness:
                nearness.append(near_evidence(picture.strokes.nearness, picture)[spread])
        rows = [np.vstack([part[:, chosen] for part in planes]).T for planes in own]
        unmarked.append([cue[: len(spread)] for cue in rows])
        marked.append([cue[len(spread) :] for cue in rows])
    return Sample(
        [np.vstack(parts) for parts in zip(*marked, strict=True)],
        np.concatenate([strokes.classes for strokes in kept]),
        np.concatenate([strokes.folds for strokes in kept]),
        [np.vstack(parts) for parts in zip(*unmarked, strict=True)],
        np.vstack(nearness).T if nearness else None,
    )


def _thinned(strokes: Strokes, shares: np.ndarray) -> Strokes:
    """This share of each class's pixels, and at least one of each of its folds."""
    groups = strokes.classes.astype(int) * FOLDS + strokes.folds
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    kept = [rows[spread_indices(len(rows), int(len(rows) * shares[strokes.classes[rows[0]]]) + 1)] for rows in members]
    return strokes.take(np.concatenate([np.empty(0, int), *kept]))
