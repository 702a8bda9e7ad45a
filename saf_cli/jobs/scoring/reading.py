"""Label images from files or arrays, read as values a block at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.annotations.formats import holds_shapes
from saf_cli.io.annotations.layers import matching_frames
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.read import open_stored
from saf_cli.jobs.scoring.results import Result, as_result
from saf_cli.measure.scoring.values import CLEAR, EXCLUDED, Blank, as_values
from saf_cli.picture import Box, Picture


@dataclass(frozen=True)
class Given:
    """A file, or a `picture` in memory. `result` is what is known of it if saf made it."""

    name: str
    result: Result | None = None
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


@contextmanager
def open_pair(
    found: Given, truth: Given, objects: bool, warnings: list[str]
) -> Iterator[list[tuple[LabelImage, LabelImage]]]:
    """The frames of both, on the grid of `found`. `warnings` gains those of the readers."""
    with ExitStack() as stack:
        first = _open(found, stack)

        def images(given: Given, source: Source, blank: Blank = None) -> list[LabelImage]:
            frames = first.frames if source is first else _aligned(given, source, found, first)
            # Transparency, and a nodata value of 0, are other ways to write 0.
            no_data = given.picture or source.nodata or source.has_mask or source.dtype.kind == "f"
            invalid = 0 if source.nodata == 0 else EXCLUDED if no_data else CLEAR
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
        warnings += dict.fromkeys(first.warnings + second.warnings)


def _open(given: Given, stack: ExitStack) -> Source:
    if picture := given.picture:
        frame = Frame(picture.shape, picture.channels, picture.values.dtype, picture.channels == 3, picture.crop)
        return Source(Path(given.name), [frame])
    with naming(given.name):
        if given.result and given.result.kind in ("reconstruction", "confidence", "palette", "overlay", "difference"):
            raise SafError(f"it is saf's {given.result.kind}, and not its labels; give {given.result.name}.labels.*")
        source = stack.enter_context(open_stored(Path(given.name)))
        if source.lossy:
            raise SafError("it is compressed with loss, as JPEG is, which blurs ids; export the labels as PNG or TIFF")
        if source.channels != 1 and not (source.channels == 3 and source.dtype in (np.uint8, np.uint16)):
            raise SafError(f"it has {source.channels} channels of {source.dtype}; give one channel of ids, or RGB")
    return source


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
    count = len(source.frames)
    return f"{count} frames of " * (count > 1) + describe_shape(source.frames[0].shape)
