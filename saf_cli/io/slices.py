"""Several files as one image: its slices, times or channels, from a folder or by what --pattern finds in names."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError, SafError, needing
from saf_cli.files.guard import decoding, naming
from saf_cli.io.images.axes import FEW_CHANNELS, Layout, describe_shape
from saf_cli.io.images.frames import stack, unify
from saf_cli.io.images.source import Frame, Source, check_channels, check_frame_count, check_limits
from saf_cli.io.listing import evenly_spaced, in_numeric_order, located, one_of_each_set, require_alike, without_suffix
from saf_cli.io.registry import DICOM, detect_format, enclosing_file
from saf_cli.messages import Remarks
from saf_cli.picture import Box, Picture

Opener = Callable[[Path, ExitStack], Source]
OpenerWithAxes = Callable[[str | None, Path, ExitStack], Source]
Joined = dict[str, list[list[Path]]]
"""The files of one image: by the name of their channel, then by time, then by slice."""

_CHANNEL_NUMBER = re.compile(r"(?i)(?<![a-z])(?:c|ch|channel|w)[-_ ]?(\d+)")
_MOST_STAINS = 8  # more files than this, numbered like c001, are slices

_SEPARATORS = r"[-_. ]+"
_CHANNEL_REMEDY = "keep the channels of each image in a folder of their own"

_JOINING = ("channel", "t", "z")
_PART = re.compile(r"(\{[^\W\d]\w*\}|\*)")
_JOINING_PART = re.compile(r"[-_. ]*[A-Za-z]*\{(channel|t|z)\}")  # with the letters that announce it, as in _w1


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
    paths, sources = _in_channel_order(paths), []
    for path in paths:
        with naming(path.name), decoding():
            sources.append(open_part(path, resources))
    return _as_channels(folder, paths, sources, _channel_labels(paths))


def open_joined(files: Joined, open_file: Opener, resources: ExitStack) -> Source:
    volumes = {slices[0]: slices for times in files.values() for slices in times}

    def open_volume(first: Path, resources: ExitStack) -> Source:
        return _open_numbered(first, volumes[first], "Z", open_file, resources, ordered=True)

    series = [[slices[0] for slices in times] for times in files.values()]
    sources = [_open_numbered(paths[0], paths, "T", open_volume, resources, ordered=True) for paths in series]
    firsts = [paths[0] for paths in series]
    return _as_channels(firsts[0], firsts, sources, list(files)) if len(files) > 1 else sources[0]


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


def _open_numbered(
    folder: Path, paths: Sequence[Path], axis: str, open_file: Opener, resources: ExitStack, ordered: bool = False
) -> Source:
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
            from saf_cli.io.formats.dicom import open_series
        return open_series(folder, paths, resources)
    paths = tuple(paths if ordered else in_numeric_order(paths))
    remarks = Remarks()
    stains = {tuple(_CHANNEL_NUMBER.findall(path.stem)) for path in paths}
    if not ordered and len(paths) <= _MOST_STAINS and len(stains) > 1:
        remarks.warn(f"its files are named like channels, but were read along {axis}; if they are, add --axes CYX")
    sources = [_header(path, axis, open_file, remarks) for path in paths]
    frames = [source.frames[0] for source in sources]
    kinds = [f"{describe_shape(frame.shape)} pixels of {frame.channels} × {frame.dtype}" for frame in frames]
    require_alike(paths, kinds, "is")
    calibrated = all(source.calibrated for source in sources)
    remarks.note(*sources[0].remarks.notes)
    whole = replace(sources[0], path=folder, frames=frames, remarks=remarks, calibrated=calibrated)
    if axis == "T":
        require_alike(paths, [frame.calibration.affine for frame in frames], "lies at")
        if whole.storage and whole.storage.layout.axes == "XYZ":  # scans keep their place in a NIfTI file
            layout = Layout("XYZT", (*whole.storage.layout.shape, len(frames)))
            return replace(whole, storage=replace(whole.storage, layout=layout))
    else:
        volume = stack(frames)
        # A slice says nothing about the distance to the next.
        sizes = {letter: size for letter, size in volume.calibration.sizes.items() if letter != "Z"}
        whole.frames = [replace(volume, calibration=replace(volume.calibration, sizes=sizes))]
        whole.slice_files = paths
    return replace(whole, container="tiff" if whole.container == "nifti" else whole.container, storage=None)


def _header(path: Path, axis: str, open_file: Opener, remarks: Remarks) -> Source:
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
        decode = partial(_read_slice, path, open_file, remarks)
        chunks = frame.chunks if frame.piecewise else frame.shape  # the file can be read without the others
        source.frames = [replace(frame, decode=decode, piecewise=True, chunks=chunks, dead_bands=lambda: dead)]
        return source


def _read_slice(path: Path, open_file: Opener, remarks: Remarks, box: Box) -> Picture:
    with naming(path.name), decoding(), ExitStack() as resources:
        source = open_file(path, resources)
        picture = source.frames[0].decode(box)
    remarks.warn_if_new(f"{path.name}: {text}" for text in source.remarks.warnings)
    return picture


def _in_channel_order(paths: Sequence[Path]) -> list[Path]:
    """By name, with ch2 before ch10. Refuses the files of several images, such as a_DAPI, a_GFP, b_DAPI and b_GFP."""
    check_channels(len(paths))
    words = [re.split(rf"{_SEPARATORS}|(?<=\d)(?=\D)", without_suffix(path.name)) for path in paths]
    counts = [len(set(column)) for column in zip(*words, strict=False)]
    if len(paths) not in counts and sum(count > 1 for count in counts) > 1 and len(set(map(len, words))) == 1:
        raise SafError(
            f"the names of its {len(paths)} files, such as {paths[0].name}, count more than channels; {_CHANNEL_REMEDY}"
        )
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name.casefold()))


def _as_channels(folder: Path, paths: Sequence[Path], sources: Sequence[Source], labels: Sequence[str]) -> Source:
    """The opened files as one image, which lies where the first does."""
    for source in sources:
        source.frames = unify(source.frames)
    require_alike(paths, list(map(_describe_size, sources)), "is", _CHANNEL_REMEDY)
    require_alike(paths, [source.frames[0].calibration.affine for source in sources], "lies at", _CHANNEL_REMEDY)
    # A bare number would be taken for a channel's place.
    labels = [f"ch{label}" if label.isdigit() else label for label in labels]
    remarks = Remarks()

    def gather_remarks() -> None:
        for path, source in zip(paths, sources, strict=True):
            remarks.add(source.remarks, path.name)

    gather_remarks()
    by_frame = zip(*(source.frames for source in sources), strict=True)
    return replace(
        sources[0],
        path=folder,
        frames=[_with_channels_of(frames, gather_remarks) for frames in by_frame],
        channel_names=tuple(name for names in map(_channel_names, labels, sources) for name in names),
        band_items=tuple(item for one in sources for item in one.band_items or [{}] * one.channels),
        remarks=remarks,
        calibrated=all(source.calibrated for source in sources),
        channel_pages=True,
    )


def _describe_size(source: Source) -> str:
    size = source.frames[0].pixel_size
    shapes = " and ".join(dict.fromkeys(describe_shape(frame.shape) for frame in source.frames))
    count = f"{len(source.frames)} frames of " if len(source.frames) > 1 else ""
    return f"{count}{shapes} pixels" + (f" of {size.sizes[-1]:.4g} {size.unit or 'units'}" if size else "")


def _channel_labels(paths: Sequence[Path]) -> list[str]:
    """The words in which the names differ, so that a1_DAPI and a2_DAPI are the same channel of two images."""
    stems = [without_suffix(path.name) for path in paths]
    words = [re.split(f"({_SEPARATORS})", stem) for stem in stems]
    for end in (0, -1):
        while all(len(own) > 1 and own[end] == words[0][end] for own in words):
            for own in words:
                del own[end]
    return ["".join(own) for own in words]


def _channel_names(label: str, source: Source) -> list[str]:
    parts = ("red", "green", "blue") if source.colour else source.channel_names or range(1, source.channels + 1)
    return [label] if source.channels == 1 else [f"{label} {part}" for part in parts]


def _with_channels_of(frames: Sequence[Frame], gather_remarks: Callable[[], None]) -> Frame:
    dtype = np.result_type(*(frame.dtype for frame in frames))
    firsts = np.cumsum([0, *(frame.channels for frame in frames)]).tolist()

    def decode(box: Box) -> Picture:
        pictures = [frame.decode(box) for frame in frames]
        gather_remarks()  # damage shows only as a file is decoded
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


@dataclass(frozen=True)
class Pattern:
    """It describes the end of a path. A field in braces and `*` stand for any text within a name."""

    text: str

    def __post_init__(self) -> None:
        parts = _PART.split(self.text)
        fields = [part for part in parts[1::2] if part != "*"]
        if not fields or len(set(fields)) < len(fields) or set("{}") & set("".join(parts[::2])):
            raise OptionError(
                "--pattern takes a file name with each field once and in braces, as in "
                f"'exp_{{well}}_s{{site}}_w{{channel}}.tif'; got {self.text!r}"
            )

    @property
    def joins(self) -> bool:
        return bool(_JOINING_PART.search(self.text))

    def match(self, path: Path) -> re.Match[str] | None:
        def expression(part: str) -> str:
            if not _PART.fullmatch(part):
                return re.escape(part)
            value = r"\d+" if part in ("{t}", "{z}") else "[^/]+?"
            return "[^/]*?" if part == "*" else f"(?P<{part[1:-1]}>{value})"

        whole = "(?<=/)" + "".join(map(expression, _PART.split(self.text))) + r"\Z"
        return re.search(whole, located(enclosing_file(path)).as_posix())

    def fields(self, path: Path) -> dict[str, str]:
        """Those that become columns."""
        found = self.match(path)
        return {key: value for key, value in found.groupdict().items() if key not in _JOINING} if found else {}

    def name(self, path: Path) -> str:
        """Of the image that this file is a part of."""
        rest, fields = without_suffix(_JOINING_PART.sub("", self.text).rpartition("/")[2]), self.fields(path)
        return _PART.sub(lambda part: fields.get(part[0][1:-1], ""), rest).strip("-_. ") or located(path).parent.name

    def images(self, paths: Sequence[Path]) -> Iterator[tuple[Path, Joined | SafError]]:
        """The first file of each image, and all its files or what is wrong with them. All `paths` match."""
        groups = defaultdict(list)
        for path in paths:
            found = self.match(path)
            assert found
            channel, t, z = (found.groupdict().get(key, "") for key in _JOINING)
            place = int(channel) if channel.isdecimal() else 0, channel, int(t or 0), int(z or 0)
            groups[found.string[: found.start()], *self.fields(path).values()].append((place, path))
        kinds = Counter(frozenset(place[1] for place, _ in group) for group in groups.values())
        usual = max(kinds, key=lambda kind: (kinds[kind], len(kind)))
        for group in map(sorted, groups.values()):
            try:
                yield group[0][1], _files_by_channel(group, usual)
            except SafError as error:
                yield group[0][1], error


def _files_by_channel(group: list[tuple[tuple[int, str, int, int], Path]], usual: frozenset[str]) -> Joined:
    files: dict[str, dict[int, dict[int, Path]]] = defaultdict(lambda: defaultdict(dict))
    for (_, channel, t, z), path in group:
        if (rival := files[channel][t].setdefault(z, located(path))) != located(path):
            raise SafError(f"{rival.name} and {path.name} have the same fields; give --pattern one that differs")
    if files.keys() != usual:
        own, others = ", ".join(files), ", ".join(sorted(usual))
        raise SafError(f"it has the channels {own}, but other images have {others}; check that no file is missing")
    if len({tuple((t, *slices) for t, slices in times.items()) for times in files.values()}) > 1:
        raise SafError("its channels differ in their times or slices; check that no file is missing")
    for slices in next(iter(files.values())).values():
        if len(slices) > 1:
            evenly_spaced(list(slices.values()), list(slices), "number")
    return {channel: [list(slices.values()) for slices in times.values()] for channel, times in files.items()}
