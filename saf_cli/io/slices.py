"""The files of a folder as one image: its numbered slices, or its channels."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.extras import needing
from saf_cli.files.guard import decoding, naming
from saf_cli.io.channel_files import as_channels, in_channel_order
from saf_cli.io.images.axes import FEW_CHANNELS, describe_shape
from saf_cli.io.images.frames import stack
from saf_cli.io.images.limits import check_frame_count, check_limits
from saf_cli.io.images.slice_order import in_numeric_order, require_alike
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.listing import one_of_each_set
from saf_cli.io.registry import DICOM, detect_format
from saf_cli.picture import Box, Picture

Opener = Callable[[Path, ExitStack], Source]
OpenerWithAxes = Callable[[str | None, Path, ExitStack], Source]

_CHANNEL_NUMBER = re.compile(r"(?i)(?<![a-z])(?:c|ch|channel|w)[-_ ]?(\d+)")
_MOST_STAINS = 8  # more files than this, numbered like c001, are slices


def open_folder(
    folder: Path, paths: Sequence[Path], axes: str | None, open_file: OpenerWithAxes, resources: ExitStack
) -> Source:
    """The files are slices, unless `axes` begins with a C that they lack themselves. A Z that they lack is implied."""
    paths = list(one_of_each_set(paths))
    if axes and axes[0] in "CZ" and len(paths) > 1 and not _has_first_axis(paths[0], axes, open_file):
        if axes[0] == "Z":
            return _open_slices(folder, paths, partial(open_file, axes[1:]), resources)
        paths = in_channel_order(paths)
        sources = [_channel(path, axes[1:], open_file, resources) for path in paths]
        return as_channels(folder, paths, sources)
    return _open_slices(folder, paths, partial(open_file, axes), resources)


def _has_first_axis(path: Path, axes: str, open_file: OpenerWithAxes) -> bool:
    with suppress(SafError), decoding(), ExitStack() as resources:
        frame = open_file(axes, path, resources).frames[0]
        # The samples of a colour picture would fit too, as a very short X.
        return frame.shape[-1] > FEW_CHANNELS and (len(frame.shape) == 3 if axes[0] == "Z" else frame.channels > 1)
    return False


def _channel(path: Path, axes: str, open_file: OpenerWithAxes, resources: ExitStack) -> Source:
    with naming(path.name), decoding():
        # A file that states its axes knows their order best.
        with suppress(SafError):
            source = open_file(None, path, resources)
            if source.frames[0].axes == axes.replace("T", "") and (len(source.frames) > 1) == ("T" in axes):
                return source
        return open_file(axes, path, resources)


def _open_slices(folder: Path, paths: Sequence[Path], open_file: Opener, resources: ExitStack) -> Source:
    """Open the files as one volume. Each is opened again when it is read, since there may be thousands."""
    if not paths:
        raise SafError("the folder holds no images; check it")
    check_frame_count(len(paths))
    if len(paths) == 1:
        with naming(paths[0].name):
            return replace(open_file(paths[0], resources), path=folder)
    formats = []
    for path in paths:
        with naming(path.name), decoding():
            formats.append(detect_format(path))
    require_alike(paths, [row.name for row in formats], "is")
    if formats[0] is DICOM:
        with needing("medical", "reading DICOM"):
            from saf_cli.io.formats.dicom.reader import open_series
        return open_series(folder, paths, resources)
    paths = tuple(in_numeric_order(paths))
    warnings: list[str] = []
    if len(paths) <= _MOST_STAINS and len({tuple(_CHANNEL_NUMBER.findall(path.stem)) for path in paths}) > 1:
        warnings.append("its files are named like channels, but were read as slices; if they are, add --axes CYX")
    sources = [_header(path, open_file, warnings) for path in paths]
    first, frames = sources[0], [source.frames[0] for source in sources]
    kinds = [f"{describe_shape(frame.shape)} pixels of {frame.channels} × {frame.dtype}" for frame in frames]
    require_alike(paths, kinds, "is")
    volume = stack([_as_piece(frame) for frame in frames])
    # A slice says nothing about the distance to the next.
    sizes = {axis: size for axis, size in volume.calibration.sizes.items() if axis != "Z"}
    volume = replace(volume, calibration=replace(volume.calibration, sizes=sizes))
    first.calibrated = all(source.calibrated for source in sources)
    container = "tiff" if first.container == "nifti" else first.container
    return replace(
        first, path=folder, frames=[volume], container=container, warnings=warnings, layout=None, slice_files=paths
    )


def _header(path: Path, open_file: Opener, warnings: list[str]) -> Source:
    """Open a slice, and keep only its description."""
    with naming(path.name), decoding(), ExitStack() as resources:
        source = open_file(path, resources)
        if len(source.frames) > 1 or len(source.frames[0].shape) > 2:
            raise SafError("it holds more than one slice; leave out --stack")
        check_limits(source.frames)
        # Only what describes the slice is kept: its decoder would keep the whole parsed file alive.
        (frame,) = source.frames
        dead = frame.dead_bands()
        decode = partial(_read_slice, path, open_file, warnings)
        source.frames = [replace(frame, decode=decode, dead_bands=lambda: dead)]
        return source


def _as_piece(frame: Frame) -> Frame:
    """The slice as a chunk of its volume, which can be read without the other slices."""
    return frame if frame.piecewise else replace(frame, piecewise=True, chunks=frame.shape)


def _read_slice(path: Path, open_file: Opener, warnings: list[str], box: Box) -> Picture:
    with naming(path.name), decoding(), ExitStack() as resources:
        source = open_file(path, resources)
        picture = source.frames[0].decode(box)
    # Each kind of warning is given for one slice only.
    warnings += [f"{path.name}: {text}" for text in source.warnings if not is_among(text, warnings)]
    return picture


def is_among(text: str, warnings: list[str]) -> bool:
    """Whether there is a warning of this kind already, which is one with the same remedy."""
    remedy = text.rpartition("; ")[2]
    return any(warning.endswith(remedy) for warning in warnings)
