"""The pattern around each pixel, projected on the directions that best tell the image's textures apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.clustering.spatial import EXPLAINED_WEIGHT, MAX_DIMENSIONS, Images, find_textures
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import spread_indices
from saf_cli.features.texture import REACH, STRIDE, describe
from saf_cli.features.transform import project
from saf_cli.models.pixels.contracts import Cost, Described, Extractor, Maps, Stored
from saf_cli.options import Options
from saf_cli.picture import Picture, count_valid

_MOST_SOURCES = 16
_FEW_PIXELS = 2**15  # so few cost little, and their cells lie closer than the coarse grid


@dataclass(frozen=True)
class Texture(Extractor):
    """The descriptor is computed at every `step`th pixel."""

    stride = STRIDE
    mean: np.ndarray
    matrix: np.ndarray
    step: int

    @classmethod
    def fit_transform(cls, pictures: Sequence[Picture], options: Options) -> tuple[Self, Iterable[Maps], np.ndarray]:
        weight = EXPLAINED_WEIGHT if options.preset == "auto" else 0  # the labels of `paper` never change
        step = STRIDE if weight and count_valid(pictures) > _FEW_PIXELS else 1
        images = [(describe(picture.values, picture.valid, step), picture.mask) for picture in pictures]
        mean, matrix, centres = find_textures(_by_source(pictures, images) if weight else [images], options.c, weight)
        fitted = cls(mean, matrix, step)
        return fitted, [fitted._project(descriptor) for descriptor, _ in images], centres

    def transform(self, picture: Picture) -> Maps:
        return self._project(describe(picture.values, picture.valid, self.step))

    def _project(self, descriptor: FeatureMap) -> list[FeatureMap]:
        projected = project(np.moveaxis(np.asarray(descriptor.values), 0, -1), self.mean, self.matrix)
        return [replace(descriptor, values=np.moveaxis(projected, -1, 0))]

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"texture": self.matrix.shape[1]}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [REACH] * len(radii)

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        return Cost(400 + 12 * channels + 4 * MAX_DIMENSIONS, 1e-6, MAX_DIMENSIONS)

    def to_arrays(self) -> dict[str, object]:
        return {"texture_mean": self.mean, "texture_projection": self.matrix, "texture_step": self.step}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        speck = describe(np.zeros((1,) * stored.sizes["ndim"] + (stored.sizes["values"],), np.float32))
        mean = stored.real("texture_mean", len(speck.values))
        step = int(stored.integer("texture_step", 1, STRIDE)) if "texture_step" in stored.arrays else 1
        return cls(mean, stored.real("texture_projection", len(mean), "textures"), step)


def _by_source(pictures: Sequence[Picture], images: Images) -> list[Images]:
    """The descriptors of each image that these pictures are parts of, which its probe tells."""
    sources: dict[object, list] = {}
    for picture, image in zip(pictures, images, strict=True):
        if picture.mask.any():
            sources.setdefault(picture.source.probe if isinstance(picture, Described) else None, []).append(image)
    return [parts for at, parts in enumerate(sources.values()) if at in spread_indices(len(sources), _MOST_SOURCES)]
