"""A picture as the network sees it: in grey or RGB, at one scale, and window by window."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import ndimage

from saf_cli.errors import SafError
from saf_cli.features.maps import enlarge
from saf_cli.features.network import Axis, CellFeatures, block_for, block_means, choose_cell, window_weights
from saf_cli.features.network.transformer import Transformer, load_network
from saf_cli.features.sampling import sample_rows
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import fit_projection
from saf_cli.memo import Memo, digest
from saf_cli.messages import flag
from saf_cli.picture import Picture, Surroundings

_TAIL = 0.002  # of the values, at either end of the range that is shown
_HEADROOM = 0.1  # of that range, since photos seldom reach black and white
_DENOISING, GUIDE_REACH = 0.7, 2  # pixels. Fixed by format 3.
# Fitting, confidence and a second run ask for the same windows again, and adjacent tiles for their read-outs.
_windows, _readouts = Memo(100_000_000), Memo(20_000_000)


@dataclass(frozen=True, eq=False)
class Affine:
    """Maps the last axis of an array by `matrix`, whose last row is the offset."""

    matrix: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, values.shape[-1]).astype(np.float32)
        return (rows @ self.matrix[:-1] + self.matrix[-1]).reshape(*values.shape[:-1], -1)

    @classmethod
    def around(cls, origin: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Self:
        """(values − origin) @ matrix + offset"""
        return cls(np.vstack([matrix, offset - origin @ matrix]).astype(np.float32))

    @cached_property
    def key(self) -> bytes:
        return digest(self.matrix)


@dataclass(frozen=True)
class Embedding:
    """The `network` with this `checksum` sees cells that are `cell` pixels wide. It is shown these `channels`, scaled,
    and turned into grey or RGB by `display`. `contrast` is the standard deviation of what it was first shown.
    `normalisation` is the network's at the time of learning, since the checksum covers only its weights."""

    network: str
    checksum: str
    cell: float
    scaling: Scaling
    channels: tuple[int, ...] | None
    display: Affine
    contrast: float
    normalisation: np.ndarray | None

    @classmethod
    def fit(cls, pictures: Sequence[Picture], network: str, scaling: Scaling, channels: tuple[int, ...] | None) -> Self:
        """Photos are shown as they are. Other images are stretched, and many bands give their principal components."""
        pictures = [picture for picture in pictures if picture.mask.any()]
        scaled = [scaling.apply(picture.pick(channels)) for picture in pictures]
        rows, count = sample_rows(scaled), scaled[0].channels
        matrix = np.eye(count) if count in (1, 3) else fit_projection(scaled, 3, whiten=False)[1]
        matrix = (matrix * np.where(matrix.sum(axis=0) < 0, -1, 1))[:, [0, 1, -1] if matrix.shape[1] > 1 else [0]]
        low, high = np.quantile(rows @ matrix, [_TAIL, 1 - _TAIL], axis=None if count == 3 else 0)
        if count == 3 and scaling.dtype == "uint8":
            low, span = 0.0, 1.0
        else:
            low, span = low - _HEADROOM * (high - low), np.maximum((1 + 2 * _HEADROOM) * (high - low), 1e-3)
        display = Affine.around(np.zeros(count), matrix / span, -low / span)
        contrast = max(float(np.sqrt(display(rows).clip(0, 1).var(axis=0).sum())), 1e-3)
        cell = float(np.median([_suited_cell(one) for one in [one for one in pictures if one.is_drawn_on] or pictures]))
        loaded = load_network(network)
        return cls(network, loaded.checksum, cell, scaling, channels, display, contrast, loaded.normalisation)

    def load(self) -> Transformer:
        if (network := load_network(self.network)).checksum != self.checksum:
            raise SafError(
                f"the weights of {self.network} are not those that the model was learned with; "
                f"give {flag('network')} a folder with those, or learn the model again"
            )
        return network if self.normalisation is None else replace(network, normalisation=self.normalisation)

    def guide(self, picture: Picture) -> np.ndarray:
        """The colours that `CellFeatures.at_pixels` takes."""
        axes = (len(picture.shape) - 2, len(picture.shape) - 1)
        return ndimage.gaussian_filter(self._shown(picture) / self.contrast, _DENOISING, radius=GUIDE_REACH, axes=axes)

    def cells(self, picture: Picture, readout: Affine | None = None) -> CellFeatures:
        """The features, or their `readout`, on the picture's cells and some around them."""
        network, cell = self.load(), self.cell * (picture.adaptation.zoom if picture.adaptation else 1)
        block, size = block_for(cell), picture.shape[-2:]
        around = picture.surroundings or Surroundings(block_means(picture, block), block, (0, 0), size, (0, 0), cell)
        axes = [Axis(length, cell) for length in around.shape]
        wanted = list(map(Axis.cells, axes, around.origin, np.add(around.origin, size).tolist()))
        shape = (*picture.shape[:-2], *map(len, wanted))
        width, dtype = (readout.matrix.shape[1], np.float32) if readout else (network.width, np.float16)
        values = np.zeros((*shape, width), dtype)
        means = np.zeros((*shape, self.display.matrix.shape[1] + 2), np.float32)  # colours, valid share and weight
        for depth in np.ndindex(picture.shape[:-2]):
            for window, shown in self._windows(around, depth, axes, wanted, network.patch):
                common = list(map(_overlap, window, wanted))
                source, target = _slices(common, window), _slices(common, wanted)
                weights = np.outer(*(window_weights(len(one)) for one in window))[source][..., None]
                split = shown.reshape(len(window[0]), network.patch, len(window[1]), network.patch, -1)
                own = np.dstack([split.mean(axis=1).mean(axis=2), np.ones(split.shape[:3:2])])
                means[depth][target] += weights * own[source]
                if shown[..., -1].any():
                    values[depth][target] += weights * self._features(network, shown[..., :-1], readout)[source]
        values /= means[..., -1:]
        means /= means[..., -1:]
        first = [axis.edge(cells.start + 0.5) - 0.5 for axis, cells in zip(axes, wanted, strict=True)]
        origin = tuple(np.subtract(first, around.origin).tolist())
        return CellFeatures(values, means[..., :-2] / self.contrast, means[..., -2] > 0.5, cell, origin)

    def _windows(
        self, around: Surroundings, depth: tuple[int, ...], axes: Sequence[Axis], wanted: Sequence[range], patch: int
    ) -> Iterator[tuple[tuple[range, ...], np.ndarray]]:
        """The cells of each window of one slice, and its pixels for the network, with a last channel for the mask."""
        blocks = around.picture
        plane = Picture(blocks.values[depth], blocks.mask[depth])
        held = [range(start, start + size) for start, size in zip(around.corner, plane.shape, strict=True)]
        scale = patch / axes[0].cell
        for window in itertools.product(*map(Axis.windows, axes, wanted)):
            # A crop for learning may have been read for another scale, and then lacks some blocks.
            needed = (axis.blocks(cells, around.block) for axis, cells in zip(axes, window, strict=True))
            taken = list(map(_overlap, needed, held))
            if all(taken):
                part = plane.crop(_slices(taken, held))
                first = [
                    ((one.start + 0.5) * around.block - axis.edge(cells.start)) * scale - 0.5
                    for one, axis, cells in zip(taken, axes, window, strict=True)
                ]
                shown = np.dstack([self._shown(part), part.mask])
                yield window, enlarge(shown, [patch * len(one) for one in window], [around.block * scale] * 2, first)

    def _features(self, network: Transformer, image: np.ndarray, readout: Affine | None) -> np.ndarray:
        key = digest(self.checksum, network.normalisation, image)
        run = partial(_windows.get, key, lambda: network(image))
        return _readouts.get(key + readout.key, lambda: readout(run())) if readout else run()

    def _shown(self, picture: Picture) -> np.ndarray:
        """From 0 to 1, and mid-grey where pixels are excluded."""
        with np.errstate(all="ignore"):
            shown = self.display(self.scaling.apply(picture.pick(self.channels)).values).clip(0, 1)
        return shown if picture.valid is None else np.where(picture.valid[..., None], shown, np.float32(0.5))


def _suited_cell(picture: Picture) -> float:
    zoom, strokes = picture.adaptation.zoom if picture.adaptation else 1, picture.strokes
    if picture.surroundings:
        return picture.surroundings.cell / zoom
    return choose_cell(picture.shape, *(strokes.places, strokes.classes) if strokes else ()) / zoom


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _slices(parts: Sequence[range], wholes: Sequence[range]) -> tuple[slice, ...]:
    return tuple(slice(one.start - own.start, one.stop - own.start) for one, own in zip(parts, wholes, strict=True))
