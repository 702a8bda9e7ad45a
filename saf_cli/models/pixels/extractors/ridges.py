"""The cue "lines": how far a pixel stands out as part of something thin, both as a dark thing and as a bright one.

Fixed by format 3: a stored model's mixture fits only these filters. tests/stored/ pins them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.contrast import RADII, Relief, mean_grey, reach
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import median_difference
from saf_cli.models.pixels.contracts import Cost, Described, Extractor
from saf_cli.models.pixels.stored import Stored
from saf_cli.options import Options
from saf_cli.picture import Picture

_LEAST_NOISE = 2e-3
_LAG = 4  # of the differences that give the noise


@dataclass(frozen=True)
class Ridges(Extractor):
    """`unit` is the mean of a single channel, whose logarithm is taken; it is 0 for values that are logarithms already.
    Strengths are on a log scale above the `noise`."""

    unit: float
    noise: float

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        filled = [picture for picture in pictures if picture.mask.any()]
        unit = mean_grey(filled) if filled[0].channels == 1 and options.space != "log" else 0.0
        greys = [Picture(_grey(picture, unit)[..., None], picture.valid) for picture in filled]
        return cls(unit, float(np.float32(max(median_difference(greys, _LAG) ** 0.5, _LEAST_NOISE))))

    def transform(self, picture: Picture) -> Iterator[FeatureMap]:
        def describe(plane: np.ndarray) -> np.ndarray:
            relief = Relief(plane, picture)
            ground = relief.ground(RADII[plane.ndim][0])
            return np.arcsinh(relief.trimmed(relief.strength(ground), ground) / np.float32(self.noise))

        grey = _grey(picture, self.unit)
        yield FeatureMap("lines", parallel_map(describe, [grey, -grey]))

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"lines": 2}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [reach(RADII[len(radii)][0], len(radii))] * len(radii)

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        """Its scratch planes take the place of the other cues', which are freed by then."""
        return Cost(8, 2e-7)

    def to_arrays(self) -> dict[str, object]:
        return {"ridge_constants": [self.unit, self.noise]}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        unit, noise = stored.single("ridge_constants", 2).tolist()
        if noise < 1e-7 or (unit and unit < 1e-7):
            raise ValueError("'ridge_constants' is out of range")
        return cls(unit, noise)


def _grey(picture: Picture, unit: float) -> np.ndarray:
    """A logarithm, so that contrast does not depend on the exposure."""
    assert isinstance(picture, Described)
    if unit:
        return Relief.of(picture, unit, bright=False).plane
    # Beyond three channels the values are principal components, and the first is the most telling.
    values = picture.values if picture.source.channels <= 3 else picture.values[..., :1]
    return np.where(picture.mask, np.einsum("...i->...", values), 0) / np.float32(values.shape[-1])
