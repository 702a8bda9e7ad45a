"""Shapes laid over an image, as frames that are filled box by box."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import shapely

from saf_cli.errors import SafError
from saf_cli.io.annotations.filling import fill, runs_of
from saf_cli.io.annotations.maps import placings
from saf_cli.io.annotations.shapes import NO_SHAPES, Shape, Shapes
from saf_cli.io.images.axes import box_shape, describe_shape
from saf_cli.io.images.frames import as_stored, upright
from saf_cli.io.images.source import Frame, Source
from saf_cli.picture import Box, Picture

Plane = tuple[int | None, int | None]  # a frame and a slice; None stands for all

_MOST_LISTED = 8


@dataclass(frozen=True)
class Placed:
    """The runs of pixels that the shapes have on each plane of `source`, before that gets its EXIF `turn`.

    `warnings` leave out the file's name.
    """

    source: Source
    turn: object
    runs: dict[Plane, np.ndarray]
    on_map: bool
    warnings: list[str]

    def frames(self, values: Sequence[int], ground: int = 0) -> list[Frame]:
        """One for each frame of the image, in which each shape has its value."""
        table = np.array(values, np.min_scalar_type(max(*values, ground)))

        def decode(index: int, box: Box) -> Picture:
            block = np.full(box_shape(box), ground, table.dtype)
            slices = range(box[0].start, box[0].stop) if len(box) == 3 else [0]
            for z, plane in zip(slices, block if len(box) == 3 else [block], strict=True):
                for key in ((None, None), (index, None), (None, z), (index, z)):
                    if key in self.runs:
                        fill(plane, box[-2:], self.runs[key], table)
            return Picture(block[..., None])

        shapes = [as_stored(frame, self.turn).shape for frame in self.source.frames]
        frames = (Frame(shape, 1, table.dtype, False, partial(decode, index)) for index, shape in enumerate(shapes))
        return [upright(replace(frame, piecewise=True), self.turn) for frame in frames]


def place(found: Shapes, source: Source, *, spread: bool) -> Placed:
    """With `spread`, a shape that does not say on which slice or frame it lies is on all of them."""
    if not found.shapes:
        raise SafError(NO_SHAPES)
    turn = None if found.upright else source.orientation
    sizes = [as_stored(frame, turn).shape[-2:] for frame in source.frames]
    size = tuple(np.max(sizes, axis=0).tolist())
    _check_size(found, size, source)
    planes = _planes(found, source, spread)
    missed_map = False
    for geometries, on_map, guess in placings(found, source):
        runs: dict[Plane, np.ndarray] = {}
        for plane, members in planes.items():
            own = runs_of(geometries[members], size)
            own[:, 3] = np.take(members, own[:, 3])
            runs |= {plane: own} if len(own) else {}
        if runs:
            warnings = [guess, None if on_map else _outside(geometries, size), _turned(turn)]
            return Placed(source, turn, runs, on_map, list(filter(None, warnings)))
        missed_map |= on_map
    if missed_map:
        raise SafError("none of its shapes covers a pixel of the image; check that both have the right CRS")
    if not planes:
        raise SafError(f"none of its shapes lies on frame {source.picked_frame}; draw on that, or pick another")
    left, top, right, bottom = shapely.total_bounds([shape.geometry for shape in found.shapes])
    raise SafError(
        f"its shapes span x {left:g} to {right:g} and y {top:g} to {bottom:g}, and cover none of the image's "
        f"{size[1]} × {size[0]} pixels; draw them on this image, and export them in pixels"
    )


def as_mask(found: Shapes, source: Source) -> tuple[list[Frame], list[str]]:
    """The frames and the warnings. All shapes are inside, but for the background and ignored classes.

    A Region* is inside unless other shapes say more closely what is.
    """
    if found.shapes and all(shapely.get_dimensions(shape.geometry) < 2 for shape in found.shapes):
        raise SafError("it holds only points and thin lines; outline the area that should be labelled")
    names = [str(shape.class_ or "") for shape in found.shapes]
    inside = [int(not (shape.is_background or shape.is_ignored)) for shape in found.shapes]
    if not any(inside):
        inside = [int(shape.is_region) for shape in found.shapes]
    placed = place(found, source, spread=True)
    kept, left_out = (sorted(set(compress(names, np.equal(inside, side))) - {""}) for side in (1, 0))
    if left_out:
        source.notes.append(f"the mask leaves out its shapes of {' and '.join(left_out)}")
    if 1 < len(kept) <= _MOST_LISTED:
        source.notes.append(f"the mask keeps its shapes of all these classes: {', '.join(kept)}")
    if len(placed.runs) == 1 and _is_one_of_several(next(iter(placed.runs)), source):
        placed.warnings.append(
            "its shapes all lie on one plane, so the others are left out; to mask them all, save it without positions"
        )
    return placed.frames(inside, ground=int(not any(inside))), placed.warnings


def _is_one_of_several(plane: Plane, source: Source) -> bool:
    t, z = plane
    return (t is not None and len(source.frames) > 1) or (z is not None and len(source.frames[0].shape) == 3)


def _check_size(found: Shapes, size: tuple[int, ...], source: Source) -> None:
    if not found.size:
        return
    own = (*size[::-1], *source.frames[0].shape[:-2], *[len(source.frames)] * (len(source.frames) > 1))
    stated = (*found.size[:2], *(length for length in found.size[2:] if length > 1))
    # One plane may serve as the mask of all, and --frame hides how many frames there are.
    if stated[: len(own)] != own[: len(stated)] or len(stated) > len(own) + bool(source.picked_frame):
        raise SafError(
            f"it was drawn on {describe_shape(stated)} pixels, but the image has {describe_shape(own)}; "
            "give the one that belongs to this image"
        )


def _planes(found: Shapes, source: Source, spread: bool) -> dict[Plane, list[int]]:
    """The indices of the shapes on each plane."""
    shape, picked = source.frames[0].shape, source.picked_frame
    depth, has_time = shape[0] if len(shape) == 3 else 1, len(source.frames) > 1 or bool(picked)
    places = [_place(one, source, depth, has_time) for one in found.shapes]
    if depth == 1 and not has_time and len(set(places) - {(None, None)}) <= 1:
        return {(None, None): list(range(len(places)))}  # the image may be the one plane that was taken from a stack
    planes = defaultdict(list)
    for index, (t, z) in enumerate(places):
        if not spread and ((z is None and depth > 1) or (t is None and len(source.frames) > 1)):
            if not found.from_qupath:
                raise SafError(
                    "a shape does not say which slice or frame it was drawn on; save the shapes with their "
                    "positions, or pick their frame with --frame"
                )
            t, z = 0, 0
        if (z or 0) >= depth or (not picked and (t or 0) >= len(source.frames)):
            raise SafError(
                f"a shape lies on slice {(z or 0) + 1} of frame {(t or 0) + 1}, but the image has {depth} slice(s) and "
                f"{len(source.frames)} frame(s); give the shapes that were drawn on this image"
            )
        if not picked or t in (None, picked - 1):
            planes[None if picked else t, z].append(index)
    return planes


def _place(shape: Shape, source: Source, depth: int, has_time: bool) -> Plane:
    t, z = shape.t, shape.z
    if t is None and z is None and shape.page is not None:
        return divmod(shape.page // (source.channels if source.channel_pages or not source.colour else 1), depth)
    # Programs disagree on whether the pages of a plain stack are slices or times.
    slice_is_time = has_time and depth == 1 and z is not None and not t
    time_is_slice = not has_time and depth > 1 and t is not None and not z
    return (z, t) if slice_is_time or time_is_slice else (t, z)


def _outside(geometries: np.ndarray, size: tuple[int, ...]) -> str | None:
    """On a map, shapes beyond the image are usual. In pixels they suggest another image, or another resolution."""
    bounds = shapely.bounds(geometries)
    middles = (bounds[:, :2] + bounds[:, 2:]) / 2
    count = np.count_nonzero(((middles < 0) | (middles > size[::-1])).any(axis=1))
    message = f"{count:,} of its {len(bounds):,} shapes lie mostly outside the image"
    return f"{message}; check that it was drawn on this one, at its full size" if count else None


def _turned(turn: object) -> str | None:
    message = "the image is stored turned, and the shapes are laid on it as stored, which is how ImageJ shows it"
    return f"{message}; check the result" if turn in range(2, 9) else None
