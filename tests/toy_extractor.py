"""An extractor of stride 8, made of nothing but this file. Importing it gives saf `--features roughness`."""

from dataclasses import dataclass

import numpy as np

from saf_cli.features.maps import FeatureMap
from saf_cli.models.pixels.contracts import Cost, Extractor
from saf_cli.options import EXTRACTORS


@dataclass(frozen=True)
class Roughness(Extractor):
    """The standard deviation of each block of 8 × 8 pixels, over that of the images that it was fitted to."""

    stride = 8
    unit: float

    @classmethod
    def fit(cls, pictures, options):
        return cls(float(np.mean([picture.values.std() for picture in pictures])))

    def transform(self, picture):
        grey = picture.values.mean(axis=-1)
        grey = np.pad(grey, [(0, 0)] * (grey.ndim - 2) + [(0, -length % 8) for length in grey.shape[-2:]], "symmetric")
        blocks = grey.reshape(*grey.shape[:-2], grey.shape[-2] // 8, 8, -1, 8)
        yield FeatureMap("roughness", [blocks.std(axis=(-3, -1)) / self.unit], stride=8, origin=3.5)

    def widths(self, channels, ndim):
        return {"roughness": 1}

    @classmethod
    def halo(cls, radii):
        return [0] * len(radii)

    @classmethod
    def cost(cls, options, channels, ndim, fitting):
        return Cost(bytes=2000, seconds=1e-8, width=1)

    def to_arrays(self):
        return {"roughness_unit": self.unit}

    @classmethod
    def from_arrays(cls, stored):
        return cls(float(stored.real("roughness_unit")))


EXTRACTORS["roughness"] = "tests.toy_extractor:Roughness"
