"""Label images from files or arrays, and the one pass over a pair of them, which leaves only counts of pixels."""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.annotations.layers import matching_frames
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.listing import is_result
from saf_cli.io.read import open_stored
from saf_cli.io.write import made_by_saf
from saf_cli.jobs.results.names import read_summary
from saf_cli.jobs.scoring import CLEAR, COLOURED, EXCLUDED, Blank, Ignore, Overlaps, as_values
from saf_cli.jobs.scoring.classes import check_size
from saf_cli.jobs.scoring.objects import Components, Cut, cut_up
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.messages import Remarks
from saf_cli.picture import Box, Picture

_NO_LABELS = ("reconstruction", "confidence", "palette", "overlay", "difference")
_BLOCK_PIXELS = 2**18  # each takes about a hundred bytes
_MOST_IN_MEMORY = 2**23  # pixels, whose pieces' numbers otherwise wait on disk

Frames = Sequence[tuple["LabelImage", "LabelImage"]]


@dataclass(frozen=True)
class ResultFile:
    """The file NAME.KIND.suffix. From the summary: the `labels` beside it, the places where its input may lie, and
    the names and colours of the ids."""

    name: str
    kind: str
    labels: Path | None = None
    inputs: frozenset[Path] = frozenset()
    names: dict[int, str] = field(default_factory=dict)
    colours: dict[int, str] = field(default_factory=dict)


def as_result(path: Path) -> ResultFile | None:
    """None unless saf made the file. One that was renamed is taken for labels."""
    if not (made_by_saf(path) or is_result(path)):
        return None
    stem = Path(path.name.removesuffix(".gz")).stem
    name, _, kind = stem.rpartition(".")
    if not name:
        return ResultFile(stem, "labels")
    summary = read_summary(path.with_name(f"{name}.json"))
    if not summary or path.name not in summary["outputs"].values():
        beside = sorted(other for other in path.parent.glob("*.labels.*") if other.name.startswith(f"{name}.labels."))
        return ResultFile(name, kind, next(filter(made_by_saf, beside), None))
    try:
        labels, places = path.with_name(summary["outputs"]["labels"]), summary["provenance"]
        inputs = frozenset(Path(os.path.realpath(path.parent / places[key])) for key in ("path", "relative"))
        names = dict(zip(summary["ids"], map(str, summary["names"] or ()), strict=False))
        colours = dict(zip(summary["ids"], map(str, summary["colours"]), strict=False))
        return ResultFile(name, kind, labels if labels.exists() else None, inputs, names, colours)
    except (KeyError, TypeError, ValueError):  # it is an older release's, or was edited
        return ResultFile(name, kind)


@dataclass(frozen=True)
class Given:
    """A file, or a `picture` in memory. `result` is what is known of it if saf made it."""

    name: str
    result: ResultFile | None = None
    picture: Picture | None = field(default=None, repr=False)

    @classmethod
    def file(cls, path: Path) -> "Given":
        return cls(str(path), None if holds_shapes(path) else as_result(path))

    @property
    def path(self) -> str | None:
        return None if self.picture else self.name


@dataclass(frozen=True)
class LabelImage:
    """One frame. Of saf's objects, `labels` are those that they were cut from."""

    given: Given
    frame: Frame
    invalid: int  # the value of a pixel that the reader marks as not valid
    blank: Blank = None
    labels: "LabelImage | None" = None

    def read(self, box: Box) -> np.ndarray:
        with naming(self.given.name):
            picture = self.frame.read(box)
            if picture.valid is None:
                values = as_values(picture.values)
            else:
                values = as_values(np.where(picture.valid[..., None], picture.values, 0))
                values[~picture.valid] = self.invalid
        if self.given.result:
            values[values == CLEAR] = 0
            if self.labels:
                values[self.labels.read(box) == EXCLUDED] = EXCLUDED
            elif self.given.result.kind != "objects":
                values[values == 0] = EXCLUDED
        return values

    def read_ids(self, box: Box, ignore: Ignore = None) -> np.ndarray:
        """With 0 where it is transparent, and then without the value to `ignore`."""
        values = self.read(box)
        values[values == CLEAR] = 0
        if isinstance(ignore, int):
            values[values == ignore] = EXCLUDED
        return values


@contextmanager
def open_pair(found: Given, truth: Given, objects: bool, remarks: Remarks) -> Iterator[Frames]:
    """The frames of both, on the grid of `found`. `remarks` gains the readers' warnings."""
    with ExitStack() as stack:
        first = _open(found, stack)

        def images(given: Given, source: Source, blank: Blank = None) -> list[LabelImage]:
            frames = first.frames if source is first else _aligned(given, source, found, first)
            invalid = EXCLUDED if given.picture else invalid_value(source)
            own = [LabelImage(given, frame, invalid, "nodata" if source.nodata == 0 else blank) for frame in frames]
            if given.result and given.result.kind == "objects" and given.result.labels:
                labels = Given.file(given.result.labels)
                beside = images(labels, _open(labels, stack))
                return [replace(image, labels=other) for image, other in zip(own, beside, strict=True)]
            return own

        if truth.path and holds_shapes(Path(truth.path)):
            from saf_cli.jobs.scoring.shapes import outlined  # imports shapely, which is slow to start

            with naming(truth.name):
                second, blank = outlined(Path(truth.path), first, found.result.names if found.result else {}, objects)
        else:
            second, blank = _open(truth, stack), None
        yield list(zip(images(found, first), images(truth, second, blank), strict=True))
        remarks.warn(*first.remarks.warnings, *second.remarks.warnings)


def _open(given: Given, stack: ExitStack) -> Source:
    if picture := given.picture:
        frame = Frame(picture.shape, picture.channels, picture.values.dtype, picture.channels == 3, picture.crop)
        return Source(Path(given.name), [frame])
    with naming(given.name):
        source = stack.enter_context(open_stored(Path(given.name)))
        check_holds_ids(given, source)
    return source


def check_holds_ids(given: Given, source: Source) -> None:
    if given.result and given.result.kind.endswith(_NO_LABELS):
        raise SafError(f"it is saf's {given.result.kind}, and not its labels; give {given.result.name}.labels.*")
    if source.lossy:
        raise SafError("it is compressed with loss, as JPEG is, which blurs ids; export the labels as PNG or TIFF")
    if source.channels != 1 and not (source.channels == 3 and source.dtype in (np.uint8, np.uint16)):
        raise SafError(f"it has {source.channels} channels of {source.dtype}; give one channel of ids, or RGB")


def invalid_value(source: Source) -> int:
    """Transparency, and a nodata value of 0, are other ways to write 0."""
    no_data = source.nodata or source.has_mask or source.dtype.kind == "f"
    return 0 if source.nodata == 0 else EXCLUDED if no_data else CLEAR


def _aligned(given: Given, source: Source, found: Given, first: Source) -> list[Frame]:
    """Unlike a mask, one plane does not serve every slice or frame."""
    try:
        frames = matching_frames(source, first, "truth")
    except SafError:
        frames = []
    shapes = [frame.shape for frame in frames]
    if shapes != [frame.shape for frame in first.frames] or len(set(map(id, frames))) < len(frames):
        raise SafError(f"{found.name} is {_size(first)} but {given.name} is {_size(source)}; give two of the same size")
    return frames


def _size(source: Source) -> str:
    count, shape = len(source.frames), describe_shape(source.frames[0].shape)
    return f"{count} frames of {shape}" if count > 1 else shape


def _boxes(found: LabelImage, truth: LabelImage) -> list[Box]:
    return blocks(found.frame if found.frame.chunks else truth.frame, _BLOCK_PIXELS)


def count_classes(frames: Frames) -> Overlaps:
    counted: list[Overlaps] = []
    for found, truth in frames:
        for box in _boxes(found, truth):
            counted = [Overlaps.joined([*counted, Overlaps.of(found.read(box), truth.read(box))])]
            check_size(counted[0])
    (overlaps,), (found, truth) = counted, frames[0]
    return Overlaps.summed(_opaque(overlaps.found, found), _opaque(overlaps.truth, truth), overlaps.pixels)


def _opaque(values: np.ndarray, image: LabelImage) -> np.ndarray:
    """Transparent pixels become 0. Beside them black is a paint like any other, and an id of 0 stays itself."""
    clear = values == CLEAR
    if not (clear.any() and (values == 0).any()):
        return np.where(clear, 0, values)
    if image.frame.channels == 1:
        return np.where(clear, EXCLUDED, values)
    return np.where(clear, 0, np.where(values == 0, COLOURED, values))


def count_objects(frames: Frames, ignore: Ignore) -> Cut:
    sides: tuple[list[Components], list[Components]] = [], []
    counted = []
    for pair in frames:
        boxes, numbers = _boxes(*pair), []
        with ExitStack() as stack:
            for image, pieces, unscored in zip(pair, sides, (None, ignore), strict=True):
                values, labels = partial(image.read_ids, ignore=unscored), image.labels.read if image.labels else None
                own, read = cut_up(values, labels, boxes, _room(image.frame.shape, stack), pieces)
                pieces.append(own)
                numbers.append(read)
            counted += [Overlaps.of(numbers[0](box), numbers[1](box)) for box in boxes]
    return Cut(Overlaps.joined(counted), *map(Components.joined, sides))


def _room(shape: tuple[int, ...], stack: ExitStack) -> Any:
    if math.prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.uint32)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="saf-"))
    return ScratchArray(Path(folder, "pieces"), shape, np.dtype(np.uint32))
