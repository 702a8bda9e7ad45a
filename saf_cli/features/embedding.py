"""From a picture in its source's units to the vectors that the flow compares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..picture import Picture
from . import bands
from .scaling import Scaling


@dataclass(frozen=True)
class Embedding:
    """Scale; describe the texture, if asked to; then project by (x − mean) @ matrix, if there is a matrix."""

    scaling: Scaling
    texture: bool = False
    mean: np.ndarray | None = None
    matrix: np.ndarray | None = None

    @property
    def reach(self) -> int:
        """How far away a pixel can influence another's features."""
        if not self.texture:
            return 1  # whether a pixel is hot depends on its neighbours
        from .texture import REACH

        return REACH + 1

    def describe(self, picture: Picture) -> Picture:
        scaled = self.scaling.apply(picture)
        if not self.texture:
            return scaled
        from .texture import describe  # imports SciPy, which is slow to start

        return Picture(describe(scaled.values, scaled.valid), scaled.valid, scaled.spacing)

    def project(self, described: Picture) -> Picture:
        if self.mean is None or self.matrix is None:
            return described
        features = np.empty((*described.shape, self.matrix.shape[1]), np.float32)
        for plane, source in zip(features, described.values, strict=True):  # spares a centred copy of the whole
            plane[...] = (source - self.mean) @ self.matrix
        return Picture(features, described.valid, described.spacing)

    def __call__(self, picture: Picture) -> Picture:
        return self.project(self.describe(picture))


def fit_embedding(
    pictures: Sequence[Picture], c: int, *, texture: bool, whiten: bool
) -> tuple[Embedding, list[Picture], np.ndarray | None]:
    """The embedding, the embedded pictures, and the centres of the classes if fitting it has found them."""
    embedding = Embedding(Scaling.fit(pictures), texture)
    described = [embedding.describe(picture) for picture in pictures]
    centres = None
    if texture:
        from .texture import fit_projection

        mean, matrix, centres = fit_projection([(picture.values, picture.valid) for picture in described], c)
        embedding = Embedding(embedding.scaling, True, mean, np.ascontiguousarray(matrix))
    elif whiten and pictures[0].channels not in (1, 3):  # grey and colour keep the distances that people see
        embedding = Embedding(embedding.scaling, False, *bands.fit_projection(described))
    return embedding, [embedding.project(picture) for picture in described], centres
