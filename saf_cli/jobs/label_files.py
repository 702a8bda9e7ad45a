"""Label images, for `saf measure` and `saf score`: reading them, and finding their files and their images.

A pixel's value is one integer: an id, a colour, or the mark that it has neither.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.files.replacement import KEPT
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.images.calibration import PixelSize
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.listing import drawings_in, is_folder, is_result, located, pair_up, stem_of, without_suffix
from saf_cli.io.read import open_layers
from saf_cli.io.registry import enclosing_file
from saf_cli.io.write import made_by_saf
from saf_cli.jobs.inputs import Input
from saf_cli.jobs.results.staging import read_summary
from saf_cli.jobs.scene import ReadOptions
from saf_cli.jobs.tiling.passes import blocks
from saf_cli.legend import MAX_ID, Legend, label_colour
from saf_cli.measure.pieces import Read, runs
from saf_cli.messages import counted, note
from saf_cli.picture import Box, Picture

EXCLUDED = -(2**62)  # no data, or left out by saf
CLEAR = EXCLUDED + 1  # transparent
COLOURED = 2**62  # plus 0xRRGGBB. A grey is its level instead, so that ids may be saved as RGB
_LARGEST = 2**53

Blank = Literal["nodata", "undrawn"] | None  # what 0 is, if the file says: its nodata value, or where no shape lies
_NO_LABELS = ("reconstruction", "confidence", "palette", "overlay", "difference")
_MOST_CLASSES = 256
# What Cellpose, ilastik, saf and people add to an image's name.
_ENDING = re.compile(
    r"[-_. ]+((cp_)?masks?|labels?|seg|(simple[ _])?segmentation|instances?|truth|object[ _](identities|predictions)"
    r"|(measured\.)?(objects|cells(?<=\.cells)))$"
)
_GROUND_COLOUR = (90, 90, 90)


def as_values(samples: np.ndarray) -> np.ndarray:
    """From one sample or three along the last axis."""
    if samples.dtype.kind == "f" and (samples != np.rint(samples)).any():
        raise SafError("it holds fractions, and so is not a label image; give one with a whole number for each class")
    if (samples.dtype.itemsize == 8 or samples.dtype.kind == "f") and float(np.abs(samples).max()) > _LARGEST:
        raise SafError("its values are too large to be ids; number the classes or objects from 1")
    first, *others = np.moveaxis(samples.astype(np.int64), -1, 0)
    if not others:
        return first
    red, green, blue = (part >> 8 if samples.dtype == np.uint16 else part for part in (first, *others))
    return np.where((red == green) & (red == blue), first, COLOURED + (red << 16) + (green << 8) + blue)


def colour_value(code: str) -> int:
    return int(as_values(np.array([list(bytes.fromhex(code.removeprefix("#")))], np.uint8))[0])


def shown(value: int) -> int | str:
    return f"#{value - COLOURED:06x}" if value >= COLOURED else value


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

    def read_ids(self, box: Box, ignore: int | str | None = None) -> np.ndarray:
        """With 0 where it is transparent, and then without the value to `ignore`."""
        values = self.read(box)
        values[values == CLEAR] = 0
        if isinstance(ignore, int):
            values[values == ignore] = EXCLUDED
        return values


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


def open_ids(path: Path, source: Source, zero_excluded: bool = False) -> list[Read]:
    """What reads the ids or colours of each frame. They are negative where the file has no data."""
    layers = open_layers(path, source, "labels")
    with naming(str(path)):
        check_holds_ids(Given.file(path), layers[0].source)
        frames = {id(layer.frame) for layer in layers if layer.frame.shape == layer.shape}
        if len(frames) < len(layers):
            raise SafError("it has fewer slices or frames than the image; give labels of the same size")
    images = (LabelImage(Given(str(path)), layer.frame, invalid_value(layers[0].source)) for layer in layers)
    return [partial(image.read_ids, ignore=0 if zero_excluded else None) for image in images]


@dataclass(frozen=True)
class LabelFile:
    """A label image, or shapes. Of saf's results, `summary` is the content of the file `record`, and `kind` says which
    file was asked for, if any. `branch` is the subfolder in which it was found."""

    path: Path
    branch: Path = Path()
    kind: str | None = None
    record: Path | None = None
    summary: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def at(cls, path: Path, branch: Path = Path()) -> "LabelFile":
        result = None if path.suffix == ".json" or holds_shapes(path) else as_result(path)
        record = path.with_name(f"{result.name}.json") if result else path
        summary = read_summary(record) if record.suffix == ".json" else None
        kind, outputs = result.kind if result else None, summary["outputs"] if summary else {}
        if summary and "labels" in outputs and (not result or (kind in ("labels", "objects") and result.inputs)):
            return cls(path.with_name(outputs["labels"]), branch, kind, record, summary)
        return cls(path, branch, kind)

    @property
    def name(self) -> str:
        return self.record.stem if self.record else without_suffix(self.path.name)

    @property
    def image(self) -> Path | None:
        """The input of saf's run. The results may have been moved with it, or without it."""
        places = self.summary.get("provenance", {})
        paths = [located(self.path.parent / places[key]) for key in ("relative", "path") if key in places]
        return next((path for path in paths if enclosing_file(path).exists()), None)

    def reading(self, given: ReadOptions, image: Path) -> ReadOptions:
        """How saf's run read the `image`, as far as no flag says otherwise now."""
        summary = self.summary
        if not given.pixel_size and summary.get("spacing_source") == "--pixel-size":
            given = replace(given, pixel_size=PixelSize(tuple(summary["spacing"]), summary["spacing_unit"]))
        if located(image) != self.image or not (then := summary["provenance"].get("reading")):
            return given
        joined = {
            channel: [[located(image.parent / file) for file in slices] for slices in times]
            for channel, times in then["joined"].items()
        }
        given = replace(given, joined={located(image): joined, **given.joined}) if joined else given
        slices = frozenset(image.resolve() / name for name in then["slices"])
        axes, frame = given.axes or then["axes"], given.frame or then["frame"]
        return replace(given, axes=axes, frame=frame, stack=given.stack or then["stack"], slices=slices or given.slices)


def label_files(path: Path, recursive: bool, stack: bool = False, shapes: bool = False) -> list[LabelFile]:
    """A folder stands for saf's results in it, or else for its label images. With `stack` these are one volume."""
    if not enclosing_file(path).exists():
        raise SafError("there is no such file or folder; check the path")
    if not is_folder(path):
        return [LabelFile.at(path)]
    records = (file.relative_to(path) for file in sorted(path.rglob("*.json")))
    current = (file for file in records if not any(part == KEPT or part[0] == "." for part in file.parts))
    results = [one for file in current if (one := LabelFile.at(path / file, file.parent)).summary]
    drawings = [file for file in drawings_in(path, recursive) if shapes or not holds_shapes(file)]
    others = [LabelFile.at(file, file.parent.relative_to(path)) for file in drawings]
    others = [one for one in others if not one.summary and one.kind in (None, "labels", "objects")]
    others = [one for one in others if not one.kind] or others
    if results and (not others or any(one.path.parent == path for one in results)):
        return results
    if not others:
        raise SafError("the folder holds no labels; give the one that saf segment wrote to, or one of label images")
    if stack and not shapes:
        return [LabelFile(path)]
    # The images may lie among their labels.
    marked = [one for one in others if holds_shapes(one.path) or _ENDING.search(stem_of(one.path))]
    if 0 < len(marked) < len(others):
        note(f"{path}: passed over {counted(len(others) - len(marked), 'image')} not named like {marked[0].path.name}")
    return marked or others


def pair_by_name(files: Sequence[LabelFile], images: Sequence[Input], reading: ReadOptions) -> dict[Path, Input]:
    """The image for each file that has one. A joined image is known by its own name, and by that of any part."""
    known: dict[Path, Input] = {}
    for item in images:
        parts = reading.parts_of(item.path)
        if parts:
            parts.append(item.path.with_name(f"{item.name}.image"))
        known |= dict.fromkeys(map(located, (item.path, *parts)), item)
    paths = {located(file.path): file.path for file in files}
    return {paths[file]: known[image] for file, image in pair_up(list(paths), known, _ENDING).items()}


def values_in(readers: Iterable[Read], frames: Iterable[Frame]) -> Iterator[int]:
    """The ids or colours of a map of classes. One may come several times."""
    seen = set[int]()
    for read, frame in zip(readers, frames, strict=True):
        for block in map(read, blocks(frame)):
            seen.update(np.unique(block.ravel()[runs(block)[0]]).tolist())
            if len(seen) > _MOST_CLASSES + 1:
                raise SafError(
                    f"it has over {_MOST_CLASSES} ids, too many for classes; if they are objects, add --instances"
                )
    return (value for value in seen if value >= 0)


def legend_for(values: Iterable[int], summary: dict[str, Any]) -> tuple[Legend, dict[int, int]]:
    """The classes of saf's `summary` and any further ones; and the label, from 1, that each of the `values` stands for.

    A colour stands for the class that saf gave it, or else gets the next free id.
    """
    ids, codes = summary.get("ids", []), summary.get("colours", [])
    names = dict(zip(ids, summary.get("names") or (), strict=False))
    colours = {0: _GROUND_COLOUR} | {id_: tuple(bytes.fromhex(code[1:])) for id_, code in zip(ids, codes, strict=True)}
    painted = {value: id_ for id_, code in zip(ids, codes, strict=True) if (value := colour_value(code)) >= COLOURED}
    id_of = {id_: id_ for id_ in ids}
    for value in sorted(set(values)):
        if value >= COLOURED and value not in painted:
            painted[value] = id_ = max(id_of.values(), default=0) + 1
            names[id_], colours[id_] = str(shown(value)), tuple((value - COLOURED).to_bytes(3))
        id_of[value] = painted.get(value, value)
    if (ids := sorted(set(id_of.values()))) and ids[-1] > MAX_ID:
        raise SafError(f"its classes have ids above {MAX_ID:,}; if they are objects, add --instances")
    named = tuple(names.get(id_, "") for id_ in ids) if names else ()
    legend = Legend(tuple(ids), named, tuple(colours.get(id_) or label_colour(id_) for id_ in ids))
    return legend, {value: ids.index(id_) + 1 for value, id_ in id_of.items()}
