"""The preset auto's choice of how to compare values and how much to smooth.

Each candidate runs the flow on the same crops and gets a score from criterion.py. The features are chosen first, at
the middle level of smoothing; then the classes' spread; then the smoothing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from saf_cli.compiled.threads import parallel_stream
from saf_cli.features.illumination import Flattening
from saf_cli.features.sampling import spread_indices
from saf_cli.features.spaces import Logarithms, fit_projection
from saf_cli.features.transform import FeatureTransform
from saf_cli.flow.planar.classes import Covariance
from saf_cli.flow.planar.trajectory import Schedule, fit_trajectory
from saf_cli.models.pixels.criterion import RULE, Rule, Terms, measure_terms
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
_CROPS = {2: 16, 3: 4}
_SAMPLE_PIXELS = 2**18  # fewer above MOST_DIRECTIONS channels
_TRIALS_AT_ONCE = 2  # more would need a place in the memory budget


@dataclass(frozen=True)
class Choice:
    """`whitened` says that the metric is fitted to the noise. `smoothing` is a key of SMOOTHING."""

    space: str = "raw"
    whitened: bool = False
    flattened: bool = False
    smoothing: str = "medium"
    covariance: Covariance = "shared"

    def __post_init__(self) -> None:
        """It may come from a file."""
        known = self.space in CHOICES["space"] and self.smoothing in SMOOTHING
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


def fit_transform(
    base: FeatureTransform, crops: Sequence[Picture], choice: Choice, c: int
) -> tuple[FeatureTransform, list[Picture]]:
    """`base`, completed as chosen, and the crops' features."""
    if choice.flattened and not base.flattening:
        base = replace(base, flattening=Flattening())
    described = [base.describe(crop) for crop in crops]
    if choice.space != "raw":
        logarithms = Logarithms.fit(described, base.scaling, chroma=choice.space == "chroma")
        base = replace(base, logarithms=logarithms)
        described = [replace(one, values=logarithms(one.values)) for one in described]
    if choice.whitened or described[0].channels > 3:
        mean, matrix = fit_projection(described, min(max(c, 3), MOST_DIRECTIONS), whiten=choice.whitened)
        base = replace(base, mean=mean, matrix=matrix)
    return base, [base.project(one) for one in described]


class Trials:
    """Runs candidates on the crops, each at most once. Calling it gives a candidate's terms."""

    def __init__(self, base: FeatureTransform, crops: Sequence[Picture], c: int) -> None:
        self._base, self._crops, self._c = base, crops, c
        self._lattice = Lattice(crops, CALIBRATION_NEIGH, max(SMOOTHING["strong"][0]))
        self._terms: dict[Choice, Terms] = {}
        self._planes = functools.lru_cache(1)(self._make_planes)

    def __call__(self, choice: Choice) -> Terms:
        if choice not in self._terms:
            x = self._planes(Choice(choice.space, choice.whitened, choice.flattened))
            planes = x if choice.covariance == "unequal" else x[:-1]
            run = fit_trajectory(self._lattice, planes, self._c, choice.schedule)
            self._terms[choice] = measure_terms(self._lattice, x[:-1], run.labels)
        return self._terms[choice]

    def _make_planes(self, choice: Choice) -> np.ndarray:
        rows = gather_all(fit_transform(self._base, self._crops, choice, self._c)[1])
        return self._lattice.planes(rows, rows[spread_indices(len(rows), 1000)].mean(axis=0), squares=True)


def choose(base: FeatureTransform, crops: Sequence[Picture], options: Options) -> Choice:
    """The best candidate that the options allow."""
    return best_candidate(feature_candidates(base, crops, options), Trials(base, crops, options.c))


def best_candidate(features: Sequence[Choice], trial: Callable[[Choice], Terms], rule: Rule = RULE) -> Choice:
    """A candidate must beat the best so far by a margin, so the simpler one wins a tie. The plain one counts most."""

    def try_all(choices: Sequence[Choice]) -> None:
        list(parallel_stream(trial, choices, _TRIALS_AT_ONCE))

    def lead(rival: Choice, holder: Choice) -> float:
        return float(np.subtract(trial(rival), trial(holder)) @ rule.weights)

    best = features[0]
    try_all(features)
    for rival in features[1:]:
        best = rival if lead(rival, features[0]) > rule.margin and lead(rival, best) > rule.margin / 3 else best
    light = best = replace(best, smoothing="light")
    try_all([light, replace(light, covariance="unequal"), replace(light, smoothing="strong")])
    for change in ({"covariance": "unequal"}, {"smoothing": "medium"}, {"smoothing": "strong"}):
        rival = replace(best, **change)  # type: ignore[arg-type]
        # Boundaries that follow the noise lie on edges too, and hide a large gain in information from the score.
        informs = trial(rival).information - trial(best).information > rule.smoothing_margin
        margin = rule.smoothing_margin if best.smoothing == "light" else rule.margin
        best = rival if informs or lead(rival, best) > margin else best
    return best


def feature_candidates(base: FeatureTransform, crops: Sequence[Picture], options: Options) -> list[Choice]:
    """The simplest first."""
    several = crops[0].pick(base.channels).channels > 1
    metrics = [("raw", False), *[("raw", True)] * several, ("log", several), *[("chroma", True)] * several]
    flattened = {"auto": (False, True)[: 1 + unevenly_lit(crops)], "on": (True,), "off": (False,)}[options.flatten]
    return [
        Choice(space, whitened, flat)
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
