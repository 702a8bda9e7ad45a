"""Building frames from decoders, and from other frames."""

import itertools
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.images.axes import Layout, box_shape, describe_shape, whole_box
from saf_cli.io.images.calibration import Calibration
from saf_cli.io.images.colour import Encoding, find_dead_bands, is_measured, probes, stretch
from saf_cli.io.images.source import (
    MAX_PIECE_BYTES,
    Frame,
    check_channels,
    check_frame_count,
    check_has_pixels,
    dead_in_any,
)
from saf_cli.picture import Box, Picture

Loaded = TypeVar("Loaded")

_ALPHA_PROBES = 4
# By EXIF orientation: whether the stored rows are columns on the screen, and then which axes of the screen run back.
_ORIENTATIONS = {
    2: (False, (-1,)),
    3: (False, (-2, -1)),
    4: (False, (-2,)),
    5: (True, ()),
    6: (True, (-1,)),
    7: (True, (-2, -1)),
    8: (True, (-2,)),
}


def array_frames(
    layout: Layout,
    dtype: np.dtype,
    read_block: Callable[[Box], np.ndarray],
    encoding: Encoding,
    calibration: Calibration | None = None,
) -> list[Frame]:
    """The frames of a stored array, of which `read_block` reads any part that is not empty."""
    check_frame_count(layout.length("T"))
    check_channels(layout.length("C"))
    check_has_pixels(layout.shape)
    shape, count = layout.spatial(layout.shape), layout.length("C")

    def samples(index: int, box: Box) -> np.ndarray:
        if 0 in box_shape(box):
            return np.empty((*box_shape(box), count), dtype)
        return layout.arrange(read_block(layout.key(index, box)), box)

    @cache
    def dead_bands() -> tuple[int, ...]:
        # Where nodata is 0, one band that has it spoils no pixel.
        nodata = encoding.nodata or None
        if encoding.colour or encoding.alpha is not None or count == 1 or (dtype.kind != "f" and nodata is None):
            return encoding.dead
        found = find_dead_bands(lambda box: samples(box[0].start, box[1:]), (layout.length("T"), *shape), count, nodata)
        return tuple(sorted({*encoding.dead, *found}))

    def decode(index: int, box: Box) -> Picture:
        return replace(encoding, dead=dead_bands()).decode(samples(index, box))

    calibration = calibration or Calibration()
    frames = (_frame(shape, count, dtype, encoding, partial(decode, index)) for index in range(layout.length("T")))
    return [replace(frame, piecewise=True, calibration=calibration, dead_bands=dead_bands) for frame in frames]


def _frame(shape: tuple[int, ...], samples: int, dtype: np.dtype, encoding: Encoding, decode: Callable) -> Frame:
    """The frame of a file that stores `samples` values of `dtype` for each pixel."""
    channels, peak = encoding.channels(samples), encoding.decoded_peak(dtype)
    return Frame(shape, channels, encoding.dtype(dtype), encoding.colour, decode, peak)


def alpha_is_measured(layout: Layout, read_block: Callable[[Box], np.ndarray], encoding: Encoding) -> bool:
    """Whether a stored array has a band that is wrongly tagged as alpha, judged from a few places."""
    if encoding.alpha is None or encoding.model not in ("plain", "rgb") or 0 in layout.shape:
        return False
    count = layout.length("C")
    boxes = itertools.islice(probes(layout.spatial(layout.shape), count), _ALPHA_PROBES)
    rows = np.concatenate([layout.arrange(read_block(layout.key(0, box)), box).reshape(-1, count) for box in boxes])
    alpha = rows[:, encoding.alpha]
    # Colours that are multiplied by alpha cannot pass it.
    return is_measured(alpha) and not (encoding.premultiplied and (rows.max(axis=1) <= alpha).all())


def chunked(frames: list[Frame], chunks: tuple[int, ...], chunk_bytes: int, resources: ExitStack) -> list[Frame]:
    """Frames that are stored in pieces, each of which must be decoded whole."""
    if chunk_bytes > MAX_PIECE_BYTES:
        return [cached(frame, resources) for frame in frames]
    return [replace(frame, chunks=chunks) for frame in frames]


def whole_frame(
    shape: tuple[int, ...],
    samples: int,
    dtype: np.dtype,
    load: Callable[[], np.ndarray],
    encoding: Encoding,
    resources: ExitStack,
) -> Frame:
    """A frame whose samples `load` can only decode all at once."""

    def decode(box: Box) -> Picture:
        stored = load()
        if stored.shape[:2] != shape:
            raise damaged(f"its header says {describe_shape(shape)} but it holds {describe_shape(stored.shape[:2])}")
        return encoding.decode(stored.reshape(*shape, samples)).crop(box)

    return cached(_frame(shape, samples, dtype, encoding, decode), resources)


def cached(frame: Frame, resources: ExitStack) -> Frame:
    """Decodes `frame` at the first read, and keeps it until `resources` is closed."""
    whole = kept(partial(frame.decode, whole_box(frame.shape)), resources)
    return replace(frame, decode=lambda box: whole().crop(box), piecewise=False, chunks=None)


def kept(load: Callable[[], Loaded], resources: ExitStack) -> Callable[[], Loaded]:
    """Calls `load` once, and keeps its result until `resources` is closed."""
    remembered = cache(load)
    resources.callback(remembered.cache_clear)
    return one_at_a_time(remembered)


def one_at_a_time(function: Callable[..., Loaded]) -> Callable[..., Loaded]:
    """For a function that is not safe across threads."""
    lock = threading.Lock()

    def call(*arguments: Any) -> Loaded:
        with lock:
            return function(*arguments)

    return call


def upright(frame: Frame, orientation: object) -> Frame:
    """`frame` as a viewer shows it under an EXIF or TIFF orientation."""
    if not isinstance(orientation, int) or orientation not in _ORIENTATIONS:
        return frame
    transposed, reversed_axes = _ORIENTATIONS[orientation]
    *depth, y, x = range(len(frame.shape))
    order = (*depth, x, y) if transposed else (*depth, y, x)
    return reordered(frame, order, tuple(len(order) + axis for axis in reversed_axes))


def as_stored(frame: Frame, orientation: object) -> Frame:
    """Undoes `upright`."""
    return upright(frame, 8 if orientation == 6 else 6 if orientation == 8 else orientation)


def reordered(frame: Frame, order: tuple[int, ...], reversed_axes: tuple[int, ...]) -> Frame:
    """`frame` with its axes in this order, of which some then run back."""

    def permute(items: tuple) -> tuple:
        return tuple(items[axis] for axis in order)

    shape = permute(frame.shape)

    def turn(array: np.ndarray) -> np.ndarray:
        return np.flip(array.transpose(*order, *range(len(shape), array.ndim)), reversed_axes)

    def decode(box: Box) -> Picture:
        parts = list(box)
        for axis in reversed_axes:
            parts[axis] = slice(shape[axis] - box[axis].stop, shape[axis] - box[axis].start)
        stored = frame.decode(tuple(parts[order.index(axis)] for axis in range(len(shape))))
        return Picture(turn(stored.values), None if stored.valid is None else turn(stored.valid))

    letters = dict(zip(permute(tuple(frame.axes)), frame.axes, strict=True))
    sizes = {letters.get(axis, axis): size for axis, size in frame.calibration.sizes.items()}
    chunks, calibration = frame.chunks and permute(frame.chunks), replace(frame.calibration, sizes=sizes)
    return replace(frame, shape=shape, decode=decode, chunks=chunks, calibration=calibration)


def converted(frame: Frame, convert: Callable[[np.ndarray], np.ndarray], **changes: Any) -> Frame:
    """`frame` with `convert` applied to the values of each box. `changes` are the fields that this alters."""
    return replace(frame, decode=lambda box: frame.decode(box).converted(convert), **changes)


def restricted(frame: Frame, keep: Callable[[Box, np.ndarray], np.ndarray]) -> Frame:
    """`frame` with more pixels excluded. `keep` takes a box and its values, and says which pixels stay valid."""

    def decode(box: Box) -> Picture:
        picture = frame.decode(box)
        return Picture(picture.values, picture.mask & keep(box, picture.values))

    return replace(frame, decode=decode)


def masked(frame: Frame, mask: Frame) -> Frame:
    """`frame` without the pixels at which a 2-D mask of GDAL's is zero in any band."""
    return restricted(frame, lambda box, _: mask.decode(box[-2:]).values.min(axis=-1) > 0)


def stack(slices: list[Frame]) -> Frame:
    """The volume made of 2-D frames of one size and kind."""
    first = slices[0]

    def decode(box: Box) -> Picture:
        values = np.empty((*box_shape(box), first.channels), first.dtype)
        valid = np.empty(box_shape(box), bool)
        for z, frame in enumerate(slices[box[0]]):
            picture = frame.decode(box[1:])
            values[z], valid[z] = picture.values, picture.mask
        return Picture(values, valid)

    chunks, dead = None if first.chunks is None else (1, *first.chunks), partial(dead_in_any, slices)
    return replace(first, shape=(len(slices), *first.shape), decode=decode, chunks=chunks, dead_bands=dead)


def slice_of(volume: Frame, z: int) -> Frame:
    def decode(box: Box) -> Picture:
        picture = volume.decode((slice(z, z + 1), *box))
        return Picture(picture.values[0], None if picture.valid is None else picture.valid[0])

    return replace(volume, shape=volume.shape[1:], decode=decode, chunks=volume.chunks and volume.chunks[1:])


def apply_axes(frames: list[Frame], axes: str | None) -> list[Frame]:
    """Apply --axes to a format that fixes Y, X and C. It can only say whether the frames are times or slices."""
    spatial = (axes or "YX").removesuffix("C")
    if spatial in ("YX", "TYX"):
        return frames
    if spatial == "ZYX" and len(frames) > 1 and len({frame.shape for frame in frames}) == 1:
        return [stack(unify(frames))]
    raise SafError(f"--axes {axes} does not fit this file, whose format fixes its axes; leave out --axes")


def unify(frames: list[Frame]) -> list[Frame]:
    """Gives all frames the same channels and type: among colour frames, grey becomes RGB and 8 bits become 16."""
    kinds = dict.fromkeys((len(frame.shape), frame.channels, frame.dtype, frame.colour) for frame in frames)
    if len(kinds) == 1:
        return frames
    dimensions, _, dtypes, _ = (set(column) for column in zip(*kinds, strict=True))
    deepest = max(dtypes, key=lambda dtype: dtype.itemsize)
    alike = len(dimensions) == 1 and (len(dtypes) == 1 or dtypes == {np.dtype(np.uint8), np.dtype(np.uint16)})
    deepest_is_colour = any(frame.colour and frame.dtype == deepest for frame in frames)
    if alike and deepest_is_colour and all(frame.colour or frame.channels == 1 for frame in frames):
        return [_as_colour(frame, deepest) for frame in frames]
    found = ", ".join(f"{ndim}-D with {channels} × {dtype}" for ndim, channels, dtype, _ in list(kinds)[:3])
    raise SafError(f"its {len(frames)} frames differ in kind ({found}); pick one with --frame N")


def _as_colour(frame: Frame, dtype: np.dtype) -> Frame:
    peak = 65535 if dtype == np.uint16 else frame.peak

    def convert(values: np.ndarray) -> np.ndarray:
        values = stretch(values, frame.peak, peak, dtype) if frame.peak and peak else values
        return values if frame.colour else values.repeat(3, axis=-1)

    return converted(frame, convert, channels=3, dtype=dtype, colour=True, peak=peak)
