"""Formats that hold plain arrays: what the readers of instruments' files share, and NumPy's .npy.

A file may hold several images, its scenes. A path through the file, as in a.lif/Series1, names one of them.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.archive import read_npy_header
from saf_cli.io.images.axes import Layout, fit_axes, guess_axes
from saf_cli.io.images.calibration import length_symbol, parse_time_step, stated_sizes, without_placeholder
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import array_frames, chunked, kept, one_at_a_time, restricted
from saf_cli.io.images.scratch import RawArray, read_into
from saf_cli.io.images.source import MAX_WHOLE_BYTES, WHOLE_REMEDY, Source
from saf_cli.io.registry import enclosing_file
from saf_cli.messages import Remarks
from saf_cli.picture import Box

Read = Callable[[Box], np.ndarray]
# What describes each image, by its name. It is called only for the chosen one, so that an odd image spoils no other.
Scenes = Mapping[str, Callable[[], "Array"]]
Image = TypeVar("Image")

_MOST_LISTED = 12
_NAME_LENGTH = 50


@dataclass(frozen=True)
class Array:
    """An image as it is stored. `read` returns any part of it, and is called by one thread at a time.

    `axes` has one of T, Z, Y, X and C for each axis, or S for red, green and blue. `steps` has a size and a unit by
    the axis' position, so that they follow it under --axes. `chunks` is the shape of the pieces that must be decoded
    whole, and `is_whole` says that all of it is held in memory. `recorded` is like `read`, and says which values the
    instrument has filled. No pixel `from_microscope` is a metre wide.
    """

    format: str
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Read
    steps: Mapping[int, tuple[Any, Any]] = field(default_factory=dict)
    channel_names: Sequence[str] = ()
    bits: int | None = None
    chunks: tuple[int, ...] | None = None
    is_whole: bool = False
    recorded: Read | None = None
    warning: str | None = None
    nodata: float | None = None
    from_microscope: bool = True

    def source(self, path: Path, axes: str | None, resources: ExitStack) -> Source:
        layout = Layout(fit_axes(axes, self.shape) if axes else self.axes.replace("S", "C"), self.shape)
        if "Y" not in layout.axes or "X" not in layout.axes:
            raise SafError("it holds a spectrum or a line scan, and no image; give a file with the axes Y and X")
        steps = {layout.axes[place]: step for place, step in self.steps.items()}
        lengths = {axis: step for axis, step in steps.items() if axis in "ZYX" and length_symbol(step[1])}
        stated = stated_sizes(self.format, lengths)
        calibration = without_placeholder(stated) if self.from_microscope else stated
        frames = array_frames(layout, self.dtype, one_at_a_time(self.read), self._encoding(layout), calibration)
        if self.recorded:
            frames = [restricted(frame, partial(_recorded, self.recorded, layout, i)) for i, frame in enumerate(frames)]
        if self.is_whole:
            frames = [replace(frame, piecewise=False) for frame in frames]
        elif self.chunks:
            size = math.prod(self.chunks) * self.dtype.itemsize
            frames = chunked(frames, layout.spatial(self.chunks), size, resources)
        source = Source(path, frames, "tiff", self.nodata, self._names(layout), Remarks(warnings=[self.warning]))
        # Frames may also count tiles or views, and are then no time series.
        if "T" in steps and sum(self.shape[place] > 1 for place in layout.places("T")) == 1:
            source.time_step = parse_time_step(*steps["T"])
        source.channel_pages = layout.length("C") > 1 and not source.colour
        return source

    def _samples(self) -> int:
        return self.shape[self.axes.index("S")] if "S" in self.axes else 1

    def _encoding(self, layout: Layout) -> Encoding:
        if not self._samples() == layout.length("C") >= 3:
            return Encoding(nodata=self.nodata)
        peak = 2**self.bits - 1 if self.bits and 8 < self.bits < 16 else None
        return Encoding("rgb", 3 if self._samples() == 4 else None, peak=peak, nodata=self.nodata)

    def _names(self, layout: Layout) -> tuple[str, ...]:
        names = tuple(self.channel_names)
        if self._samples() == 3:  # a colour camera's picture under each of several lights
            names = tuple(f"{name} {colour}" for name in names for colour in ("red", "green", "blue") if names[1:])
        return names if len(names) == layout.length("C") and any(names) else ()


def _recorded(recorded: Read, layout: Layout, frame: int, box: Box, values: np.ndarray) -> np.ndarray:
    return layout.arrange(recorded(layout.key(frame, box)), box).max(axis=-1)


def require_decodable(size: int) -> None:
    """Refuse more bytes than a library may be asked to decode at once."""
    if size > MAX_WHOLE_BYTES:
        raise SafError(
            f"it is too large to decode whole: {size / 2**30:.1f} GiB, and the limit is {MAX_WHOLE_BYTES // 2**30} "
            f"GiB; {WHOLE_REMEDY}"
        )


def read_once(load: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: np.dtype, resources: ExitStack) -> Read:
    """For an array that `load` can only decode all at once. It is kept until `resources` is closed."""
    require_decodable(math.prod(shape) * dtype.itemsize)
    whole = kept(load, resources)
    return lambda key: whole().reshape(shape)[key]


def unpacked(stream: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """The next values in a decompressing stream. It unpacks no more than the header has announced."""
    values = np.empty(shape, dtype)
    read_into(values, stream)
    stream.read(1)  # the checksum is tested at the end of the stream
    return values


def scene_names(stated: Sequence[str | None]) -> list[str]:
    """The instrument's names, made fit for a file's name on any system. Where they do not tell the scenes apart,
    numbers do."""
    names = [re.sub(r"[^\w+.-]+", "_", name or "")[-_NAME_LENGTH:].strip("_.") for name in stated]
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"scene{number}_{name}".rstrip("_") for number, name in enumerate(names, 1)]


def chosen_scene(scenes: Mapping[str, Image], path: Path) -> Image:
    """The image that `path` names. A file with one image needs no name."""
    if not scenes:
        raise SafError("it holds no image; check that it is the right file")
    file = enclosing_file(path)
    name = next(iter(scenes)) if file == path and len(scenes) == 1 else path.relative_to(file).as_posix()
    if name not in scenes:
        listing = ", ".join(list(scenes)[:_MOST_LISTED]) + (", ..." if len(scenes) > _MOST_LISTED else "")
        cause = f"it holds {len(scenes):,} images" if file == path else f"{file.name} has no image {name}, but these"
        raise SafError(f"{cause} ({listing}); give the path of one, such as {file / next(iter(scenes))}")
    return scenes[name]


def is_rgb_array(layout: Layout) -> bool:
    """By convention, a last axis of three channels is red, green and blue."""
    return layout.axes[-1] == "C" and layout.shape[-1] == layout.length("C") == 3


def open_npy(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    with path.open("rb") as file:
        shape, fortran, dtype = read_npy_header(file)
        offset = file.tell()
    layout = Layout(fit_axes(axes, shape) if axes else guess_axes(shape), shape)

    def read_block(key: Box) -> np.ndarray:
        return array.read(key[::-1]).T if fortran else array.read(key)

    # The frames come first because they refuse pickled objects, whose size the header does not give.
    frames = array_frames(layout, dtype, read_block, Encoding("rgb" if is_rgb_array(layout) else "plain"))
    array = RawArray(path, offset, shape[::-1] if fortran else shape, dtype)
    return Source(path, frames)
