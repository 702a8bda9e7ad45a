"""Trial runs of the flow on a sample of the image, and the comparison of candidates by the score of criterion.py."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saf_cli.compiled.tables import label_means
from saf_cli.compiled.threads import parallel_stream
from saf_cli.features.illumination import all_with_illumination, log_gain
from saf_cli.features.sampling import (
    LEAST_SQUARE,
    SAMPLE_PIXELS,
    median_difference,
    sample_crops,
    sample_rows,
    spread_places,
    subsample,
    upright,
)
from saf_cli.features.transform import lopsidedness
from saf_cli.flow.planar.trajectory import fit_trajectory
from saf_cli.models.pixels.blank import is_blank
from saf_cli.models.pixels.contracts import MOST_RESPONSE, SMOOTHING, Choice
from saf_cli.models.pixels.criterion import RULE, Criterion, Rule, ScoreTerms
from saf_cli.models.pixels.description import Coder, Description, has_white_noise, is_skewed
from saf_cli.models.pixels.extractors.values import as_given, fit_mapping, is_grey, unevenly_lit
from saf_cli.models.pixels.modes import Grouping, Modes
from saf_cli.models.pixels.outliers import Outliers, cut_between
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import Options
from saf_cli.picture import Picture, count_valid, gather_all

_LOPSIDED = 0.2  # standard deviations
_FAINTEST = 0.04  # of the noise's variance
_TWO_LEVELS = 0.9  # of the variance beyond that; the halves of an even ramp hold 0.75
_RAGGED = 0.25  # of the boundaries' logarithmic length; if smoothing takes away less, its level hardly matters
_NO_LOSS = 0.01  # nats of information
_SLACK = 0.03  # of what the best labels save
_KEPT = 0.9  # of each class; smoothing that leaves less is in doubt
_THINNING, _COARSE = 3, 1.5  # pixels; and how much more than adjacent pixels those so far apart differ
_LEAST_THINNED = 10_000  # pixels
_TRIAL_UPDATES = 4  # later updates move few boundaries, and so hardly change a score
_TRIALS_AT_ONCE = 2  # more would need a place in the memory budget


class _Planes(NamedTuple):
    """The planes (1, f) of the features less `origin`, and the step between two stored values in their units."""

    x: np.ndarray
    origin: np.ndarray
    quantum: float


class Candidate(NamedTuple):
    """A way to label the pictures of these `trials`. The classes are held at the levels of a `grouping`, if any."""

    trials: "Trials"
    choice: Choice
    c: int
    labels: np.ndarray
    grouping: Grouping | None = None


class Trials:
    """Runs choices on crops of the pictures, each at most once. Calling it gives a choice's terms."""

    def __init__(self, pictures: Sequence[Picture], options: Options, pixels: int = SAMPLE_PIXELS) -> None:
        self.pictures, self.options, self._pixels = pictures, options, pixels
        self.base, self.crops = as_given(pictures, options)[0], sample_crops(pictures, pixels, rare=True)
        self.lattice = Lattice(self.crops, CALIBRATION_NEIGH, max(SMOOTHING["strong"][0]))
        self._planes = functools.lru_cache(2)(self._make_planes)
        self._criterion = functools.lru_cache(2)(lambda features: Criterion(self.lattice, self._planes(features).x))
        self.labels = functools.lru_cache(2)(lambda choice: self.run(choice, options.c))
        self.modes = functools.lru_cache(2)(self._find_modes)
        self._held = functools.lru_cache(2)(lambda choice, grouping: self.run(choice, grouping.levels))
        self._with_light = functools.cache(lambda: all_with_illumination(pictures, options))
        self._terms: dict[Choice, ScoreTerms] = {}

    @classmethod
    def on(cls, pictures: Sequence[Picture], options: Options, pixels: int = SAMPLE_PIXELS) -> "Trials":
        """Upright, so that a flipped image has the same luck with its samples; or with the light that was asked for."""
        pictures = all_with_illumination(pictures, options) if options.flatten == "on" else list(map(upright, pictures))
        return cls(pictures, options, pixels)

    def __call__(self, choice: Choice, c: int | None = None) -> ScoreTerms:
        if c is not None:
            return self._criterion(choice.features)(self.run(choice, c))
        if choice not in self._terms:
            self._terms[choice] = self._criterion(choice.features)(self.labels(choice))
        return self._terms[choice]

    @functools.cached_property
    def lit(self) -> "Trials":
        """Those on the pictures with their light, if that is uneven and may be taken out."""
        return self._in_light if self.options.flatten == "auto" and unevenly_lit(self._with_light()) else self

    @functools.cached_property
    def _in_light(self) -> "Trials":
        return Trials(self._with_light(), self.options, self._pixels)

    def evened(self, choice: Choice) -> tuple["Trials", Choice]:
        """The reading in which the light is taken out of the ground, and as far as the edges show out of contrasts."""
        return self._in_light, replace(choice, flattened=True, light=self._light_response())

    @functools.cached_property
    def wide(self) -> "Trials":
        """Those on the whole sample, if these are on less."""
        wide = Trials(self.pictures, self.options) if self._pixels < SAMPLE_PIXELS else self
        wide._with_light = self._with_light
        return wide

    def thinned(self) -> "Trials | None":
        """Those on every third pixel, if the noise is so coarse that it passes for structure, as in an enlargement."""
        described, pictures = list(map(self.base, self.crops)), list(map(_thinned, self.pictures))
        near, far = (median_difference(described, lag) for lag in (1, _THINNING))
        is_coarse = near <= LEAST_SQUARE or far > _COARSE * near
        return Trials(pictures, self.options) if is_coarse and count_valid(pictures) > _LEAST_THINNED else None

    def without(self, dust: Outliers) -> "Trials":
        return Trials(dust.clear_of(self.pictures), self.options) if dust else self

    @property
    def simplest(self) -> Choice:
        """The values as they are, or of bands in units of their noise."""
        return Choice(whitened=len(self.base.channels or range(self.crops[0].channels)) not in (1, 3), clear=True)

    def plain_choices(self) -> Iterator[tuple["Trials", Choice]]:
        """The values as they are, and then under even light. That is estimated only if it comes to it."""
        choice = replace(self.simplest, flattened=self.options.flatten == "on")
        if self.options.space not in ("auto", "raw"):
            choice = replace(choice, space=self.options.space, whitened=not is_grey(self.base, self.crops))
        yield self, choice
        if self.lit is not self:
            yield self.lit, replace(choice, flattened=True)
            yield self.evened(choice)

    def at_levels(self, choice: Choice, grouping: Grouping, *, always_both: bool = False) -> list[Candidate]:
        """With smoothing, and without if that changes much: it may have taken noise away, or fine structure."""
        smooth, sharp = (replace(choice, smoothing=level) for level in ("clear", "none"))
        count, valid = len(grouping.levels), self.lattice.valid
        found = [Candidate(self, one, count, self._held(one, grouping), grouping) for one in (smooth, sharp)]
        both = np.bincount((found[0].labels * count + found[1].labels)[valid], minlength=count**2).reshape(count, -1)
        return found if always_both or (both.diagonal() < _KEPT * both.sum(axis=0)).any() else found[:1]

    def plain_candidates(self, c: int, *, always_both: bool = False) -> Iterator[Candidate]:
        """The smoothest first, for images whose noise is white. Heavy noise hides the modes, but not from the flow."""
        for own, choice in self.plain_choices() if self.has_white_noise else ():
            strong = replace(choice, smoothing="strong", clear=False)
            yield Candidate(own, strong, c, own.labels(strong) if c == self.options.c else own.run(strong, c))
            if grouping := own.modes(choice).grouping(c):
                yield from own.at_levels(choice, grouping, always_both=always_both)

    def shortest(self, candidates: Sequence[Candidate]) -> tuple[Candidate, Description]:
        """The first that describes these pictures' own values about as briefly as any.

        Where edges are so soft that no labels save anything, none has shown that less smoothing is better.
        """
        described, unlabelled = [(one, self.coder(one.labels)) for one in candidates], self.coder.unlabelled.length
        if all(own.length > unlabelled for _, own in described):
            described = [pair for pair in described if pair[0].choice.smoothing == candidates[0].choice.smoothing]
        least = min(own.length for _, own in described)
        return next(pair for pair in described if pair[1].length <= least + _SLACK * abs(unlabelled - least))

    @functools.cached_property
    def briefest(self) -> tuple[Candidate, Description] | None:
        """The plain reading that describes the image most briefly, if it leaves only noise."""
        if not (candidates := list(self.plain_candidates(self.options.c))):
            return None
        best, description = self.shortest(candidates)
        return (best, description) if description.leave_noise else None

    @property
    def saves(self) -> Candidate | None:
        """That reading, if it is briefer than one without labels."""
        return self.briefest[0] if self.briefest and self.briefest[1].length < self.coder.unlabelled.length else None

    @functools.cached_property
    def has_white_noise(self) -> bool:
        planes = self._planes(self.simplest.features)
        return has_white_noise(self.lattice, planes.x, planes.quantum)

    @functools.cached_property
    def coder(self) -> Coder:
        planes = self._planes(self.simplest.features)
        return Coder(self.lattice, planes.x, planes.quantum)

    @functools.cached_property
    def is_blank(self) -> bool:
        """Whether there are only noise and shading. Two faint classes differ from that in having two levels."""
        x = self._planes(self.simplest.features).x
        is_grain = not (is_skewed(self.lattice, x) or self.modes(self.simplest).has_broad_edges)
        if not (is_grain or (self.has_white_noise and self.coder.unlabelled.leave_noise)):
            return False
        return self.wide._has_no_classes()  # a part of an image may be blank where the whole is not

    def _has_no_classes(self) -> bool:
        lattice, x = self.lattice, self._planes(self.simplest.features).x
        if not all(is_blank(lattice.views(np.where(lattice.valid, row, np.nan))) for row in x[1:]):
            return False
        labels = self.run(replace(self.simplest, smoothing="strong"), 2)
        grouping = self.modes(self.simplest).grouping(2)
        rivals = [labels, *(one.labels for one in (self.at_levels(self.simplest, grouping) if grouping else ()))]
        saves = min(self.coder(one).length for one in rivals) < self.coder.unlabelled.length
        return not (saves or self.is_flat(labels))

    def is_flat(self, labels: np.ndarray) -> bool:
        """Whether one level for each label of this plane is nearly all that there is, apart from the noise."""
        lattice, x = self.lattice, self._planes(self.simplest.features).x
        labels, rows = lattice.gather(labels), x[1:, lattice.valid].T.astype(np.float64)
        paired = lattice.valid[:-1] & lattice.valid[1:]
        scatter = np.square(np.diff(x[1:])[:, paired]).sum() / max(2 * np.count_nonzero(paired), 1)
        beyond_noise = rows.var(axis=0).sum() - scatter
        between = label_means([rows], labels, self.options.c)[labels].var(axis=0).sum()
        return bool(beyond_noise >= _FAINTEST * scatter and between >= _TWO_LEVELS * beyond_noise)

    def levels(self, choice: Choice, grouping: Grouping) -> np.ndarray:
        """Those of a grouping of these modes, as features."""
        return grouping.levels + self._planes(choice.features).origin

    def outliers(self, labels: np.ndarray, kept: Collection[int]) -> Outliers:
        """The rule for those other labels of a plane that lie far outside the `kept` ones."""
        rule, rows = Outliers(self.base.scaling.dtype, self.base.channels), self.lattice.gather(labels)
        if not 0 < len(kept) < len(present := np.flatnonzero(np.bincount(rows)).tolist()):
            return rule
        values = gather_all(self.crops)
        own = {label: rule.in_units(values[spread_places(rows == label, 3000)]) for label in present}
        cuts = (cut_between(own[label], [own[one] for one in kept]) for label in present if label not in kept)
        return replace(rule, cuts=tuple(filter(len, cuts)))

    def _light_response(self) -> float:
        """How much the heights of the edges change with the light: 1 under shading, and 0 under haze."""
        modes, light = self.modes(self.simplest), np.zeros(self.lattice.size, np.float32)
        for crop, view in zip(self._in_light.crops, self.lattice.views(light), strict=True):
            view[...] = log_gain(crop.illumination, crop.shape) if crop.illumination else 0
        gains = np.expm1(light[modes.sides[0]])
        if len(gains) < 3 or not np.ptp(gains):
            return 1.0
        slope, height = np.polyfit(gains, modes.heights, 1, w=np.sqrt(modes.lengths))
        return round(float(np.clip(slope / height, -MOST_RESPONSE, MOST_RESPONSE)), 2) if height > 0 else 1.0

    def run(self, choice: Choice, classes: int | np.ndarray) -> np.ndarray:
        x, brief = self._planes(choice.features).x, replace(choice.schedule, updates=_TRIAL_UPDATES)
        return fit_trajectory(self.lattice, x, classes, brief).labels

    def _find_modes(self, choice: Choice) -> Modes:
        planes = self._planes(choice.features)
        return Modes(self.lattice, planes.x, planes.quantum)

    def _make_planes(self, choice: Choice) -> _Planes:
        mapping, features = fit_mapping(self.base, self.crops, choice, self.options.c)
        rows, whole = gather_all(features), self.crops[0].values.dtype.kind != "f"
        origin = subsample(rows, 1000).mean(axis=0)
        gain = 1.0 if mapping.matrix is None else np.linalg.norm(mapping.matrix[:, 0])
        quantum = float(gain / mapping.scaling.scale) if whole else 0.0
        return _Planes(self.lattice.planes(rows, origin), origin, quantum)


def _thinned(picture: Picture) -> Picture:
    steps, light = (1, _THINNING, _THINNING)[-len(picture.shape) :], picture.illumination
    if light:
        shape, origin = (tuple(-(-np.array(one) // steps)) for one in (light.shape, light.origin))
        light = replace(light, shape=shape, origin=origin)
    return replace(picture.crop(tuple(slice(0, None, step) for step in steps)), illumination=light)


def best_features(features: Sequence[Choice], trial: Callable[[Choice], ScoreTerms], rule: Rule = RULE) -> Choice:
    """A candidate must beat the best so far by a margin, so the simpler one wins a tie. The plain one counts most."""
    scores, best = [np.dot(trial(choice), rule.weights) for choice in features], 0
    for rival, score in enumerate(scores):
        best = rival if score > max(scores[0] + rule.margin, scores[best] + rule.margin / 3) else best
    return features[best]


def best_candidate(features: Sequence[Choice], trial: Callable[[Choice], ScoreTerms], rule: Rule = RULE) -> Choice:
    """The best of these features, with the smoothing that suits them."""
    list(parallel_stream(trial, features, _TRIALS_AT_ONCE))
    best = best_features(features, trial, rule)

    def gain(rival: Choice, holder: Choice) -> ScoreTerms:
        return ScoreTerms(*np.subtract(trial(rival), trial(holder)))

    def wins(rival: Choice, holder: Choice) -> bool:
        # Boundaries that follow the noise lie on edges too, and hide a large gain in information from the score.
        margin = rule.smoothing_margin if holder.smoothing == "light" else rule.margin
        gained = gain(rival, holder)
        return gained.information > rule.smoothing_margin or np.dot(gained, rule.weights) > margin

    strong = replace(best, smoothing="strong")
    ragged = gain(strong, best).log_share < -_RAGGED
    if gain(strong, best).information > (-_NO_LOSS if ragged else _NO_LOSS / 2):
        return strong  # it took only ragged edges and specks
    if ragged and wins(medium := replace(best, smoothing="medium"), best):
        best = medium
    return strong if wins(strong, best) else best


def feature_candidates(trials: Trials) -> list[Choice]:
    """The simplest first."""
    options, several = trials.options, not is_grey(trials.base, trials.crops)
    grounded = abs(lopsidedness(sample_rows([crop.pick(trials.base.channels) for crop in trials.crops]))) > _LOPSIDED
    metrics = [Choice("raw")]
    if several:
        metrics = [Choice("raw"), *(Choice(space, whitened=True) for space in ("raw", "log"))]
        metrics += [Choice("log", whitened=True, far_end=True), Choice("chroma", whitened=True)]
    elif grounded or options.space != "auto":
        metrics += [Choice("log"), *([Choice("chroma", whitened=True)] if options.space == "chroma" else ())]
    lights = [options.flatten == "on"]
    if options.flatten == "auto" and unevenly_lit(trials.crops):
        lights.append(True)
    return [
        replace(metric, flattened=flat, smoothing="light")
        for flat, metric in itertools.product(lights, metrics)
        if options.space in ("auto", metric.space) and not (flat and metric.space == "chroma" and len(lights) > 1)
    ]
