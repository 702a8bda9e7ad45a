"""The map from a picture in its source's units to its feature vectors."""

from dataclasses import dataclass

import numpy as np

from saf_cli.features.illumination import Flattening, with_illumination
from saf_cli.features.scaling import Scaling
from saf_cli.features.spaces import Logarithms
from saf_cli.picture import Picture


@dataclass(frozen=True)
class FeatureTransform:
    """Scale; then, each only if it is set: pick `channels`, counted from 0; even out the light; take logarithms;
    describe the texture; and project by (x − mean) @ matrix."""

    scaling: Scaling
    channels: tuple[int, ...] | None = None
    flattening: Flattening | None = None
    logarithms: Logarithms | None = None
    texture: bool = False
    mean: np.ndarray | None = None
    matrix: np.ndarray | None = None

    @property
    def reach(self) -> int:
        """How far away a pixel can influence another's features."""
        if not self.texture:
            return 1  # whether a pixel is hot depends on its neighbours
        from saf_cli.features.texture import REACH

        return REACH + 1

    def describe(self, picture: Picture) -> Picture:
        values = self.scaling.apply(picture.pick(self.channels)).values
        if self.flattening:
            light = with_illumination(picture, self.channels).illumination
            assert light
            values = self.flattening.apply(values, light, self.scaling, self.scaling.unit(picture.values.dtype))
        if self.logarithms:
            values = self.logarithms(values)
        if self.texture:
            from saf_cli.features.texture import describe  # imports SciPy, which is slow to start

            values = describe(values, picture.valid)
        return Picture(values, picture.valid, picture.spacing)

    def project(self, described: Picture) -> Picture:
        if self.mean is None or self.matrix is None:
            return described
        features = np.empty((*described.shape, self.matrix.shape[1]), np.float32)
        for plane, source in zip(features, described.values, strict=True):  # spares a centred copy of the whole
            plane[...] = (source - self.mean) @ self.matrix
        return Picture(features, described.valid, described.spacing)

    def __call__(self, picture: Picture) -> Picture:
        return self.project(self.describe(picture))
