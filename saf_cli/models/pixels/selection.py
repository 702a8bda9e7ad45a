"""The preset auto's choice of how to compare values and how much to smooth.

Each candidate runs the flow on the same crops and gets a score from criterion.py. The features are chosen first, at
the light smoothing; then the classes' spread; then the smoothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from saf_cli.compiled.threads import parallel_stream
from saf_cli.features.illumination import Flattening, light_response
from saf_cli.features.sampling import spread_indices
from saf_cli.features.spaces import Logarithms, fit_projection
from saf_cli.features.transform import FeatureTransform
from saf_cli.flow.planar.classes import Covariance
from saf_cli.flow.planar.trajectory import Schedule, fit_trajectory
from saf_cli.models.pixels.criterion import RULE, Judge, Rule, Terms
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import CHOICES, MOST_CLASSES, Options
from saf_cli.picture import Picture, gather_all

# For each level of smoothing: the dilations of the averaging steps, the updates, and the stiffness.
SMOOTHING = {
    "light": ((1, 1, 2), 12, 0.45),
    "medium": ((1, 1, 2, 4), 8, 1.3),
    "strong": ((1, *(1, 2, 4, 8) * 3), 8, 2.0),
    "palette": ((1, 1, 2), 20, 2.0),
}
MOST_DIRECTIONS = 12
_UNEVEN = 0.15  # nats
_RAGGED = 0.25  # of the boundaries' logarithmic length; if smoothing takes away less, its level hardly matters
_NO_LOSS = 0.01  # nats of information
_HALF_LIT = 0.75  # the classes' mean response to the light, below which only half of it is divided out
_CROPS = {2: 16, 3: 4}
_SAMPLE_PIXELS = 2**18  # fewer above MOST_DIRECTIONS channels
_TRIAL_UPDATES = 4  # later updates move few boundaries, and so hardly change a score
_TRIALS_AT_ONCE = 2  # more would need a place in the memory budget


@dataclass(frozen=True)
class Choice:
    """`whitened` says that the metric is fitted to the noise. `smoothing` is a key of SMOOTHING.

    `light` is the power of the light that is divided out if the image is `flattened`.
    """

    space: str = "raw"
    whitened: bool = False
    flattened: bool = False
    smoothing: str = "medium"
    covariance: Covariance = "shared"
    light: float = 1.0

    def __post_init__(self) -> None:
        """It may come from a file."""
        known = self.space in CHOICES["space"] and self.smoothing in SMOOTHING and 0 < self.light <= 1
        if not (known and self.covariance in get_args(Covariance) and {self.whitened, self.flattened} <= {True, False}):
            raise ValueError("its choice is unknown")

    @property
    def schedule(self) -> Schedule:
        return Schedule(*SMOOTHING[self.smoothing], self.covariance)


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
    base: FeatureTransform, crops: Sequence[Picture], choice: Choice, c: int
) -> tuple[FeatureTransform, list[Picture]]:
    """`base`, completed as chosen, and the crops' features."""
    if choice.flattened and not base.flattening:
        base = replace(base, flattening=Flattening(power=choice.light))
    described = [base.describe(crop) for crop in crops]
    if choice.space != "raw":
        logarithms = Logarithms.fit(described, base.scaling, chroma=choice.space == "chroma")
        base = replace(base, logarithms=logarithms)
        described = [replace(one, values=logarithms(one.values)) for one in described]
    if described[0].channels > 1 and is_grey(base, crops):
        count = described[0].channels
        base = replace(base, mean=np.zeros(count, np.float32), matrix=np.full((count, 1), 1 / count, np.float32))
    elif choice.whitened or described[0].channels > 3:
        mean, matrix = fit_projection(described, min(max(c, 3), MOST_DIRECTIONS), whiten=choice.whitened)
        base = replace(base, mean=mean, matrix=matrix)
    return base, [base.project(one) for one in described]


class Trials:
    """Runs candidates on the crops, each at most once. Calling it gives a candidate's terms."""

    def __init__(self, base: FeatureTransform, crops: Sequence[Picture], c: int) -> None:
        self._base, self._crops, self._c = base, crops, c
        self._lattice = Lattice(crops, CALIBRATION_NEIGH, max(SMOOTHING["strong"][0]))
        self._terms: dict[Choice, Terms] = {}
        self.labels: dict[Choice, np.ndarray] = {}  # a row for each pixel, for the candidates that are flattened
        self._planes = functools.lru_cache(1)(self._make_planes)

    def __call__(self, choice: Choice) -> Terms:
        if choice not in self._terms:
            self._terms[choice] = self.run(choice, self._c)
        return self._terms[choice]

    def run(self, choice: Choice, c: int) -> Terms:
        x, judge = self._planes(Choice(choice.space, choice.whitened, choice.flattened))
        planes, brief = (
            x if choice.covariance == "unequal" else x[:-1],
            replace(choice.schedule, updates=_TRIAL_UPDATES),
        )
        labels = fit_trajectory(self._lattice, planes, c, brief).labels
        if choice.flattened:
            self.labels[choice] = self._lattice.gather(labels).astype(np.uint8)
        return judge(labels)

    def _make_planes(self, choice: Choice) -> tuple[np.ndarray, Judge]:
        rows = gather_all(fit_transform(self._base, self._crops, choice, self._c)[1])
        x = self._lattice.planes(rows, rows[spread_indices(len(rows), 1000)].mean(axis=0), squares=True)
        return x, Judge(self._lattice, x[:-1])


def choose(base: FeatureTransform, crops: Sequence[Picture], options: Options) -> Choice:
    """The best candidate that the options allow."""
    trials = Trials(base, crops, options.c)
    best = best_candidate(feature_candidates(base, crops, options), trials)
    # Glare or a sheen brightens the ground, but not what lies on it. The boundary between them then moves half as far.
    if best.flattened and options.flatten == "auto":
        picked = [crop.pick(base.channels) for crop in crops]
        return replace(best, light=0.5) if light_response(picked, trials.labels[best]) < _HALF_LIT else best
    return best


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
    milder = [best, replace(best, smoothing="medium")][: 1 + ragged]
    # Light smoothing may lose as much to noise as strong smoothing does in detail, so the medium one counts too.
    if min(gain(strong, one).information for one in milder) > (-_NO_LOSS if ragged else _NO_LOSS / 2):
        return strong  # it took only ragged edges and specks
    # If even strong smoothing loses nothing against the light one, there is no fine structure to keep.
    if ragged and (gain(strong, best).information > 0 or wins(milder[1], best)):
        best = milder[1]
    return strong if wins(strong, best) else best


def feature_candidates(base: FeatureTransform, crops: Sequence[Picture], options: Options) -> list[Choice]:
    """The simplest first."""
    several = not is_grey(base, crops)
    metrics = [("raw", False), *[("raw", True)] * several, ("log", several)]
    metrics += [("chroma", True)] * (several or options.space == "chroma")
    flattened = {"auto": (False, True)[: 1 + unevenly_lit(crops)], "on": (True,), "off": (False,)}[options.flatten]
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
