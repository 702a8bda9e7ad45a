"""Which image a mask, a truth or a file of strokes belongs to, by their names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.replacement import KEPT
from saf_cli.io.annotations import holds_shapes, looks_like_shapes
from saf_cli.io.listing import is_folder, is_result, scene_name, without_suffix
from saf_cli.io.registry import looks_like_image
from saf_cli.messages import warn

ADDED_WORD = re.compile(r"[-_. ]+[^\W\d_]+$")  # as in cells_Labels and cells.strokes


def folded(name: str) -> str:
    """Some file systems ignore case, and how accents are composed."""
    return unicodedata.normalize("NFC", name).casefold()


def stem_of(path: Path) -> str:
    if scene := scene_name(path):
        return folded(scene)
    name = folded(path.name)
    return name if is_folder(path) else without_suffix(name)


def image_names(path: Path, ending: re.Pattern[str] = ADDED_WORD) -> dict[str, str]:
    """The names of the images that a file may belong to, the likeliest first, each with what the file adds to it.

    That is nothing, one word, or a known `ending` of several words.
    """
    stem = stem_of(path)
    names = {stem, ADDED_WORD.sub("", stem), ending.sub("", stem)}
    return {name: stem[len(name) :] for name in sorted(names, key=len, reverse=True)}


def drawings_in(folder: Path, recursive: bool) -> list[Path]:
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".") and path.name != KEPT]
    deeper = [path for path in paths if recursive and is_folder(path) and not path.is_symlink()]
    images = list(filter(looks_like_image, paths))
    shapes = [path for path in paths if looks_like_shapes(path) and not is_result(path)]
    return [*images, *shapes, *(file for path in deeper for file in drawings_in(path, recursive))]


def pair_up(
    drawings: Sequence[Path], images: Collection[Path], ending: re.Pattern[str] = ADDED_WORD
) -> dict[Path, Path]:
    """The image for each drawing that has one: it has the same name, but for its suffix and perhaps one added word."""
    by_stem = defaultdict(list)
    for image in sorted(images):
        for name in {stem_of(image), folded(scene_name(image) or image.name)}:  # Labkit writes a.tif.labeling
            by_stem[name].append(image)
    owners: dict[Path, Path] = {}
    for drawing in sorted(drawings, key=holds_shapes):
        # Among the images themselves, only the added word marks a drawing.
        names = (name for name, added in image_names(drawing, ending).items() if added or drawing not in images)
        found = next((by_stem[name] for name in names if by_stem[name]), [])
        if len(found) > 1:  # the same folder's name tells them apart, or else the same suffix
            ranks = [(one.parent.name == drawing.parent.name, one.suffix == drawing.suffix) for one in found]
            found = [one for one, rank in zip(found, ranks, strict=True) if rank == max(ranks)]
        if len(found) > 1:
            raise SafError(f"{drawing.name} could be drawn on {found[0]} or on {found[1]}; rename one of these images")
        if rival := found and owners.get(found[0]):
            if holds_shapes(drawing) and not holds_shapes(rival):  # an image that was made from the shapes
                warn(f"{drawing.name} is not used, since {rival.name} is for the same image; keep one of them")
                continue
            raise SafError(f"{rival.name} and {drawing.name} are both for {found[0].name}; keep one of them")
        if found:
            owners[found[0]] = drawing
    return {drawing: image for image, drawing in owners.items()}
