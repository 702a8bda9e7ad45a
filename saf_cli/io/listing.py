"""Which files are images, and which of them belong together."""

import importlib
import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding
from saf_cli.io.detached import detached_files
from saf_cli.io.registry import TIFF, data_file, detect_format, enclosing_file, header_file, is_zarr, looks_like_image
from saf_cli.io.sidecars import sidecar_files
from saf_cli.io.write import made_by_saf


def located(path: Path) -> Path:
    """An absolute path that is the same however the folder was spelled. A link keeps its own name."""
    path = path.absolute()
    return Path(os.path.realpath(path)) if path.name == ".." else Path(os.path.realpath(path.parent), path.name)


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder of files. A Zarr store is a directory too, but counts as one image."""
    return path.is_dir() and not is_zarr(path)


def is_input(path: Path) -> bool:
    """Whether the search of a folder takes `path`: it is an image, and no result of saf."""
    # Every result is called NAME.kind.suffix, which spares opening most files.
    return looks_like_image(path) and not ("." in path.stem and (made_by_saf(path) or is_result(path)))


def is_result(path: Path) -> bool:
    """Whether it is saf's NAME.kind.suffix, which the summary NAME.json then lists."""
    summary = path.with_name(Path(path.name.removesuffix(".gz")).stem.rpartition(".")[0] + ".json")
    try:
        return path.name in json.loads(summary.read_bytes())["outputs"].values()
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return False


def slices_in(folder: Path, left_out: Collection[Path] = ()) -> list[Path]:
    """The image files of a folder. `left_out` holds resolved paths."""
    images = (path for path in sorted(folder.iterdir()) if not path.is_dir() and is_input(path))
    return [path for path in images if path.resolve() not in left_out]


def files_of(path: Path) -> list[Path]:
    """All files that the image at `path` is read from."""
    if path.is_dir():
        return [path]
    path = enclosing_file(path)
    data = data_file(path)
    others = (header_file(data), *sidecar_files(data), *ome_set(path), *detached_files(path))
    return list(dict.fromkeys(filter(None, (path, data, *others))))


def scenes_in(path: Path) -> list[Path]:
    """The paths of the scenes in a file, if it has several. Never raises: opening it meets the error."""
    with suppress(SafError), decoding(), ExitStack() as resources:
        if path.is_file() and (row := detect_format(path)).scenes:
            module = importlib.import_module(f"saf_cli.io.formats.{row.reader.partition(':')[0]}")
            names = module.scenes_of(path, resources)
            return [path / name for name in names] if len(names) > 1 else []
    return []


def scene_name(path: Path) -> str | None:
    """What the results of a scene or an HDF5 dataset are called: a-Series1 for a.lif/Series1. None for a file."""
    file = enclosing_file(path)
    return "-".join((file.stem.removesuffix(".ome"), *path.relative_to(file).parts)) if file != path else None


def files_of_all(paths: Iterable[Path]) -> list[Path]:
    """All files that these images, or folders of slices, are read from."""
    images = (image for path in paths for image in (slices_in(path) if is_folder(path) else [path]))
    return [file for image in one_of_each_set(images) for file in files_of(image)]


def ome_set(path: Path) -> list[Path]:
    """The files of an OME-TIFF that is spread over several; otherwise none. Never raises."""
    if path.suffix.lower() not in TIFF.suffixes.split() or not path.is_file():
        return []
    from saf_cli.io.formats.tiff.ome import member_files

    try:
        with decoding():
            return member_files(path)
    except SafError:
        return []


def one_of_each_set(paths: Iterable[Path]) -> Iterator[Path]:
    """`paths`, with only the first file of each image that is spread over several."""
    covered: set[Path] = set()
    for path in paths:
        if not covered or path.resolve() not in covered:
            covered.update(member.resolve() for member in ome_set(path))
            yield path
