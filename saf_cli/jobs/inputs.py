"""From the paths on the command line to the images that they stand for, each with its mask."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from saf_cli.errors import MissingExtraError, SafError, explain
from saf_cli.files.guard import decoding, naming
from saf_cli.files.replacement import KEPT
from saf_cli.io.annotations import looks_like_shapes
from saf_cli.io.listing import (
    drawings_in,
    files_of,
    is_folder,
    is_input,
    located,
    one_of_each_set,
    pair_up,
    scene_name,
    scenes_in,
    stem_of,
)
from saf_cli.io.read import open_image, open_stored
from saf_cli.io.registry import HDF5, data_file, enclosing_file, is_from_instrument, is_zarr, looks_like_image
from saf_cli.io.sidecars import detached_files
from saf_cli.io.write import made_by_saf
from saf_cli.jobs.scene import NAME_THE_MASKS, ReadOptions, open_scene
from saf_cli.jobs.tiling.passes import ClusterError
from saf_cli.messages import counted, listed, note, warn

# What a scan passes over without a word: texts, tables, sidecars, shapes and saf's own files.
_NO_IMAGES = (
    ".txt .md .rst .log .json .jsonl .geojson .yaml .yml .toml .ini .csv .tsv .xlsx .docx .html .py .sh .npz .db .lock "
    ".xml .xmp .ome .msk .ovr .aux .prj .wld .tab .tfw .tifw .tiffw .pgw .pngw .jgw .jpgw .j2w .gfw .bpw "
    ".roi .labeling .gpkg .gpkg-wal .gpkg-shm .shp .shx .dbf .cpg .qmd"
)

Made = TypeVar("Made")


@dataclass(frozen=True)
class Outcome:
    """Either an `error`, or the `summary` and the JSON file to which it was `written`. If that is an earlier run's,
    `skipped` says why it stands."""

    path: Path
    summary: dict[str, Any] = field(default_factory=dict)
    written: Path | None = None
    skipped: str = ""
    error: str | None = None

    @classmethod
    def failure(cls, path: Path, error: BaseException) -> "Outcome":
        return cls(path, error=explain(error).removeprefix(f"{path}: "))


def attempt(path: Path, work: Callable[..., Made], *arguments: Any) -> Made | Outcome:
    """An input that fails does not stop the others, but a cluster that fails does."""
    try:
        return work(*arguments)
    except ClusterError:
        raise
    except Exception as error:
        return Outcome.failure(path, error)


@dataclass(frozen=True)
class Input:
    """`path` is as the user gave it. `branch` is the subfolder in which a scan found it. `name` is for an image
    whose file name says too little."""

    path: Path
    branch: Path = Path()
    name: str | None = None


def find_inputs(
    paths: Sequence[Path], recursive: bool, reading: ReadOptions
) -> tuple[list[Input], list[Outcome], ReadOptions]:
    """Each image once, in the order given and sorted within folders; the paths that failed; and `reading` with the
    slices that were named one by one, and with each input's mask."""
    # A scan passes over a folder of masks, unless that is the images' own.
    own = reading.mask and is_own_folder(reading.mask, paths) and is_folder(reading.mask)
    recursive |= bool(reading.pattern and "/" in reading.pattern.text)
    search = _Search(recursive, replace(reading, mask=None) if own else reading)
    found: dict[Path, Input] = {}
    for path in paths:
        try:
            for item in search.inputs(path):
                found.setdefault(located(data_file(item.path)), item)
        except (OSError, SafError) as error:
            search.failures.append(Outcome.failure(path, error))
    search.passed_over -= {located(file) for path in found for file in detached_files(path)}
    if search.passed_over:
        note(_describe(search.passed_over), "closing")
    leaders = set(one_of_each_set(item.path for item in found.values()))
    inputs = [item for item in found.values() if item.path in leaders]
    if reading.stack:
        inputs, slices = _stacked(inputs)
        reading = replace(reading, slices=slices)
    inputs = matching(inputs, reading)
    if inputs and reading.pattern and reading.pattern.joins:
        inputs, reading = _joined(inputs, reading, search.failures)
    else:
        inputs = list({located(image.path): image for item in inputs for image in _images_of(item)}.values())
    reading = with_masks([item.path for item in inputs], recursive, reading)
    masks = set(reading.masks.values())
    return [item for item in inputs if located(data_file(item.path)) not in masks], search.failures, reading


def is_own_folder(folder: Path, paths: Sequence[Path]) -> bool:
    """Whether it is one of the `paths`, or holds one."""
    return folder.is_dir() and located(folder) in {own for path in map(located, paths) for own in (path, path.parent)}


def matching(inputs: list[Input], reading: ReadOptions) -> list[Input]:
    """Those that match --pattern. It names the others."""
    if not (reading.pattern and (others := {item.path for item in inputs if not reading.pattern.match(item.path)})):
        return inputs
    if not (kept := [item for item in inputs if item.path not in others]):
        raise SafError(f"--pattern {reading.pattern.text} matches no image; compare it with {inputs[0].path}")
    warn(f"left out {counted(len(others), 'file')} that --pattern does not match: {listed(sorted(others))}")
    return kept


def _joined(inputs: list[Input], reading: ReadOptions, failures: list[Outcome]) -> tuple[list[Input], ReadOptions]:
    """The first file of each image stands for it."""
    assert reading.pattern
    items, images, joined = {item.path: item for item in inputs}, [], {}
    for first, files in reading.pattern.images(list(items)):
        if isinstance(files, SafError):
            failures.append(Outcome.failure(first, files))
        else:
            images.append(replace(items[first], name=reading.pattern.name(first)))
            joined[located(first)] = files
    return images, replace(reading, joined=joined)


def expanded(path: Path) -> list[Path]:
    """The paths that a shell's pattern stands for, or else the path itself."""
    return (_is_pattern(path) and _expanded(path)) or [path]


def find_input(path: Path, reading: ReadOptions) -> tuple[Input, ReadOptions]:
    """For a command that takes one image. A pattern must match just one, or the slices of one."""
    if not (_is_pattern(path) or reading.pattern):
        return Input(path, name=scene_name(path)), with_masks([path], False, reading)
    inputs, failures, reading = find_inputs([path], False, reading)
    if len(inputs) != 1:
        raise SafError(failures[0].error if failures else f"{len(inputs)} images match this pattern; give one")
    return inputs[0], reading


def _is_pattern(path: Path) -> bool:
    """Windows' shells, and quotes, leave patterns as they are."""
    return bool(set("*?[") & set(str(path))) and not os.path.lexists(enclosing_file(path))


def _expanded(pattern: Path) -> list[Path]:
    names = glob.glob(os.path.expanduser(pattern), recursive=True)  # noqa: PTH111, PTH207 (it may be absolute)
    return sorted(map(Path, names))


@dataclass
class _Search:
    recursive: bool
    reading: ReadOptions
    failures: list[Outcome] = field(default_factory=list)
    passed_over: set[Path] = field(default_factory=set)

    def inputs(self, path: Path) -> list[Input]:
        if _is_pattern(path):
            return self._matches(path)
        return self._folder(path) if is_folder(path) else [Input(path)]

    def _matches(self, pattern: Path) -> list[Input]:
        # `**` also reaches into Zarr stores.
        paths = [path for path in _expanded(pattern) if not any(map(is_zarr, path.parents))]
        images = [path for path in paths if not is_folder(path) and self._takes(path)]
        inputs = [Input(path) for path in images if not self._is_beside(path)]
        if "**" not in str(pattern):
            inputs += [item for path in filter(is_folder, paths) for item in self._folder(path, required=False)]
        if not inputs and set("*?[").isdisjoint(pattern.name):
            inputs = self._within_matches(pattern)
        if not inputs:
            raise SafError("no image matches this pattern; check it")
        return inputs

    def _within_matches(self, pattern: Path) -> list[Input]:
        """The same scene or dataset of several files, as in *.h5/data."""
        for head in pattern.parents:
            if files := [path for path in _expanded(head) if path.is_file() and is_input(path)]:
                return [Input(file / pattern.relative_to(head)) for file in files]
        return []

    def _folder(self, folder: Path, required: bool = True) -> list[Input]:
        before = set(self.passed_over)
        images = list(self._scan(folder, set()))
        if required and not images:
            unread, self.passed_over = self.passed_over - before, before
            cause = "the folder holds no images" + (f", and saf {_describe(unread)}" if unread else "")
            raise SafError(f"{cause}; check it" if self.recursive else f"{cause}; check it, or add --recursive")
        images = [image for image in images if not self._is_beside(image)]
        if not all(map(is_from_instrument, images)):
            unusable = set(filter(_is_unusable, images))
            self.passed_over |= set(map(located, unusable))
            images = [image for image in images if image not in unusable]
        images.sort(key=is_from_instrument)  # so that a.tif, exported from a.czi, keeps the name a for its results
        if self.reading.stack:
            images = list(dict.fromkeys(image if image.is_dir() else image.parent for image in images))
        return [Input(image, Path() if image == folder else image.parent.relative_to(folder)) for image in images]

    def _scan(self, folder: Path, seen: set[Path]) -> Iterator[Path]:
        seen.add(folder.resolve())  # links may form a loop
        for path in sorted(folder.iterdir()):
            try:
                if not is_folder(path):
                    if self._takes(path):
                        yield path
                elif self.recursive and path.name[0] != "." and path.name != KEPT and path.resolve() not in seen:
                    yield from self._scan(path, seen)
            except OSError as error:
                self.failures.append(Outcome.failure(path, error))

    def _takes(self, path: Path) -> bool:
        if is_input(path):
            return True
        is_unknown = path.suffix and path.suffix.lower() not in _NO_IMAGES.split() and not path.name.startswith(".")
        if is_unknown and not (looks_like_image(data_file(path)) or looks_like_shapes(path) or made_by_saf(path)):
            self.passed_over.add(located(path))
        return False

    def _is_beside(self, path: Path) -> bool:
        """Whether it is a file that lies over the inputs, such as the mask, or one of that file's slices."""
        return bool({located(path), located(path).parent} & self._layers)

    @cached_property
    def _layers(self) -> set[Path]:
        return {located(file) for layer in self.reading.layers for file in files_of(layer)}


def _is_unusable(path: Path) -> bool:
    """Whether it is an instrument's file whose extra is missing, or HDF5 that holds no one image. Such files often lie
    beside their exports, and must not make those fail."""
    if not is_from_instrument(path):
        return False
    try:
        with decoding():
            open_image(path).close()
    except SafError as error:
        return isinstance(error, MissingExtraError) or HDF5.has_suffix(path)
    return False


def _describe(passed_over: set[Path]) -> str:
    suffixes = Counter(path.suffix.lower() for path in sorted(passed_over))
    counts = ", ".join(f"{count:,} {suffix}" for suffix, count in suffixes.most_common())
    return f"passed over {counted(len(passed_over), 'file')} of other formats ({counts})"


def _stacked(inputs: list[Input]) -> tuple[list[Input], frozenset[Path]]:
    """Several files of one folder, as a pattern gives them, become that folder; and which files those are."""
    files = [item.path for item in inputs if item.path.is_file()]
    counts = Counter(located(path).parent for path in files)
    slices = frozenset(located(path) for path in files if counts[located(path).parent] > 1)
    volumes = (Input(item.path.parent) if located(item.path) in slices else item for item in inputs)
    return list({located(item.path): item for item in volumes}.values()), slices


def _images_of(item: Input) -> list[Input]:
    """A plate, a set of series or a file of scenes stands for its images, each named after it and its place there."""
    if not (item.path.is_dir() and is_zarr(item.path)):
        return [Input(path, item.branch, scene_name(path)) for path in scenes_in(item.path) or [item.path]]
    from saf_cli.io.formats.zarr import images_of_collection

    try:
        with decoding():
            images = images_of_collection(item.path)
    except SafError:  # opening it meets the error again
        return [item]
    store = located(item.path)
    while is_zarr(store.parent):
        store = store.parent
    stem = store.stem.removesuffix(".ome")
    names = ("-".join((stem, *located(image).relative_to(store).parts)) for image in images)
    return [Input(image, item.branch, name) for image, name in zip(images, names, strict=True)] or [item]


def with_masks(paths: Sequence[Path], recursive: bool, reading: ReadOptions) -> ReadOptions:
    """`reading` with each input's own mask. If the folder has none for any, its files are the slices of one mask."""
    if not (paths and reading.mask and is_folder(reading.mask)):
        return reading
    folder, images = located(reading.mask), [located(data_file(path)) for path in paths]
    with naming(f"mask {reading.mask}"), decoding():
        files = list(dict.fromkeys(map(data_file, drawings_in(folder, recursive))))
        holding_scenes = set(map(enclosing_file, images)) - set(images)
        files = [file for file in files if file not in holding_scenes]
        volumes = [path for path in sorted(folder.iterdir()) if reading.stack and is_folder(path)]
        shared = reading.scribbles is not None and located(reading.scribbles) == folder
        pairs = _pairs([*files, *(path for path in volumes if path not in images)], images, shared)
        if not pairs:
            try:
                open_stored(folder).close()
            except SafError as error:
                cause = str(error).partition("; ")[0]
                raise SafError(
                    f"no file is named like an input, nor are they slices ({cause}); {NAME_THE_MASKS}"
                ) from error
            if len(files) == 1:
                warn(f"{files[0].name} is named like no input, and masks them all; if that is meant, give it to --mask")
            return reading
    # The first slice of a mask may happen to be named like its volume.
    if len(pairs) < len(files) and _masks_as_slices(next(iter(pairs.values())), reading):
        return reading
    return replace(reading, masks={image: mask for mask, image in pairs.items()})


def _pairs(files: list[Path], images: list[Path], shared: bool) -> dict[Path, Path]:
    """The image of each mask. `shared` says that the folder also holds strokes."""
    inside = set(files).intersection(images)
    pairs = pair_up(_likeliest(files) if shared else files, {*images} - inside)
    # Among the images lie other files too, such as strokes and saf's results.
    rest = [file for file in files if inside and file not in pairs and is_input(file)]
    return pairs | pair_up(_likeliest(rest), inside - pairs.keys())


def _likeliest(files: list[Path]) -> list[Path]:
    return [file for file in files if stem_of(file).endswith("mask")] or files


def _masks_as_slices(image: Path, reading: ReadOptions) -> bool:
    try:
        with open_scene(image, replace(reading, mask=None)) as scene:
            if scene.ndim == 2 and len(scene.frames) == 1 and not reading.frame:
                return False
        with open_scene(image, reading) as scene:
            return bool(scene.masks[0].source.slice_files)
    except SafError:
        return False
