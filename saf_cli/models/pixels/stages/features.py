"""From values in the source's units to the vectors that the flow compares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.features import bands
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import FeatureTransform
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.variances import Variances
from saf_cli.picture import Picture, gather_all

# With more bands, one material's spectra can vary more than two materials' differ, so clustering has to use space.
_MULTISPECTRAL = 16
_MOST_SPATIAL_CLASSES = 64  # with more, there are too few cells for each


@dataclass(frozen=True)
class Features(Stage):
    transform: FeatureTransform

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        """Scaled values, or texture descriptors along the directions that separate their classes."""
        transform = FeatureTransform(Scaling.fit(state.pictures), state.options.features == "texture")
        described, centres = [transform.describe(picture) for picture in state.pictures], np.empty(0)
        if transform.texture:
            from saf_cli.clustering.spatial import find_textures

            mean, matrix, centres = find_textures([(one.values, one.valid) for one in described], state.options.c)
            transform = replace(transform, mean=mean, matrix=matrix)
        return cls(transform)._measure(state, described, centres)

    @classmethod
    def fit_auto(cls, state: WorkingState, spatial: bool = True) -> Self:
        """Also whitens bands by their noise. Grey and colour keep the distances that people see."""
        channels, c = state.pictures[0].channels, state.options.c
        if state.options.features == "texture" or channels in (1, 3):
            return cls.fit(state)
        scaling, centres = Scaling.fit(state.pictures), np.empty(0)
        described = [scaling.apply(picture) for picture in state.pictures]
        mean, matrix = bands.fit_projection(described)
        transform = FeatureTransform(scaling, False, mean, matrix)
        if spatial and channels > _MULTISPECTRAL and c <= _MOST_SPATIAL_CLASSES:
            from saf_cli.clustering.spatial import find_materials

            if found := find_materials([(transform.project(one).values, one.valid) for one in described], c):
                # The whitened bands are centred already, so only the centres have to take up the second mean.
                transform = replace(transform, matrix=matrix @ found.matrix)
                centres = found.centres + found.mean @ found.matrix
        return cls(transform)._measure(state, described, centres)

    def _measure(self, state: WorkingState, described: list[Picture], centres: np.ndarray) -> Self:
        described[:] = map(self.transform.project, described)  # in place, which frees the descriptors
        state.scaling, state.features, state.centres = self.transform.scaling, gather_all(described), centres
        state.variances = Variances.measure(described, state.features, state.options.c)
        return self

    def apply(self, state: WorkingState) -> None:
        state.features = gather_all([self.transform(picture) for picture in state.pictures])

    def to_arrays(self) -> dict[str, object]:
        mean, matrix = self.transform.mean, self.transform.matrix
        return {} if matrix is None else {"projection_mean": mean, "projection": matrix}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        transform = FeatureTransform(Scaling.from_arrays(stored.arrays), stored.options.features == "texture")
        pixel = np.zeros((1,) * stored.sizes["ndim"] + (stored.sizes["channels"],), transform.scaling.dtype)
        width = transform.describe(Picture(pixel)).channels
        if "projection" not in stored.arrays:
            stored.sizes["features"] = width
            return cls(transform)
        mean, matrix = stored.real("projection_mean", width), stored.real("projection", width, "features")
        return cls(replace(transform, mean=mean, matrix=matrix))
