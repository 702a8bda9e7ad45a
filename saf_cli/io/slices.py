"""The files of a folder as one image: its numbered slices or frames, or its channels."""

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
from saf_cli.io.images.axes import FEW_CHANNELS, Layout, describe_shape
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
    """The files are slices, unless `axes` begins with a C or a T that they lack themselves. A Z is implied."""
    paths = list(one_of_each_set(paths))
    if not (axes and axes[0] in "TZC" and len(paths) > 1) or _has_first_axis(paths[0], axes, open_file):
        return _open_numbered(folder, paths, "Z", partial(open_file, axes), resources)
    open_part = partial(_open_part, axes[1:], open_file)
    if axes[0] != "C":
        return _open_numbered(folder, paths, axes[0], open_part, resources)
    paths, sources = in_channel_order(paths), []
    for path in paths:
        with naming(path.name), decoding():
            sources.append(open_part(path, resources))
    return as_channels(folder, paths, sources)


def _has_first_axis(path: Path, axes: str, open_file: OpenerWithAxes) -> bool:
    with suppress(SafError), decoding(), ExitStack() as resources:
        frames = open_file(axes, path, resources).frames
        has_axis = {"T": len(frames) > 1, "Z": len(frames[0].shape) == 3, "C": frames[0].channels > 1}
        # The samples of a colour picture would fit too, as a very short X.
        return frames[0].shape[-1] > FEW_CHANNELS and has_axis[axes[0]]
    return False


def _open_part(axes: str, open_file: OpenerWithAxes, path: Path, resources: ExitStack) -> Source:
    """A file that states its axes knows their order best."""
    with suppress(SafError):
        source = open_file(None, path, resources)
        if source.frames[0].axes == axes.replace("T", "") and (len(source.frames) > 1) == ("T" in axes):
            return source
    return open_file(axes, path, resources)


def _open_numbered(folder: Path, paths: Sequence[Path], axis: str, open_file: Opener, resources: ExitStack) -> Source:
    """Open the files along the `axis` Z or T. Each is opened again when it is read, since there may be thousands."""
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
    if formats[0] is DICOM and axis == "Z":
        with needing("medical", "reading DICOM"):
            from saf_cli.io.formats.dicom.reader import open_series
        return open_series(folder, paths, resources)
    paths = tuple(in_numeric_order(paths))
    warnings: list[str] = []
    if len(paths) <= _MOST_STAINS and len({tuple(_CHANNEL_NUMBER.findall(path.stem)) for path in paths}) > 1:
        warnings.append(f"its files are named like channels, but were read along {axis}; if they are, add --axes CYX")
    sources = [_header(path, axis, open_file, warnings) for path in paths]
    frames = [_as_piece(source.frames[0]) for source in sources]
    kinds = [f"{describe_shape(frame.shape)} pixels of {frame.channels} × {frame.dtype}" for frame in frames]
    require_alike(paths, kinds, "is")
    calibrated = all(source.calibrated for source in sources)
    whole = replace(sources[0], path=folder, frames=frames, warnings=warnings, calibrated=calibrated)
    if axis == "T":
        require_alike(paths, [frame.calibration.affine for frame in frames], "lies at")
        if whole.layout and whole.layout.axes == "XYZ":  # scans keep their place in a NIfTI file
            return replace(whole, layout=Layout("XYZT", (*whole.layout.shape, len(frames))))
    else:
        volume = stack(frames)
        # A slice says nothing about the distance to the next.
        sizes = {letter: size for letter, size in volume.calibration.sizes.items() if letter != "Z"}
        whole.frames = [replace(volume, calibration=replace(volume.calibration, sizes=sizes))]
        whole.slice_files = paths
    return replace(whole, container="tiff" if whole.container == "nifti" else whole.container, layout=None)


def _header(path: Path, axis: str, open_file: Opener, warnings: list[str]) -> Source:
    """Open a slice or a frame, and keep only its description."""
    with naming(path.name), decoding(), ExitStack() as resources:
        source = open_file(path, resources)
        if len(source.frames) > 1:
            raise SafError("it holds more than one frame; leave out --stack")
        (frame,) = source.frames
        if axis == "Z" and len(frame.shape) > 2:
            raise SafError("it holds more than one slice; leave out --stack, or add --axes TZYX for a time series")
        check_limits(source.frames)
        # Only what describes the frame is kept: its decoder would keep the whole parsed file alive.
        dead = frame.dead_bands()
        decode = partial(_read_slice, path, open_file, warnings)
        source.frames = [replace(frame, decode=decode, dead_bands=lambda: dead)]
        return source


def _as_piece(frame: Frame) -> Frame:
    """The file as a chunk of its stack, which can be read without the others."""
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
