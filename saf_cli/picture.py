"""The one layout in which pixels travel through the package."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.errors import SafError

Box = tuple[slice, ...]
NOTHING_VALID = "no pixel is valid: all are masked, transparent, NaN or nodata; check the image and its mask"


@dataclass(frozen=True, eq=False)
class Illumination:
    """The light over an image of this `shape`, for a picture that begins at `origin` within it.

    `surface` has the Legendre coefficients of the gain's logarithm. The gain multiplies a value's distance from
    `black`. `levels` are quantiles of the logarithm of that distance, under even light. `sharpening` is by how many
    nats that lowers its entropy.
    """

    shape: tuple[int, ...]
    origin: tuple[int, ...]
    surface: np.ndarray
    black: float
    levels: np.ndarray
    sharpening: float
    ground: float = 0.0  # the median value under even light, above the black level

    def within(self, box: Box) -> "Illumination":
        starts = [part.start or 0 for part in box] + [0] * (len(self.shape) - len(box))
        return replace(self, origin=tuple(old + new for old, new in zip(self.origin, starts, strict=True)))


@dataclass(frozen=True, eq=False)
class Nearness:
    """How near each class's strokes are, at every `steps`-th pixel, classes last.

    The picture begins `origin` pixels after the first of these.
    """

    evidence: np.ndarray
    steps: tuple[int, ...]
    origin: tuple[int, ...]

    def within(self, box: Box) -> "Nearness":
        axes = list(zip(box, self.steps, self.origin, strict=True))
        cells = tuple(slice((at + part.start) // step, (at + part.stop) // step + 2) for part, step, at in axes)
        return Nearness(self.evidence[cells], self.steps, tuple((at + part.start) % step for part, step, at in axes))


@dataclass(frozen=True, eq=False)
class Strokes:
    """The valid pixels that the user has marked, a row each: their positions, their classes from 0, and the folds in
    which they are held out. `source` numbers the drawn inputs. A part of a picture keeps that and its `nearness`, even
    if it has no marked pixel."""

    places: np.ndarray
    classes: np.ndarray
    folds: np.ndarray
    nearness: Nearness | None = None
    source: int = 0

    def take(self, rows: np.ndarray) -> "Strokes":
        return replace(self, places=self.places[rows], classes=self.classes[rows], folds=self.folds[rows])

    def within(self, box: Box) -> "Strokes":
        """`box` has a start and a stop on every axis."""
        starts, stops = np.array([(part.start, part.stop) for part in box], self.places.dtype).T
        inside = self.take(((starts <= self.places) & (self.places < stops)).all(axis=1))
        return replace(inside, places=inside.places - starts, nearness=self.nearness and self.nearness.within(box))


@dataclass(frozen=True, eq=False)
class Probe:
    """Some valid pixels of a whole image of this many `pixels` and this `dtype`, by which its exposure is judged.

    For each of the `places` and each band, `stats` has the level, the slope and the noise of the 3 × 3 pixels there.
    `pixel_size` is a pixel's width with its unit. `calibrated` values are physical quantities, as those of CT are.
    """

    places: np.ndarray
    stats: np.ndarray
    dtype: np.dtype
    pixels: float
    light: Illumination | None = None
    pixel_size: tuple[float, str] | None = None
    calibrated: bool = False


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What makes an image look like those that a model was learned from.

    Each channel becomes `gain` · value + `offset`, unless `gain` is None. `zoom` of its pixels are as wide as one of
    theirs. The picture begins at `origin` along Y and X within the image.
    """

    gain: np.ndarray | None
    offset: np.ndarray
    zoom: float = 1.0
    origin: tuple[int, ...] = (0, 0)

    @property
    def changes(self) -> bool:
        """Whether any value changes."""
        return self.gain is not None and bool((self.gain != 1).any() or self.offset.any())

    def within(self, box: Box) -> "Adaptation":
        """`box` has a start on every axis."""
        return replace(self, origin=tuple(at + part.start for at, part in zip(self.origin, box[-2:], strict=True)))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What lies around a part of an image, for a network that sees farther than a halo reaches.

    `picture` has the means of blocks of this side along Y and X, from the block with the indices `corner` on. The image
    has this `shape` along Y and X, and the part begins at `origin`. They were read for cells `cell` pixels wide.
    """

    picture: "Picture"
    block: int
    corner: tuple[int, ...]
    shape: tuple[int, ...]
    origin: tuple[int, ...]
    cell: float


@dataclass(frozen=True)
class Picture:
    """An image or a volume in its source's units.

    `values` is Y × X × C or Z × Y × X × C; grey has C = 1. `valid` has the spatial shape and is False at excluded
    pixels, whose values may be anything; None means that all count. `spacing` is a pixel's size along each spatial
    axis, in any one unit; None means equal. A part of a larger image may bring that one's `illumination`, its
    `probe` to be learned from, its `adaptation` to be labelled with, and its `surroundings`. A crop keeps only the
    first. A tile knows its `origin` along Y and X. A crop that was `sought` for its rare values says nothing about
    how common they are.
    """

    values: np.ndarray
    valid: np.ndarray | None = None
    spacing: tuple[float, ...] | None = None
    illumination: Illumination | None = None
    strokes: Strokes | None = None
    probe: Probe | None = None
    adaptation: Adaptation | None = None
    surroundings: Surroundings | None = None
    origin: tuple[int, ...] = (0, 0)
    sought: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def channels(self) -> int:
        return self.values.shape[-1]

    @property
    def mask(self) -> np.ndarray:
        return np.ones(self.shape, bool) if self.valid is None else self.valid

    @property
    def is_drawn_on(self) -> bool:
        return bool(self.strokes and len(self.strokes.places))

    def gather(self, array: np.ndarray) -> np.ndarray:
        """The entries of a spatial array at the valid pixels, one row each, in row-major order."""
        if self.valid is not None and array.ndim == self.valid.ndim:
            return array[self.valid]
        rows = array.reshape(-1, *array.shape[len(self.shape) :])
        return rows if self.valid is None else rows.compress(self.valid.ravel(), axis=0)  # a mask is slow on short rows

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `gather`, with zeros at excluded pixels."""
        if self.valid is None:
            return rows.reshape(*self.shape, *rows.shape[1:])
        array = np.zeros((*self.shape, *rows.shape[1:]), rows.dtype)
        array[self.valid] = rows
        return array

    def crop(self, box: Box) -> "Picture":
        valid, light = None if self.valid is None else self.valid[box], self.illumination
        return Picture(self.values[box], valid, self.spacing, light and light.within(box), sought=self.sought)

    def pick(self, channels: Sequence[int] | None) -> "Picture":
        """With only these channels, counted from 0; None means all."""
        return self if channels is None else self.converted(lambda values: values.take(channels, axis=-1))

    def converted(self, convert: Callable[[np.ndarray], np.ndarray]) -> "Picture":
        """With each pixel's values converted, and those of its surroundings alike."""
        around = self.surroundings and replace(self.surroundings, picture=self.surroundings.picture.converted(convert))
        return replace(self, values=convert(self.values), surroundings=around)


def count_valid(pictures: Sequence[Picture]) -> int:
    return sum(int(np.count_nonzero(picture.mask)) for picture in pictures)


def require_valid(pictures: Sequence[Picture]) -> None:
    if not any(picture.mask.any() for picture in pictures):
        raise SafError(NOTHING_VALID)


def gather_all(pictures: Sequence[Picture]) -> np.ndarray:
    """The values of all valid pixels, one row each, picture after picture."""
    rows = [picture.gather(picture.values) for picture in pictures]
    return np.ascontiguousarray(rows[0]) if len(rows) == 1 else np.concatenate(rows)


def scatter_all(pictures: Sequence[Picture], rows: np.ndarray) -> list[np.ndarray]:
    """The inverse of `gather_all`, for anything that has one entry per row."""
    ends = np.cumsum([np.count_nonzero(picture.mask) for picture in pictures])
    return [picture.scatter(part) for picture, part in zip(pictures, np.split(rows, ends[:-1]), strict=True)]
