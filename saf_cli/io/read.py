"""Opens files: `open_image` for images, and `open_layers` and `open_mask` for files that lie over an image."""

import pkgutil
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError, needing
from saf_cli.files.guard import decoding, naming
from saf_cli.io.annotations import holds_shapes, read_shapes
from saf_cli.io.annotations.layers import (
    Layer,
    Mask,
    matching_frames,
    merged_if_ids,
    with_axes_of,
    without_ringing,
)
from saf_cli.io.formats.arrays import chosen_scene
from saf_cli.io.images.axes import AmbiguousAxesError, parse_axes
from saf_cli.io.images.colour import View
from saf_cli.io.images.frames import unify
from saf_cli.io.images.source import Frame, Source, check_limits
from saf_cli.io.listing import is_folder, scenes_in, slices_in
from saf_cli.io.registry import detect_format, enclosing_file
from saf_cli.io.sidecars import apply_sidecars
from saf_cli.io.slices import Joined, open_folder, open_joined
from saf_cli.picture import Box, Picture


def open_image(
    path: Path,
    axes: str | None = None,
    frame: int | None = None,
    *,
    view: View = "auto",
    slices: Sequence[Path] | None = None,
    joined: Joined | None = None,
) -> Source:
    """Open an image by its content, reading only its headers. Use the result as a context manager.

    `axes` names the stored axes with the letters T, Z, Y, X and C. `frame` picks one frame, counting from 1.
    With `slices`, `path` is the folder of these files, and they are one volume. With `joined`, it is the first file.
    """
    axes = None if axes is None else parse_axes(axes)
    open_file = partial(_open_file, view)
    with decoding(), ExitStack() as resources:
        if joined:
            source = open_joined(joined, partial(open_file, axes), resources)
        elif slices is None:
            source = open_file(axes, Path(path), resources)
        else:
            source = open_folder(Path(path), slices, axes, open_file, resources)
        frame = source.main_frame if frame is None else frame
        if frame is not None:
            count = len(source.frames)
            if not 1 <= frame <= count:
                raise SafError(f"it has no frame {frame}; give --frame a number from 1 to {count}")
            source.frames, source.picked_frame = [source.frames[frame - 1]], frame
        source.frames = unify(source.frames)
        check_limits(source.frames)
        source.resources = resources.pop_all()
    return source


def _open_file(view: View, axes: str | None, path: Path, resources: ExitStack) -> Source:
    row = detect_format(path)
    with needing(row.extra, f"reading {row.name}") if row.extra else nullcontext():
        reader = pkgutil.resolve_name(f"saf_cli.io.formats.{row.reader}")
    if not row.from_instrument:
        source = reader(path, axes, resources, view)
    elif row.scenes:
        source = chosen_scene(reader(enclosing_file(path), axes, resources), path)().source(path, axes, resources)
    else:
        source = reader(path, axes, resources)
    if row.driver or row.extra == "geo":
        apply_sidecars(source, row.driver, resources)
    source.calibrated |= any(map(_is_physical, source.band_items))
    return source


def _is_physical(band: dict[str, str]) -> bool:
    """Some writers state a scale of 1 and an offset of 0 for any band."""
    with suppress(ValueError):
        return bool(band.get("unittype")) or (float(band.get("scale", 1)), float(band.get("offset", 0))) != (1, 0)
    return False


def open_stored(path: Path, view: View = "stored") -> Source:
    """Open a file, or a folder of slices, whose values are ids: they are read as stored, never as shown."""
    with decoding():
        slices = slices_in(path) if is_folder(path) else None
    try:
        return open_image(path, view=view, slices=slices)
    except AmbiguousAxesError:
        # Ids have no channels, so that three axes can only be a stack.
        return open_image(path, "ZYX", view=view, slices=slices)


def _open_over(path: Path, image: Source, view: View = "stored") -> Source:
    """As `open_stored`, but with the axes of `image` where they fit, and closed with that.

    Of a file with several scenes, it takes the one that is named like the image.
    """
    if (namesake := path / image.path.name) in scenes_in(path):
        path = namesake

    def reopen(axes: str) -> Source:
        return image.resources.enter_context(open_image(path, axes, view=view))

    try:
        stored = image.resources.enter_context(open_stored(path, view))
    except SafError:
        if found := with_axes_of(image, None, reopen):
            return found
        raise
    return with_axes_of(image, stored, reopen) or stored


def open_layers(path: Path, source: Source, role: str, view: View = "stored") -> list[Layer]:
    """The stored values of `path`, as one layer for each frame of `source`, and closed with it.

    Errors and warnings call the file by its `role`, such as "mask".
    """
    with naming(f"{role} {path}"):
        stored = _open_over(Path(path), source, view)
        if role != "mask":  # which counts all its channels anyway
            stored = merged_if_ids(stored, source)
        frames = matching_frames(stored, source, role)
    return [Layer(frame.shape, stored, own, role) for frame, own in zip(source.frames, frames, strict=True)]


def check_mask(path: Path) -> None:
    """Refuse a file that could be no image's mask."""
    with naming(f"mask {path}"):
        if holds_shapes(path):
            read_shapes(path)
        else:
            with suppress(AmbiguousAxesError):  # the image may tell
                open_image(next(iter(scenes_in(path)), path), view="stored").close()


def open_mask(path: Path, source: Source) -> list[Mask]:
    """One mask for each frame of `source`. They are closed with it, and their errors name the mask file."""
    if holds_shapes(path := Path(path)):
        from saf_cli.io.annotations.placing import as_mask  # imports shapely, which is slow to start

        with naming(f"mask {path}"):
            filled, remarks = as_mask(read_shapes(path), source)
        return _masks(Source(path, filled, remarks=remarks), source)
    layers = open_layers(path, source, "mask")
    frames = {id(layer.frame): layer.frame for layer in layers}
    if layers[0].source.lossy:
        frames = {key: without_ringing(frame) for key, frame in frames.items()}
    return [Mask(layer.shape, layer.source, frames[id(layer.frame)]) for layer in layers]


def _masks(drawn: Source, source: Source) -> list[Mask]:
    return [Mask(frame.shape, drawn, own) for frame, own in zip(source.frames, drawn.frames, strict=True)]


def rectangle_mask(rectangle: tuple[int, ...], source: Source) -> list[Mask]:
    """One for each frame, from the left, top, width and height in pixels."""
    left, top, width, height = rectangle

    def decode(box: Box) -> Picture:
        y, x = np.ogrid[box]
        return Picture(((top <= y) & (y < top + height) & (left <= x) & (x < left + width)).view(np.uint8)[..., None])

    planes = [Frame(frame.shape[-2:], 1, np.dtype(np.uint8), False, decode, piecewise=True) for frame in source.frames]
    return _masks(Source(Path(",".join(map(str, rectangle))), planes), source)
