"""Tiles: the boxes in which a large frame is labelled, each with a halo of context."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.io.images.axes import cut
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.budget import describe_bytes
from saf_cli.jobs.tiling.context import read_surroundings
from saf_cli.models.contract import Model, Prediction
from saf_cli.picture import Adaptation, Box, Illumination, Picture, Strokes

_TILE_PIXELS = 2**19  # so that the peak memory does not depend on the size of the input
_TILE_HALOS = 14  # more pixels only where a tile would be fewer halos wide than this
_SHRINK = 0.98


@dataclass(frozen=True)
class Tile:
    """`box` of the frame with this index is labelled from the pixels of `context`, which have this light, these
    strokes and this adaptation. `confidence` says whether that is wanted. With a network's `cell`, it also reads its
    surroundings."""

    frame: int
    box: Box
    context: Box
    illumination: Illumination | None = None
    strokes: Strokes | None = None
    confidence: bool = False
    adaptation: Adaptation | None = None
    cell: float | None = None

    def read(self, scene: Scene) -> Picture:
        picture = scene.read(self.frame, self.context)
        if self.cell and picture.shape[-2:] != scene.frames[self.frame].shape[-2:]:
            picture = replace(picture, surroundings=read_surroundings(scene, self.frame, self.context, self.cell))
        picture = replace(picture, origin=tuple(part.start for part in self.context[-2:]))
        return replace(picture, illumination=self.illumination, strokes=self.strokes, adaptation=self.adaptation)

    def predict(self, model: Model, picture: Picture, progress: Progress | None = None) -> Prediction:
        return model.predict(picture, self.core, progress, confidence=self.confidence)

    @property
    def core(self) -> Box:
        """`box`, as a part of `context`."""
        pairs = zip(self.box, self.context, strict=True)
        return tuple(slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in pairs)


def tiles(
    index: int, shape: Sequence[int], size: Sequence[int], halo: Sequence[int], stride: int = 1
) -> Iterator[Tile]:
    """Along Y and X a context begins at a multiple of `stride`, so that its coarse cells are those of the whole."""
    strides = (1,) * (len(shape) - 2) + (stride, stride)
    for box in cut(shape, size):
        around = zip(box, halo, shape, strides, strict=True)
        context = (slice(-(-max(part.start - h, 0) // n) * n, min(part.stop + h, end)) for part, h, end, n in around)
        yield Tile(index, box, tuple(context))


def tile_size(shape: Sequence[int], halo: Sequence[int], work: int, bytes_per_pixel: int) -> tuple[int, ...]:
    """A size that fits into `work` bytes with its halo, and spends little on that."""
    worthwhile = max(_TILE_PIXELS, math.prod(_TILE_HALOS * max(reach, 1) for reach in halo))
    most = min(work // bytes_per_pixel, worthwhile)
    # Below this, a tile would be nearly all halo.
    least = [min(length, 2 * reach + max(reach // 2, 1)) for length, reach in zip(shape, halo, strict=True)]
    if math.prod(least) > most:
        more = describe_bytes(math.prod(least) * bytes_per_pixel - work)
        raise SafError(f"a tile with its halo does not fit; raise --max-memory by at least {more}, or lower --neigh")
    # An axis that stays whole needs no halo, so each choice of such axes is tried.
    floors = (floor for floor in itertools.product(*zip(least, shape, strict=True)) if math.prod(floor) <= most)
    sizes = (_shrunk(shape, halo, floor, most) for floor in floors)
    counts = tile_counts(shape, min(sizes, key=lambda size: overhead(shape, size, halo)))
    counts[int(np.argmax(counts))] += math.prod(counts) in (3, 5)  # so that two threads end together
    return tuple(tile_counts(shape, counts))


def _shrunk(shape: Sequence[int], halo: Sequence[int], floor: Sequence[int], most: int) -> tuple[int, ...]:
    """The size of a tile that has `most` pixels with its halo, and then no side below `floor`."""
    padded = list(shape)
    while math.prod(padded) > most:
        wide = (axis for axis, side in enumerate(padded) if side > floor[axis])
        axis = max(wide, key=lambda axis: padded[axis] / max(halo[axis], 1))
        padded[axis] = max(int(padded[axis] * _SHRINK), floor[axis])

    def inner(side: int, length: int, reach: int) -> int:
        half = -(-length // 2)  # of two tiles, each has a halo on one side only
        return length if side == length else half if half + reach <= side else side - 2 * reach

    return tuple(map(inner, padded, shape, halo))


def tile_counts(shape: Sequence[int], size: Sequence[int]) -> list[int]:
    return [-(-length // side) for length, side in zip(shape, size, strict=True)]


def overhead(shape: Sequence[int], size: Sequence[int], halo: Sequence[int]) -> float:
    """About how many times each pixel is computed."""
    axes = zip(shape, tile_counts(shape, size), halo, strict=True)
    return math.prod(1 + 2 * reach * (count - 1) / length for length, count, reach in axes)
