"""The axes of a stored array: which is time, depth, height, width or channel, and boxes along them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.picture import Box

# An unnamed axis up to this long may well hold channels.
FEW_CHANNELS = 4
_AXIS_NAMES = {
    "T": ("t", "time", "frame"),
    "C": ("c", "s", "channel", "channels", "band", "bands", "rgb", "wavelength"),
    "Z": ("z", "depth"),
    "Y": ("y", "row", "height", "lat", "latitude"),
    "X": ("x", "col", "column", "width", "lon", "longitude"),
}
_LETTERS = {name: letter for letter, names in _AXIS_NAMES.items() for name in names}


class AmbiguousAxesError(SafError):
    """A file that does not say what its axes are, and whose shape does not either."""


def parse_axes(text: str) -> str:
    """The value of --axes in capitals, with S (samples) spelled C."""
    axes = text.strip().upper().replace("S", "C")
    if set(axes) - set("TZYXC") or axes.count("Y") != 1 or axes.count("X") != 1 or axes.count("Z") > 1:
        raise OptionError(f"--axes takes Y and X, and optionally T, Z and C, as in ZYX or CYX; got {text!r}")
    return axes


def fit_axes(axes: str, shape: tuple[int, ...]) -> str:
    """One letter for each stored axis. The user need not name axes of length 1."""
    if len(axes) == len(shape):
        return axes
    if len(axes) != sum(length != 1 for length in shape):
        raise SafError(
            f"--axes {axes} names {len(axes)} axes but the file has {len(shape)} ({describe_shape(shape)}); "
            "give one letter for each"
        )
    letters = iter(axes)
    return "".join("T" if length == 1 else next(letters) for length in shape)


def named_axes(names: Iterable[object], count: int) -> str | None:
    """The letters for a file's names of its `count` axes, if it names them all."""
    axes = "".join(_LETTERS.get(str(name).lower(), "") for name in names)
    return axes if len(axes) == count and axes.count("Y") == axes.count("X") == 1 and axes.count("Z") <= 1 else None


def ambiguous(shape: tuple[int, ...]) -> AmbiguousAxesError:
    examples = {3: "ZYX, YXC, CYX or TYX", 4: "ZYXC, ZCYX, CZYX or TZYX"}.get(len(shape), "TZCYX or TCZYX")
    return AmbiguousAxesError(
        f"its axes ({describe_shape(shape)}) are ambiguous; name them with --axes, such as {examples}"
    )


def guess_axes(shape: tuple[int, ...]) -> str:
    """The axes of a bare array, where its shape leaves only one ordinary reading."""
    if len(shape) < 2:
        raise SafError(f"it has {len(shape)} axes and an image needs at least 2; reshape the array")
    if len(shape) == 2:
        return "YX"
    if len(shape) == 3 and shape[-1] <= FEW_CHANNELS:
        return "YXC"
    if shape[0] == 1:
        return "T" + guess_axes(shape[1:])
    if len(shape) == 4 and shape[-1] <= FEW_CHANNELS < min(shape[:-1]):
        return "ZYXC"
    raise ambiguous(shape)


@dataclass(frozen=True)
class Layout:
    """How a file stores its array: a letter and a length for each axis.

    T counts frames, Z, Y and X are spatial, and C holds channels. T and C may each occur more than once.
    """

    axes: str
    shape: tuple[int, ...]

    def places(self, letter: str) -> list[int]:
        return [place for place, axis in enumerate(self.axes) if axis == letter]

    def length(self, letter: str) -> int:
        return math.prod(self.shape[place] for place in self.places(letter))

    @property
    def spatial_axes(self) -> str:
        return "YX" if self.length("Z") == 1 else "ZYX"

    def spatial(self, lengths: tuple[int, ...]) -> tuple[int, ...]:
        """The entries of `lengths`, which has one for each stored axis, that belong to the frame's axes."""
        return tuple(lengths[self.axes.index(axis)] for axis in self.spatial_axes)

    def key(self, frame: int, box: Box) -> Box:
        """The slices of the stored array that hold this box of this frame."""
        key = list(whole_box(self.shape))
        for axis, part in zip(self.spatial_axes, box, strict=True):
            key[self.axes.index(axis)] = part
        for place in reversed(self.places("T")):
            frame, index = divmod(frame, self.shape[place])
            key[place] = slice(index, index + 1)
        return tuple(key)

    def arrange(self, block: np.ndarray, box: Box) -> np.ndarray:
        """The stored values of a box, with their axes in the order of a frame: spatial axes, then channels."""
        order = sorted(range(len(self.axes)), key=lambda position: "TZYXC".index(self.axes[position]))
        return block.transpose(order).reshape(*box_shape(box), self.length("C"))


def complete_box(box: Box | None, shape: tuple[int, ...]) -> tuple[Box, Box]:
    """A box with a start and a stop inside `shape` on every axis, and the slices that then apply its steps."""
    parts = (*(box or ()), *[slice(None)] * (len(shape) - len(box or ())))
    ranges = [part.indices(length) for part, length in zip(parts, shape, strict=True)]
    whole = tuple(slice(start, max(start, stop)) for start, stop, _ in ranges)
    return whole, tuple(slice(None, None, step) for _, _, step in ranges)


def whole_box(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def describe_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def cut(shape: Sequence[int], size: Sequence[int], near: Box | None = None) -> Iterator[Box]:
    """Boxes of `size`, smaller at the far edges, in row-major order: all, or those that meet the box `near`."""
    sides = []
    for end, side, part in zip(shape, size, near or whole_box(shape), strict=True):
        sides.append([slice(at, min(at + side, end)) for at in range(part.start - part.start % side, part.stop, side)])
    return itertools.product(*sides)


def in_bands(shape: Sequence[int], pixels: int = 2**22) -> Iterator[Box]:
    """Boxes of whole rows, and of about so many pixels, that cover a frame."""
    *depth, _, width = shape
    return cut(shape, [1] * len(depth) + [max(pixels // width, 1), width])


def overlap(first: Box, second: Box) -> tuple[Box, Box]:
    """Where the part that two boxes share lies within the first, and within the second."""

    def within(own: slice, other: slice) -> slice:
        return slice(max(other.start - own.start, 0), min(own.stop, other.stop) - own.start)

    return tuple(map(within, first, second)), tuple(map(within, second, first))


def flat_indices(box: Box, shape: Sequence[int], axes: Iterable[int]) -> list[int]:
    """The row-major numbers of the box's cells, in a grid that has only these `axes` of `shape`."""
    numbers = [0]
    for axis in axes:
        numbers = [number * shape[axis] + i for number in numbers for i in range(box[axis].start, box[axis].stop)]
    return numbers
