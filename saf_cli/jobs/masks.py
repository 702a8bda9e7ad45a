"""--mask FOLDER: which mask belongs to which input."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.listing import is_folder, is_input, located
from saf_cli.io.pairing import drawings_in, pair_up, stem_of
from saf_cli.io.read import open_stored
from saf_cli.io.registry import data_file, enclosing_file
from saf_cli.jobs.scene import NAME_THE_MASKS, Reading, open_scene
from saf_cli.notices import warn


def with_masks(paths: Sequence[Path], recursive: bool, reading: Reading) -> Reading:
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


def _masks_as_slices(image: Path, reading: Reading) -> bool:
    try:
        with open_scene(image, replace(reading, mask=None)) as scene:
            if scene.ndim == 2 and len(scene.frames) == 1 and not reading.frame:
                return False
        with open_scene(image, reading) as scene:
            return bool(scene.masks[0].source.slice_files)
    except SafError:
        return False
