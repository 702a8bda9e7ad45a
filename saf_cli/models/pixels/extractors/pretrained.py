"""What a pretrained network sees around each pixel."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.features.layouts import channel_indices
from saf_cli.features.maps import FeatureMap
from saf_cli.features.network import CellFeatures
from saf_cli.features.network.embedding import GUIDE_REACH, Affine, Embedding
from saf_cli.features.sampling import sample_rows, spread_places, subsample
from saf_cli.features.scaling import Scaling
from saf_cli.models.pixels.contracts import Cost, Described, Extractor, Maps, Stored
from saf_cli.options import Options
from saf_cli.picture import Picture

_LEAST_COMPONENTS, _MOST_COMPONENTS = 6, 12
_SAMPLE = 3000  # cells
_POWER_STEPS = 4
_REGION = 2.0  # cells, the blur under which regions remain
_LEAST_WEIGHT, _MOST_WEIGHT = 0.4, 4.0  # of the values, against the components
_HELD_BYTES = 260  # for each pixel, of the features on the finest cells


@dataclass(frozen=True)
class Pretrained(Extractor):
    """Without strokes, its map is the `components` of the network's features and the values times `weight`.

    With strokes it has no map, since `NetworkEvidence` learns to read the `embedding` out."""

    embedding: Embedding
    components: Affine | None = None
    weight: float = 0.0

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        sources = list(map(_source, pictures))
        channels = channel_indices(options.channels, sources[0].channels)
        scaling = Scaling.fit([source.pick(channels) for source in sources], robust=True)
        return cls(Embedding.fit(sources, str(options.network), scaling, channels))

    @classmethod
    def fit_transform(cls, pictures: Sequence[Picture], options: Options) -> tuple[Self, Iterable[Maps], np.ndarray]:
        embedding = cls.fit(pictures, options).embedding
        cells = [embedding.cells(_source(picture)) for picture in pictures]
        components = _principal(cells, int(np.clip(options.c + 1, _LEAST_COMPONENTS, _MOST_COMPONENTS)))
        cells = [one.mapped(components) for one in cells]
        spread = np.sqrt(sample_rows(pictures).var(axis=0).sum()) or 1.0
        fitted = cls(embedding, components, float(np.float32(_weight_of_values(cells) / spread)))
        return fitted, map(fitted._maps, pictures, cells), np.empty(0)

    @classmethod
    def resampled(cls, picture: Picture) -> tuple[Picture, Callable[[FeatureMap], FeatureMap]]:
        """The cells grow with the zoom instead."""
        return picture, lambda same: same

    def transform(self, picture: Picture) -> Maps:
        if self.components:
            yield from self._maps(picture, self.embedding.cells(_source(picture), self.components))

    def _maps(self, picture: Picture, cells: CellFeatures) -> Maps:
        yield FeatureMap("pretrained", cells.at_pixels(self.embedding.guide(_source(picture))))
        yield FeatureMap("weighted", np.moveaxis(picture.values * np.float32(self.weight), -1, 0))

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        return {"pretrained": self.components.matrix.shape[1], "weighted": channels} if self.components else {}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [0] * (len(radii) - 2) + [GUIDE_REACH + 1] * 2

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        width = channels + _MOST_COMPONENTS
        return Cost(60 + 12 * width + _HELD_BYTES * fitting, 5e-6, width)

    def to_arrays(self) -> dict[str, object]:
        embedding, scaling = self.embedding, self.embedding.scaling
        arrays: dict[str, object] = {
            "network_checksum": embedding.checksum,
            "network_display": embedding.display.matrix,
            "network_constants": [embedding.cell, embedding.contrast, self.weight],
            "network_scaling": [scaling.offset, scaling.scale],
        }
        if embedding.normalisation is not None:
            arrays["network_normalisation"] = embedding.normalisation
        if self.components:
            arrays["network_components"] = self.components.matrix
        return arrays

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        arrays, count = stored.arrays, stored.sizes["channels"]
        cell, contrast, weight = stored.real("network_constants", 3).tolist()
        offset, scale = stored.real("network_scaling", 2).tolist()
        channels = channel_indices(stored.options.channels, count)
        display = stored.single("network_display", len(channels or range(count)) + 1, "shown")
        in_range = 1 <= cell <= 1e4 and contrast >= 1e-3 and scale > 0 and 0 <= weight <= 1e8
        if not in_range or display.shape[1] not in (1, 3):
            raise ValueError("the network's constants are out of range")
        scaling = replace(Scaling.from_arrays(arrays), offset=offset, scale=scale)
        name, checksum = str(stored.options.network), str(arrays["network_checksum"])
        normalisation = stored.single("network_normalisation", 2, 3) if "network_normalisation" in arrays else None
        if normalisation is not None and normalisation[1].min() <= 0:
            raise ValueError("'network_normalisation' is out of range")
        embedding = Embedding(name, checksum, cell, scaling, channels, Affine(display), contrast, normalisation)
        if "network_components" not in arrays:
            return cls(embedding)
        return cls(embedding, Affine(stored.single("network_components", "network", "components")), weight)


def _source(picture: Picture) -> Picture:
    assert isinstance(picture, Described)
    return picture.source


def _valid_rows(cells: Sequence[CellFeatures], arrays: Iterable[np.ndarray]) -> np.ndarray:
    """A sample of the valid cells' entries; of all cells' where a mask leaves none that is mostly valid."""
    masks = [one.valid | (not any(other.valid.any() for other in cells)) for one in cells]
    share, rows = _SAMPLE / sum(map(np.count_nonzero, masks)), []
    for array, mask in zip(arrays, masks, strict=True):
        rows.append(array.reshape(mask.size, -1)[spread_places(mask, int(share * np.count_nonzero(mask)) + 1)])
    return np.concatenate(rows, dtype=np.float32)


def _principal(cells: Sequence[CellFeatures], count: int) -> Affine:
    """The leading components of the standardised features, with a total variance of 1, by subspace iteration."""
    rows = _valid_rows(cells, (one.values for one in cells))
    mean, deviation = rows.mean(axis=0), rows.std(axis=0) + 1e-3
    rows = (rows - mean) / deviation
    basis = subsample(rows, 3 * count).T
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    basis = basis @ np.linalg.svd(rows @ basis, full_matrices=False)[2][:count].T
    return Affine.around(mean, basis / deviation[:, None] / (np.sqrt((rows @ basis).var(axis=0).sum()) or 1.0))


def _weight_of_values(cells: Sequence[CellFeatures]) -> float:
    """The values lead where they change from cell to cell while the network sees no regions, as among small nuclei."""
    colours = _valid_rows(cells, (one.colours for one in cells)).var(axis=0).sum()
    broad = _valid_rows(cells, (one.blurred(one.colours, _REGION) for one in cells)).var(axis=0).sum()
    regions = _valid_rows(cells, (one.blurred(one.values, _REGION) for one in cells)).var(axis=0).sum()
    return min(_LEAST_WEIGHT * max(float((colours - broad) / (regions + 1e-6)), 1) ** 3, _MOST_WEIGHT)
