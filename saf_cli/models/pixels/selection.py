"""The preset auto's choice of how to compare values and how much to smooth.

Each candidate runs the flow on the same crops and gets a score from criterion.py. The features are chosen first, at
the light smoothing; then the classes' spread; then the smoothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

import numpy as np

from saf_cli.compiled.tables import label_means
from saf_cli.compiled.threads import parallel_stream
from saf_cli.features.illumination import Flattening, log_gain
from saf_cli.features.sampling import sample_rows, spread_indices
from saf_cli.features.spaces import Logarithms, fit_projection, lopsidedness
from saf_cli.features.transform import FeatureTransform
from saf_cli.flow.planar.classes import Covariance
from saf_cli.flow.planar.trajectory import Schedule, fit_trajectory
from saf_cli.models.pixels.blank import is_blank
from saf_cli.models.pixels.criterion import RULE, Judge, Rule, Terms
from saf_cli.models.pixels.modes import Grouping, Modes
from saf_cli.models.pixels.outliers import Outliers, cut_between
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import CHOICES, MOST_CLASSES, Options
from saf_cli.picture import Picture, gather_all

# For each level of smoothing: the dilations of the averaging steps, the updates, and the stiffness.
SMOOTHING = {
    "none": ((), 8, 0.45),
    "clear": ((1, 1, 2), 8, 1.8),
    "light": ((1, 1, 2), 12, 0.45),
    "medium": ((1, 1, 2, 4), 8, 1.3),
    "strong": ((1, *(1, 2, 4, 8) * 3), 8, 2.0),
    "palette": ((1, 1, 2), 20, 2.0),
}
MOST_DIRECTIONS = 12
_LOPSIDED = 0.2  # standard deviations
_FAINTEST = 0.04  # of the noise's variance
_TWO_LEVELS = 0.9  # of the variance beyond that; the halves of an even ramp hold 0.75
_UNEVEN = 0.15  # nats
_MOST_RESPONSE = 30.0
_RAGGED = 0.25  # of the boundaries' logarithmic length; if smoothing takes away less, its level hardly matters
_NO_LOSS = 0.01  # nats of information
_CROPS = {2: 16, 3: 4}
_SAMPLE_PIXELS = 2**18  # fewer above MOST_DIRECTIONS channels
_TRIAL_UPDATES = 4  # later updates move few boundaries, and so hardly change a score
_TRIALS_AT_ONCE = 2  # more would need a place in the memory budget


@dataclass(frozen=True)
class Choice:
    """`whitened` says that the metric is fitted to the noise. `smoothing` is a key of SMOOTHING.

    If the image is `flattened`, its contrasts change `light` times as much as its ground.
    `clear` classes keep their levels.
    """

    space: str = "raw"
    whitened: bool = False
    flattened: bool = False
    smoothing: str = "medium"
    covariance: Covariance = "shared"
    light: float = 1.0
    clear: bool = False

    def __post_init__(self) -> None:
        """It may come from a file."""
        known = self.space in CHOICES["space"] and self.smoothing in SMOOTHING and abs(self.light) <= _MOST_RESPONSE
        switches = {self.whitened, self.flattened, self.clear}
        if not (known and self.covariance in get_args(Covariance) and switches <= {True, False}):
            raise ValueError("its choice is unknown")

    @property
    def features(self) -> "Choice":
        """Only what decides the features."""
        return Choice(self.space, self.whitened, self.flattened, light=self.light, clear=self.clear and self.whitened)

    @property
    def schedule(self) -> Schedule:
        held, keeps_lone = self.smoothing in ("none", "clear"), self.smoothing == "none"
        return Schedule(*SMOOTHING[self.smoothing], self.covariance, held=held, keeps_lone=keeps_lone)


def given_choice(options: Options, channels: int) -> Choice:
    """What the options say, where nothing is chosen. Grey and colour keep the distances that people see."""
    choice = Choice("raw" if options.space == "auto" else options.space, flattened=options.flatten == "on")
    if not options.by_value:
        choice = replace(choice, smoothing="light" if options.features == "lines" else "strong")
    elif options.c > MOST_CLASSES:
        choice = replace(choice, smoothing="palette", covariance="round")
    return replace(choice, whitened=options.preset == "auto" and channels not in (1, 3))


def is_grey(base: FeatureTransform, crops: Sequence[Picture]) -> bool:
    """Whether there is one channel, or only copies of one."""
    picked = (crop.gather(crop.pick(base.channels).values) for crop in crops)
    return all(np.array_equal(rows[:, 0], column) for rows in picked for column in rows.T[1:])


def fit_transform(
    base: FeatureTransform, crops: Sequence[Picture], choice: Choice, c: int, *, ratios: bool = False
) -> tuple[FeatureTransform, list[Picture]]:
    """`base`, completed as chosen, and the crops' features. Logarithms keep `ratios` only on request."""
    if choice.flattened and not base.flattening:
        base = replace(base, flattening=Flattening(response=choice.light))
    described = [base.describe(crop) for crop in crops]
    if choice.space != "raw":
        if choice.space == "log" and not ratios:
            logarithms = Logarithms.from_ground(described)
        else:
            logarithms = Logarithms.fit(described, base.scaling, chroma=choice.space == "chroma")
        base = replace(base, logarithms=logarithms)
        described = [replace(one, values=logarithms(one.values)) for one in described]
    if described[0].channels > 1 and is_grey(base, crops):
        count = described[0].channels
        base = replace(base, mean=np.zeros(count, np.float32), matrix=np.full((count, 1), 1 / count, np.float32))
    elif choice.whitened or described[0].channels > 3:
        # A rare class may be clear and yet add little variance.
        directions = MOST_DIRECTIONS if choice.clear else min(max(c, 3), MOST_DIRECTIONS)
        mean, matrix = fit_projection(described, directions, whiten=choice.whitened)
        base = replace(base, mean=mean, matrix=matrix)
    return base, [base.project(one) for one in described]


class _Planes(NamedTuple):
    """The planes (1, f, |f|²) of the features less `origin`, and the step between two stored values in their units."""

    x: np.ndarray
    origin: np.ndarray
    quantum: float


class Trials:
    """Runs candidates on the crops, each at most once. Calling it gives a candidate's terms."""

    def __init__(self, base: FeatureTransform, crops: Sequence[Picture], c: int) -> None:
        self.base, self.crops, self._c = base, crops, c
        self.lattice = Lattice(crops, CALIBRATION_NEIGH, max(SMOOTHING["strong"][0]))
        self._planes = functools.lru_cache(2)(self._make_planes)
        self._judge = functools.lru_cache(2)(lambda features: Judge(self.lattice, self._planes(features).x[:-1]))
        self.labels = functools.lru_cache(2)(lambda choice: self._run(choice, c))
        self.modes = functools.lru_cache(2)(self._find_modes)
        self._terms: dict[Choice, Terms] = {}

    def __call__(self, choice: Choice, c: int | None = None) -> Terms:
        if c is not None:
            return self._judge(choice.features)(self._run(choice, c))
        if choice not in self._terms:
            self._terms[choice] = self._judge(choice.features)(self.labels(choice))
        return self._terms[choice]

    @property
    def simplest(self) -> Choice:
        """The values as they are, or of bands in units of their noise."""
        return Choice(whitened=len(self.base.channels or range(self.crops[0].channels)) not in (1, 3), clear=True)

    @functools.cached_property
    def is_blank(self) -> bool:
        """Whether there are only noise and shading. Two faint classes differ from that in having two levels."""
        lattice, x = self.lattice, self._planes(self.simplest.features).x
        planes = (lattice.views(np.where(lattice.valid, row, np.nan)) for row in x[1:-1])
        if not all(map(is_blank, planes)) or not self.modes(self.simplest).is_uniform:
            return False
        labels = lattice.gather(self._run(replace(self.simplest, smoothing="strong"), 2))
        rows = x[1:-1, lattice.valid].T.astype(np.float64)
        scatter = sum(np.nanmean(np.square(np.diff(np.where(lattice.valid, row, np.nan)))) for row in x[1:-1]) / 2
        beyond_noise = rows.var(axis=0).sum() - scatter
        between = label_means([rows], labels, 2)[labels].var(axis=0).sum()
        return bool(beyond_noise < _FAINTEST * scatter or between < _TWO_LEVELS * beyond_noise)

    def levels(self, choice: Choice, grouping: Grouping) -> np.ndarray:
        """Those of a grouping of these modes, as features."""
        return grouping.levels + self._planes(choice.features).origin

    def outliers(self, labels: np.ndarray, kept: Collection[int]) -> Outliers:
        """The rule for those other labels of a plane that lie far outside the `kept` ones."""
        rule, rows = Outliers(self.base.scaling.dtype, self.base.channels), self.lattice.gather(labels)
        if not 0 < len(kept) < len(present := np.flatnonzero(np.bincount(rows)).tolist()):
            return rule
        values, members = gather_all(self.crops), {label: np.flatnonzero(rows == label) for label in present}
        own = {label: rule.in_units(values[one[spread_indices(len(one), 3000)]]) for label, one in members.items()}
        cuts = (cut_between(own[label], [own[one] for one in kept]) for label in present if label not in kept)
        return replace(rule, cuts=tuple(filter(len, cuts)))

    def light_response(self) -> float:
        """How much the heights of the edges change with the light: 1 under shading, and 0 under haze."""
        modes, light = self.modes(self.simplest), np.zeros(self.lattice.size, np.float32)
        for crop, view in zip(self.crops, self.lattice.views(light), strict=True):
            view[...] = log_gain(crop.illumination, crop.shape) if crop.illumination else 0
        gains = np.expm1(light[modes.sides[0]])
        if len(gains) < 3 or not np.ptp(gains):
            return 1.0
        slope, height = np.polyfit(gains, modes.heights, 1, w=np.sqrt(modes.lengths))
        return round(float(np.clip(slope / height, -_MOST_RESPONSE, _MOST_RESPONSE)), 2) if height > 0 else 1.0

    def _run(self, choice: Choice, c: int) -> np.ndarray:
        x, brief = self._planes(choice.features).x, replace(choice.schedule, updates=_TRIAL_UPDATES)
        return fit_trajectory(self.lattice, x if choice.covariance == "unequal" else x[:-1], c, brief).labels

    def _find_modes(self, choice: Choice) -> Modes:
        planes = self._planes(choice.features)
        return Modes(self.lattice, planes.x[:-1], planes.quantum)

    def _make_planes(self, choice: Choice) -> _Planes:
        mapping, features = fit_transform(self.base, self.crops, choice, self._c)
        rows, whole = gather_all(features), self.crops[0].values.dtype.kind != "f"
        origin = rows[spread_indices(len(rows), 1000)].mean(axis=0)
        gain = 1.0 if mapping.matrix is None else np.linalg.norm(mapping.matrix[:, 0])
        quantum = float(gain / mapping.scaling.scale) if whole else 0.0
        return _Planes(self.lattice.planes(rows, origin, squares=True), origin, quantum)


def best_features(features: Sequence[Choice], trial: Callable[[Choice], Terms], rule: Rule = RULE) -> Choice:
    """A candidate must beat the best so far by a margin, so the simpler one wins a tie. The plain one counts most."""
    scores, best = [np.dot(trial(choice), rule.weights) for choice in features], 0
    for rival, score in enumerate(scores):
        best = rival if score > max(scores[0] + rule.margin, scores[best] + rule.margin / 3) else best
    return features[best]


def best_candidate(features: Sequence[Choice], trial: Callable[[Choice], Terms], rule: Rule = RULE) -> Choice:
    """The best of these features, with the classes' spread and the smoothing that suit them."""
    list(parallel_stream(trial, features, _TRIALS_AT_ONCE))
    light = best_features(features, trial, rule)
    unequal = replace(light, covariance="unequal")
    list(parallel_stream(trial, [unequal, replace(light, smoothing="strong")], _TRIALS_AT_ONCE))

    def gain(rival: Choice, holder: Choice) -> Terms:
        return Terms(*np.subtract(trial(rival), trial(holder)))

    def wins(rival: Choice, holder: Choice) -> bool:
        # Boundaries that follow the noise lie on edges too, and hide a large gain in information from the score.
        margin = rule.smoothing_margin if holder.smoothing == "light" else rule.margin
        gained = gain(rival, holder)
        return gained.information > rule.smoothing_margin or np.dot(gained, rule.weights) > margin

    best = unequal if wins(unequal, light) else light
    strong = replace(best, smoothing="strong")
    ragged = gain(strong, best).log_share < -_RAGGED
    if gain(strong, best).information > (-_NO_LOSS if ragged else _NO_LOSS / 2):
        return strong  # it took only ragged edges and specks
    if ragged and wins(medium := replace(best, smoothing="medium"), best):
        best = medium
    return strong if wins(strong, best) else best


def feature_candidates(trials: Trials, options: Options) -> list[Choice]:
    """The simplest first."""
    several = not is_grey(trials.base, trials.crops)
    metrics = [("raw", False), ("raw", True)] if several else [("raw", False)]
    grounded = abs(lopsidedness(sample_rows([crop.pick(trials.base.channels) for crop in trials.crops]))) > _LOPSIDED
    if several or grounded or options.space == "log":
        metrics.append(("log", several))
    if several or options.space == "chroma":
        metrics.append(("chroma", True))
    flattened = {"auto": (False, True)[: 1 + unevenly_lit(trials.crops)], "on": (True,), "off": (False,)}[
        options.flatten
    ]
    return [
        Choice(space, whitened, flat, "light")
        for flat, (space, whitened) in itertools.product(flattened, metrics)
        if options.space in ("auto", space) and not (flat and space == "chroma" and len(flattened) > 1)
    ]


def unevenly_lit(pictures: Sequence[Picture]) -> bool:
    """Whether taking the light out sharpens some image's histogram. Only then is it tried."""
    return any(picture.illumination and picture.illumination.sharpening > _UNEVEN for picture in pictures)


def sample_crops(pictures: Sequence[Picture]) -> list[Picture]:
    """The pictures if they are small. Else crops that are spread evenly, and those with the extreme values."""
    pixels = _SAMPLE_PIXELS * MOST_DIRECTIONS // max(pictures[0].channels, MOST_DIRECTIONS)
    if sum(picture.mask.size for picture in pictures) <= pixels:
        return [picture for picture in pictures if picture.mask.any()]
    crops = []
    for picture in pictures:
        side = (pixels / _CROPS[len(picture.shape)]) ** (1 / len(picture.shape))
        counts = [math.ceil(length / side) for length in picture.shape]
        for index in np.ndindex(*counts):
            spans = zip(index, picture.shape, counts, strict=True)
            crop = picture.crop(tuple(slice(k * size // n, (k + 1) * size // n) for k, size, n in spans))
            crops += [crop] * (crop.valid is None or bool(crop.valid.any()))
    values = (crop.values if crop.valid is None else crop.values[crop.valid] for crop in crops)
    lows, highs = np.array([(part.min(), part.max()) for part in values]).T
    count = max(pixels * len(crops) // sum(math.prod(crop.shape) for crop in crops), 1)
    return [crops[index] for index in np.union1d(spread_indices(len(crops), count), (lows.argmin(), highs.argmax()))]
