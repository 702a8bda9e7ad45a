"""The pattern around each pixel, projected on the directions that best tell the image's textures apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.clustering.spatial import EXPLAINED_WEIGHT, MAX_DIMENSIONS, Images, find_textures
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import spread_indices
from saf_cli.features.texture import REACH, describe
from saf_cli.features.transform import project
from saf_cli.models.pixels.contracts import Cost, Described, Extractor, Maps
from saf_cli.models.pixels.stored import Stored
from saf_cli.options import Options
from saf_cli.picture import Picture

_MOST_SOURCES = 16


@dataclass(frozen=True)
class Texture(Extractor):
    mean: np.ndarray
    matrix: np.ndarray

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        return cls.fit_transform(pictures, options)[0]

    @classmethod
    def fit_transform(cls, pictures: Sequence[Picture], options: Options) -> tuple[Self, Iterable[Maps], np.ndarray]:
        weight = EXPLAINED_WEIGHT if options.preset == "auto" else 0  # the labels of `paper` never change
        images = [(describe(picture.values, picture.valid), picture.valid) for picture in pictures]
        mean, matrix, centres = find_textures(_by_source(pictures, images) if weight else [images], options.c, weight)
        fitted = cls(mean, matrix)
        return fitted, [fitted._project(images.pop(0)[0]) for _ in pictures], centres  # frees each descriptor

    def transform(self, picture: Picture) -> Maps:
        return self._project(describe(picture.values, picture.valid))

    def _project(self, descriptor: np.ndarray) -> list[FeatureMap]:
        return [FeatureMap("texture", np.moveaxis(project(descriptor, self.mean, self.matrix), -1, 0))]

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"texture": self.matrix.shape[1]}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [REACH] * len(radii)

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        return Cost(400 + 12 * channels + 4 * MAX_DIMENSIONS, 8e-6, MAX_DIMENSIONS)

    def to_arrays(self) -> dict[str, object]:
        return {"texture_mean": self.mean, "texture_projection": self.matrix}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        width = describe(np.zeros((1,) * stored.sizes["ndim"] + (stored.sizes["values"],), np.float32)).shape[-1]
        return cls(stored.real("texture_mean", width), stored.real("texture_projection", width, "textures"))


def _by_source(pictures: Sequence[Picture], images: Images) -> list[Images]:
    """The descriptors of each image that these pictures are parts of, which its probe tells."""
    sources: dict[object, list] = {}
    for picture, image in zip(pictures, images, strict=True):
        if picture.mask.any():
            sources.setdefault(picture.source.probe if isinstance(picture, Described) else None, []).append(image)
    return [parts for at, parts in enumerate(sources.values()) if at in spread_indices(len(sources), _MOST_SOURCES)]
