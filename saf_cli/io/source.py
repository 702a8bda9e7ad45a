"""An opened image file: its frames, and what the outputs must carry over from it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from saf_cli.files.guard import decoding
from saf_cli.picture import Box, Picture


@dataclass(frozen=True)
class Calibration:
    """A voxel's size and the first voxel's position, by axis letter, as far as the file states them."""

    sizes: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    origin: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Frame:
    """One image (Y, X) or volume (Z, Y, X) of a file.

    `piecewise` says that a box can be read without decoding the whole; `chunks` is then the spatial shape of the
    pieces in which it is stored, or None if any box costs only its own size. `decode` takes a complete box.
    `peak` is the value of white in an unsigned image, such as 4095 for 12 bits.
    """

    shape: tuple[int, ...]
    channels: int
    dtype: np.dtype
    colour: bool
    decode: Callable[[Box], Picture]
    peak: int | None = None
    piecewise: bool = False
    chunks: tuple[int, ...] | None = None
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def axes(self) -> str:
        return "ZYX"[-len(self.shape) :]

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """A voxel's size along each axis, or None where the file does not give them all."""
        sizes = self.calibration.sizes
        return tuple(sizes[axis] for axis in self.axes) if sizes.keys() >= set(self.axes) else None

    def read(self, box: Box | None = None) -> Picture:
        """The pixels in `box`, C-contiguous. Safe across threads. They may be shared with a cache: do not modify."""
        complete, steps = complete_box(box, self.shape)
        with decoding():
            picture = self.decode(complete).crop(steps)
            valid = None if picture.valid is None or picture.valid.all() else np.ascontiguousarray(picture.valid)
            return Picture(np.ascontiguousarray(picture.values), valid, self.spacing)


@dataclass
class Source:
    """An open file, to be used as a context manager. All its frames share `channels`, `dtype` and `colour`.

    `channel_names` are as the file states them. The other fields after `container` serve the writer and `open_mask`.
    """

    path: Path
    frames: list[Frame]
    container: Literal["tiff", "zarr", "other"] = "other"
    nodata: float | None = None
    channel_names: tuple[str, ...] = ()
    has_alpha: bool = False
    # TIFF tags that place the pixels on the globe, as (code, type, count, value).
    geo_tags: tuple[tuple[int, int, int, Any], ...] = ()
    # Pixels per unit along X and Y, and TIFF's code for that unit.
    resolution: tuple[float, float, int] | None = None
    ome_zarr: bool = False
    zarr_format: Literal[2, 3] = 3
    # tifffile stores a boolean array as min-is-white, so that its True is shown, and read, as black.
    true_is_black: bool = False
    # The 1-based number of the frame that was picked from several.
    picked_frame: int | None = None
    resources: ExitStack = field(default_factory=ExitStack, repr=False)

    @property
    def channels(self) -> int:
        return self.frames[0].channels

    @property
    def dtype(self) -> np.dtype:
        return self.frames[0].dtype

    @property
    def colour(self) -> bool:
        """Whether the channels are display red, green and blue."""
        return self.frames[0].colour

    def close(self) -> None:
        """Close the file and its masks, and drop the decoded pixels."""
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def complete_box(box: Box | None, shape: tuple[int, ...]) -> tuple[Box, Box]:
    """A box with a start and a stop inside `shape` on every axis, and the slices that then apply its steps."""
    parts = (*(box or ()), *[slice(None)] * (len(shape) - len(box or ())))
    ranges = [part.indices(length) for part, length in zip(parts, shape, strict=True)]
    return (
        tuple(slice(start, max(start, stop)) for start, stop, _ in ranges),
        tuple(slice(None, None, step) for _, _, step in ranges),
    )


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def describe_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
