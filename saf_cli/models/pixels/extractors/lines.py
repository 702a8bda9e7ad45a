"""How far a pixel stands out from the ground around it, above all where it lies on a line."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.features.contrast import RADII, Relief, find_ground, halved, mean_grey, reach, skewness, threshold_for
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import sample_crops
from saf_cli.models.pixels.contracts import Cost, Extractor, Maps, Stored
from saf_cli.options import Options
from saf_cli.picture import Picture


@dataclass(frozen=True)
class Lines(Extractor):
    """`unit` is the mean grey. The things are `bright` or else dark, and a box of this `radius` does not fit into them.
    They begin at a strength of `threshold`. If they are `graded`, strong ones differ from faint ones."""

    unit: float
    bright: bool
    radius: int
    threshold: float
    graded: bool

    @classmethod
    def fit_transform(cls, pictures: Sequence[Picture], options: Options) -> tuple[Self, Iterable[Maps], np.ndarray]:
        unit = mean_grey(crops := sample_crops(pictures))
        bright = max(skewness(crops, unit), skewness(halved(crops), unit), key=abs) > 0
        radius = find_ground([Relief.of(crop, unit, bright=bright) for crop in crops], RADII[len(crops[0].shape)])[0]
        rows, trimmed = zip(*(_strengths(picture, unit, bright, radius) for picture in pictures), strict=True)
        fitted = cls(unit, bright, radius, threshold_for(np.concatenate(rows)), graded=options.c > 2)
        return fitted, map(fitted._maps, trimmed), np.empty(0)

    def transform(self, picture: Picture) -> Maps:
        return self._maps(_strengths(picture, self.unit, self.bright, self.radius)[1])

    def _maps(self, strength: np.ndarray) -> Maps:
        """A soft step at the threshold. On the strength itself, a class would go to the few strongest pixels.

        Fixed by format 3.
        """
        ratio = strength / np.float32(self.threshold)
        step = 1 - 1 / (1 + np.square(np.square(ratio.clip(max=100))))
        return [FeatureMap("lines", [step + np.log(np.maximum(ratio, 1)) / 2 if self.graded else step])]

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"lines": 1}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [reach(RADII[len(radii)][-1], len(radii))] * len(radii)

    def fitted_halo(self, radii: Sequence[int]) -> Sequence[int]:
        return [reach(self.radius, len(radii))] * len(radii)

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        return Cost(4 * channels + 48, 3e-7, 1)

    def to_arrays(self) -> dict[str, object]:
        constants = {"lines_unit": self.unit, "lines_radius": self.radius, "lines_threshold": self.threshold}
        return constants | {"lines_bright": int(self.bright), "lines_graded": int(self.graded)}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        unit, threshold = (float(stored.single(f"lines_{name}")) for name in ("unit", "threshold"))
        if min(unit, threshold) < 1e-7:
            raise ValueError("the lines' constants are out of range")
        bright, graded = (bool(stored.integer(f"lines_{name}", 0, 1)) for name in ("bright", "graded"))
        radius = int(stored.integer("lines_radius", 1, RADII[stored.sizes["ndim"]][-1]))
        return cls(unit, bright, radius, threshold, graded)


def _strengths(picture: Picture, unit: float, bright: bool, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The strength of each valid pixel, and a plane of the trimmed strength."""
    relief = Relief.of(picture, unit, bright=bright)
    strength = relief.strength(ground := relief.ground(radius))
    return picture.gather(strength), relief.trimmed(strength, ground)
