"""The largest inputs that saf accepts, checked against a file's header before any pixel is decoded."""

import math

from saf_cli.errors import SafError
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.source import Frame

MAX_CHANNELS = 4096
MAX_FRAMES = 100_000
MAX_PIECEWISE_PIXELS = 10**12
MAX_WHOLE_PIXELS = 10**9
MAX_WHOLE_BYTES = 4 * 2**30
# A file with larger tiles, strips or chunks counts as one that is decoded whole.
MAX_PIECE_BYTES = 256 * 2**20

WHOLE_REMEDY = "convert it to a tiled TIFF or Zarr, which are read piece by piece"
TOO_MANY_PIXELS = f"it is too large to decode whole: over {MAX_WHOLE_PIXELS:,} pixels; {WHOLE_REMEDY}"


def check_frame_count(count: int) -> None:
    if count > MAX_FRAMES:
        raise SafError(f"it has {count:,} frames and the limit is {MAX_FRAMES:,}; split it, or correct --axes")


def check_channels(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise SafError(f"it has {channels:,} channels and the limit is {MAX_CHANNELS:,}; drop some, or correct --axes")


def check_limits(frames: list[Frame]) -> None:
    check_frame_count(len(frames))
    for frame in frames:
        check_channels(frame.channels)
        if 0 in (*frame.shape, frame.channels):
            raise SafError(f"it has no pixels (its size is {describe_shape(frame.shape)}); export it again")
        if frame.piecewise and math.prod(frame.shape) > MAX_PIECEWISE_PIXELS:
            raise SafError(
                f"it is too large: {describe_shape(frame.shape)} pixels, "
                f"and the limit is {MAX_PIECEWISE_PIXELS:,}; split it"
            )
    whole = [frame for frame in frames if not frame.piecewise]
    pixels = sum(math.prod(frame.shape) for frame in whole)
    size = sum(math.prod(frame.shape) * frame.channels * frame.dtype.itemsize for frame in whole)
    if pixels > MAX_WHOLE_PIXELS or size > MAX_WHOLE_BYTES:
        count = f"{len(whole)} frames of " if len(whole) > 1 else ""
        raise SafError(
            f"it is too large to decode whole: {count}{describe_shape(whole[0].shape)} pixels, {size / 2**30:.1f} GiB, "
            f"and the limit is {MAX_WHOLE_PIXELS:,} pixels or {MAX_WHOLE_BYTES // 2**30} GiB; {WHOLE_REMEDY}"
        )
