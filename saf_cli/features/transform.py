"""From a picture in its source's units to the vectors that the flow compares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.features import bands
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture

# With more bands, one material's spectra can vary more than two materials' differ, so the layout has to tell.
_MULTISPECTRAL = 16
_MOST_FIELDS = 64  # with more classes, there are too few cells for each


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
        from saf_cli.features.texture import REACH

        return REACH + 1

    def describe(self, picture: Picture) -> Picture:
        scaled = self.scaling.apply(picture)
        if not self.texture:
            return scaled
        from saf_cli.features.texture import describe  # imports SciPy, which is slow to start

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
        from saf_cli.clustering.spatial import find_textures

        mean, matrix, centres = find_textures([(picture.values, picture.valid) for picture in described], c)
        embedding = replace(embedding, mean=mean, matrix=matrix)
    elif whiten and pictures[0].channels not in (1, 3):  # grey and colour keep the distances that people see
        mean, matrix = bands.fit_projection(described)
        embedding = replace(embedding, mean=mean, matrix=matrix)
        if pictures[0].channels > _MULTISPECTRAL and c <= _MOST_FIELDS:
            from saf_cli.clustering.spatial import find_fields

            if fields := find_fields([(embedding.project(picture).values, picture.valid) for picture in described], c):
                # The whitened bands are centred already, so only the centres have to take up the fields' mean.
                embedding = replace(embedding, matrix=matrix @ fields.matrix)
                centres = fields.centres + fields.mean @ fields.matrix
    return embedding, [embedding.project(picture) for picture in described], centres
