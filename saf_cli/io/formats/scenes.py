"""Files that hold several images. A path through the file, as in a.lif/Series1, names one of them."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from saf_cli.errors import SafError
from saf_cli.io.formats.instruments.array import Array
from saf_cli.io.images.source import Source
from saf_cli.io.registry import enclosing_file

# What describes each image, by its name. It is called only for the chosen one, so that an odd image spoils no other.
Scenes = Mapping[str, Callable[[], Array]]
Image = TypeVar("Image")

_MOST_LISTED = 12
_NAME_LENGTH = 50


def scene_names(stated: Sequence[str | None]) -> list[str]:
    """The instrument's names, made fit for a file's name on any system. Where they do not tell the scenes apart,
    numbers do."""
    names = [re.sub(r"[^\w+.-]+", "_", name or "")[-_NAME_LENGTH:].strip("_.") for name in stated]
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"scene{number}_{name}".rstrip("_") for number, name in enumerate(names, 1)]


def open_scene(
    scenes_of: Callable[[Path, ExitStack], Scenes], path: Path, axes: str | None, resources: ExitStack
) -> Source:
    return chosen_scene(scenes_of(enclosing_file(path), resources), path)().source(path, axes, resources)


def chosen_scene(scenes: Mapping[str, Image], path: Path) -> Image:
    """The image that `path` names. A file with one image needs no name."""
    if not scenes:
        raise SafError("it holds no image; check that it is the right file")
    file = enclosing_file(path)
    name = next(iter(scenes)) if file == path and len(scenes) == 1 else path.relative_to(file).as_posix()
    if name not in scenes:
        listing = ", ".join(list(scenes)[:_MOST_LISTED]) + (", ..." if len(scenes) > _MOST_LISTED else "")
        cause = f"it holds {len(scenes):,} images" if file == path else f"{file.name} has no image {name}, but these"
        raise SafError(f"{cause} ({listing}); give the path of one, such as {file / next(iter(scenes))}")
    return scenes[name]
