"""A file for each channel, as one image."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.frames import unify
from saf_cli.io.images.limits import check_channels
from saf_cli.io.images.slice_order import require_alike
from saf_cli.io.images.source import Frame, Source
from saf_cli.picture import Box, Picture

_SEPARATORS = r"[-_. ]+"
_REMEDY = "keep the channels of each image in a folder of their own"


def in_channel_order(paths: Sequence[Path]) -> list[Path]:
    """By name, with ch2 before ch10. Refuses the files of several images, such as a_DAPI, a_GFP, b_DAPI and b_GFP."""
    check_channels(len(paths))
    words = [re.split(rf"{_SEPARATORS}|(?<=\d)(?=\D)", _stem(path)) for path in paths]
    counts = [len(set(column)) for column in zip(*words, strict=False)]
    if len(paths) not in counts and sum(count > 1 for count in counts) > 1 and len(set(map(len, words))) == 1:
        raise SafError(
            f"the names of its {len(paths)} files, such as {paths[0].name}, count more than channels; {_REMEDY}"
        )
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name.casefold()))


def as_channels(folder: Path, paths: Sequence[Path], sources: Sequence[Source]) -> Source:
    """The opened files as one image, which lies where the first does."""
    for source in sources:
        source.frames = unify(source.frames)
    require_alike(paths, list(map(_describe, sources)), "is", _REMEDY)
    require_alike(paths, [source.frames[0].calibration.affine for source in sources], "lies at", _REMEDY)
    labels, files = _labels(paths), list(zip(paths, sources, strict=True))
    return replace(
        sources[0],
        path=folder,
        frames=[_joined(frames) for frames in zip(*(source.frames for source in sources), strict=True)],
        channel_names=tuple(name for label, one in zip(labels, sources, strict=True) for name in _names(label, one)),
        band_items=tuple(item for one in sources for item in one.band_items or [{}] * one.channels),
        notes=[f"{path.name}: {text}" for path, source in files for text in source.notes],
        warnings=[f"{path.name}: {text}" for path, source in files for text in source.warnings],
        calibrated=all(source.calibrated for source in sources),
        channel_pages=True,
    )


def _describe(source: Source) -> str:
    size = source.frames[0].pixel_size
    shapes = " and ".join(dict.fromkeys(describe_shape(frame.shape) for frame in source.frames))
    count = f"{len(source.frames)} frames of " * (len(source.frames) > 1)
    return f"{count}{shapes} pixels" + (f" of {size.sizes[-1]:.4g} {size.unit or 'units'}" if size else "")


def _stem(path: Path) -> str:
    return re.sub(r"(?i)(\.ome)?\.\w+(\.gz)?$", "", path.name)


def _labels(paths: Sequence[Path]) -> list[str]:
    """The words in which the names differ, so that a1_DAPI and a2_DAPI are the same channel of two images."""
    stems = list(map(_stem, paths))
    words = [re.split(f"({_SEPARATORS})", stem) for stem in stems]
    for end in (0, -1):
        while all(len(own) > 1 and own[end] == words[0][end] for own in words):
            for own in words:
                del own[end]
    labels = ["".join(own) for own in words]
    # A bare number would be taken for a channel's place.
    return [f"ch{label}" if label.isdigit() else label for label in labels]


def _names(label: str, source: Source) -> list[str]:
    parts = ("red", "green", "blue") if source.colour else source.channel_names or range(1, source.channels + 1)
    return [label] if source.channels == 1 else [f"{label} {part}" for part in parts]


def _joined(frames: Sequence[Frame]) -> Frame:
    dtype = np.result_type(*(frame.dtype for frame in frames))
    firsts = np.cumsum([0, *(frame.channels for frame in frames)]).tolist()

    def decode(box: Box) -> Picture:
        pictures = [frame.decode(box) for frame in frames]
        values = np.concatenate([picture.values for picture in pictures], axis=-1, dtype=dtype)
        return Picture(values, np.all([picture.mask for picture in pictures], axis=0))

    def dead_bands() -> tuple[int, ...]:
        return tuple(first + band for first, frame in zip(firsts, frames, strict=False) for band in frame.dead_bands())

    return replace(
        frames[0],
        channels=firsts[-1],
        dtype=dtype,
        colour=False,
        decode=decode,
        peak=max(frame.peak or 0 for frame in frames) if dtype.kind == "u" else None,
        piecewise=all(frame.piecewise for frame in frames),
        dead_bands=dead_bands,
    )
