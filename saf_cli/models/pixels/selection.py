"""A choice of how to compare values and how much to smooth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from saf_cli.features.illumination import Flattening
from saf_cli.features.transform import FeatureTransform, Logarithms, fit_projection
from saf_cli.flow.planar.classes import Covariance
from saf_cli.flow.planar.trajectory import Schedule
from saf_cli.options import MOST_CLASSES, SPACES, Options
from saf_cli.picture import Picture

# For each level of smoothing: the dilations of the averaging steps, the updates, and the stiffness.
SMOOTHING = {
    "none": ((), 4, 0.45),
    "clear": ((1, 1, 2), 4, 1.8),
    "light": ((1, 1, 2), 12, 0.45),
    "medium": ((1, 1, 2, 4), 8, 1.3),
    "strong": ((1, *(1, 2, 4, 8) * 3), 8, 2.0),
    "palette": ((1, 1, 2), 20, 2.0),
}
MOST_DIRECTIONS = 12
_UNEVEN = 0.15  # nats
MOST_RESPONSE = 30.0


@dataclass(frozen=True)
class Choice:
    """`whitened` says that the metric is fitted to the noise. `smoothing` is a key of SMOOTHING.

    If the image is `flattened`, its contrasts change `light` times as much as its ground.
    `clear` classes keep their levels. Logarithms count from the ground's end of the range, or from the `far_end`.
    """

    space: str = "raw"
    whitened: bool = False
    flattened: bool = False
    smoothing: str = "medium"
    covariance: Covariance = "shared"
    light: float = 1.0
    clear: bool = False
    far_end: bool = False

    def __post_init__(self) -> None:
        """It may come from a file."""
        known = self.space in SPACES and self.smoothing in SMOOTHING and abs(self.light) <= MOST_RESPONSE
        switches = {self.whitened, self.flattened, self.clear, self.far_end}
        if not (known and self.covariance in get_args(Covariance) and switches <= {True, False}):
            raise ValueError("its choice is unknown")

    @property
    def features(self) -> "Choice":
        """Only what decides the features."""
        return replace(self, smoothing="medium", covariance="shared", clear=self.clear and self.whitened)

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
            logarithms = Logarithms.from_ground(described, far_end=choice.far_end)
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


def unevenly_lit(pictures: Sequence[Picture]) -> bool:
    """Whether taking the light out sharpens some image's histogram. Only then is it tried."""
    return any(picture.illumination and picture.illumination.sharpening > _UNEVEN for picture in pictures)
