"""Which files are images, which belong together, in which order those of a stack lie, and which image a mask, a
truth or a file of strokes belongs to."""

import importlib
import itertools
import json
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding
from saf_cli.files.replacement import KEPT
from saf_cli.io.annotations import holds_shapes, looks_like_shapes
from saf_cli.io.registry import TIFF, data_file, detect_format, enclosing_file, header_file, is_zarr, looks_like_image
from saf_cli.io.sidecars import detached_files, sidecar_files
from saf_cli.io.write import made_by_saf
from saf_cli.messages import warn

_OWN_FOLDER = "keep the files of each stack in a folder of their own"
# With its sign and its decimals. A chain such as 1.2.840 has no decimals.
_NUMBER = re.compile(r"[-+]?(?:(?<!\d[.,])\d++[.,]\d++(?![.,]\d)|\d+)")
_BEFORE_A_SIGN = ("", " ", "_", "=", "(", "-")

ADDED_WORD = re.compile(r"[-_. ]+[^\W\d_]+$")  # as in cells_Labels and cells.strokes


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
            names = module.scenes_of(path, None, resources)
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
    if TIFF.has_suffix(path) and path.is_file():
        from saf_cli.io.formats.tiff_microscopy import member_files

        with suppress(SafError), decoding():
            return member_files(path)
    return []


def one_of_each_set(paths: Iterable[Path]) -> Iterator[Path]:
    """`paths`, with only the first file of each image that is spread over several."""
    covered: set[Path] = set()
    for path in paths:
        if not covered or path.resolve() not in covered:
            covered.update(member.resolve() for member in ome_set(path))
            yield path


def require_alike(paths: Sequence[Path], traits: Sequence[Hashable], verb: str, remedy: str = _OWN_FOLDER) -> None:
    """Refuses files that differ in a trait, such as their size, and names the first that differs from most others."""
    ((usual, _),) = Counter(traits).most_common(1)
    for path, trait in zip(paths, traits, strict=True):
        if trait != usual:
            raise SafError(
                f"{path.name} {verb} {trait}, but {paths[traits.index(usual)].name} {verb} {usual}; {remedy}"
            )


def in_numeric_order(paths: Sequence[Path]) -> list[Path]:
    """By the number in the names that varies most, which must count in even steps. The rest of the names must agree,
    but for numbers that change from slice to slice, such as a time."""
    remedy = f"{_OWN_FOLDER}, or add --axes CYX if the files are channels"
    require_alike(paths, [_NUMBER.sub("#", path.stem) for path in paths], "is named like", remedy)
    columns = list(map(_column, zip(*(_NUMBER.finditer(path.stem) for path in paths), strict=True)))
    numbers = max(
        columns, key=lambda column: (len(set(column)), -len(set(_gaps(column)))), default=[Decimal(0)] * len(paths)
    )
    for column in columns:
        if column is not numbers and 2 * len(set(column)) <= len(paths):
            require_alike(paths, [f"series {number}" for number in column], "is numbered as")
    return [paths[index] for index in evenly_spaced(paths, numbers, "number", _rounding(numbers))]


def _column(matches: Sequence[re.Match[str]]) -> list[Decimal]:
    """The numbers at one place of all names."""
    texts = [match[0].replace(",", ".") for match in matches]
    # A hyphen that joins a word to every number, as in slice-1, is no minus.
    first = matches[0]
    if all(text[0] == "-" for text in texts) and first.string[: first.start()][-1:] not in _BEFORE_A_SIGN:
        texts = [text[1:] for text in texts]
    if all("." in text for text in texts):
        wholes, parts = ([Decimal(text.split(".")[side]) for text in texts] for side in (0, 1))
        if len(set(wholes)) == 1 and len(set(parts)) == max(parts) - min(parts) + 1:
            return parts  # the point follows a series' number, as in s1.9, s1.10
    return list(map(Decimal, texts))


def _gaps(numbers: Sequence[Decimal]) -> list[Decimal]:
    return [high - low for low, high in itertools.pairwise(sorted(numbers))]


def _rounding(numbers: Sequence[Decimal]) -> float:
    """The share by which gaps may differ because decimals were rounded, as in 0.33, 0.67, 1.00."""
    last_digit = 10.0 ** min(int(number.as_tuple().exponent) for number in numbers)
    step = float(min(_gaps(numbers)))
    return 1.01 * last_digit / step if last_digit < 1 and step > 1.5 * last_digit else 0


def evenly_spaced(paths: Sequence[Path], places: Sequence[Any], noun: str, tolerance: float = 0) -> list[int]:
    """The indices that sort the slices by their `places`. Refuses two slices in one place, and a missing slice.

    A gap may exceed the smallest one by the share `tolerance`. Errors call a place by the `noun`.
    """
    order = sorted(range(len(paths)), key=places.__getitem__)
    pairs = [(float(places[b] - places[a]), paths[a].name, paths[b].name) for a, b in itertools.pairwise(order)]
    step, first, second = min(pairs)
    if step <= tolerance * max(pairs)[0] / 100:
        raise SafError(f"{first} and {second} have the same {noun}; {_OWN_FOLDER}")
    for gap, first, second in pairs:
        if gap > step * (1 + tolerance):
            raise SafError(
                f"a file is missing between {first} and {second}, whose {noun}s are {gap:g} apart and not {step:g}; "
                "add it, or give only files that are evenly spaced"
            )
    return order


def without_suffix(name: str) -> str:
    """Of a file's name, also where it has several parts, as .ome.tif and .nii.gz have."""
    return re.sub(r"(?i)(\.ome)?\.\w+(\.gz)?$", "", name)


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
