"""The map from a picture in its source's units to the values that are compared."""

from dataclasses import dataclass, replace

import numpy as np

from saf_cli.features.illumination import Flattening, with_illumination
from saf_cli.features.scaling import Scaling
from saf_cli.features.spaces import Logarithms, project
from saf_cli.picture import Picture


@dataclass(frozen=True)
class FeatureTransform:
    """Scales the values. Then, each only if it is set: picks `channels`, counted from 0; evens out the light; takes
    logarithms; and projects by (x − mean) @ matrix."""

    scaling: Scaling
    channels: tuple[int, ...] | None = None
    flattening: Flattening | None = None
    logarithms: Logarithms | None = None
    mean: np.ndarray | None = None
    matrix: np.ndarray | None = None

    def describe(self, picture: Picture) -> Picture:
        """All steps but the projection."""
        values = self.scaling.apply(picture.pick(self.channels)).values
        if self.flattening:
            light = with_illumination(picture, self.channels).illumination
            assert light
            values = self.flattening.apply(values, light, self.scaling, self.scaling.unit(picture.values.dtype))
        return Picture(self.logarithms(values) if self.logarithms else values, picture.valid, picture.spacing)

    def project(self, described: Picture) -> Picture:
        if self.mean is None or self.matrix is None:
            return described
        return replace(described, values=project(described.values, self.mean, self.matrix))

    def __call__(self, picture: Picture) -> Picture:
        return self.project(self.describe(picture))
