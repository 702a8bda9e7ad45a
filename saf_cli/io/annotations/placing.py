"""Shapes laid over an image: from the file's coordinates to pixels, and on to frames that are filled box by box.

An area has the pixels whose centres lie inside it, and a line or a point those it lies on. A plane is held as runs of
pixels along its rows, so that any box can be filled by itself, and with the same result.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import shapely

from saf_cli.errors import SafError, needing
from saf_cli.io.annotations import NO_SHAPES, Shape, Shapes
from saf_cli.io.images.axes import box_shape, describe_shape
from saf_cli.io.images.frames import as_stored, upright
from saf_cli.io.images.source import Frame, Source
from saf_cli.messages import Remarks
from saf_cli.picture import Box, Picture

Plane = tuple[int | None, int | None]  # a frame and a slice; None stands for all

_MOST_LISTED = 8

_DEGREES = "EPSG:4326"
_MARGIN = 0.05  # of the image's extent; shapes are cut off this far outside it
_BENDS = 256  # a straight line across the image may bend so often in another projection


@dataclass(frozen=True)
class Placed:
    """The runs of pixels that the shapes have on each plane of `source`, before that gets its EXIF `turn`.

    `remarks` leave out the file's name.
    """

    source: Source
    turn: object
    runs: dict[Plane, np.ndarray]
    on_map: bool
    remarks: Remarks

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
    for geometries, on_map, guess in _placings(found, source):
        runs: dict[Plane, np.ndarray] = {}
        for plane, members in planes.items():
            own = runs_of(geometries[members], size)
            own[:, 3] = np.take(members, own[:, 3])
            if len(own):
                runs[plane] = own
        if runs:
            warnings = [guess, None if on_map else _outside(geometries, size), _turned(turn)]
            return Placed(source, turn, runs, on_map, Remarks(warnings=warnings))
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


def as_mask(found: Shapes, source: Source) -> tuple[list[Frame], Remarks]:
    """The frames and their remarks. All shapes are inside, but for the background and ignored classes.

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
        source.remarks.note(f"the mask leaves out its shapes of {' and '.join(left_out)}")
    if 1 < len(kept) <= _MOST_LISTED:
        source.remarks.note(f"the mask keeps its shapes of all these classes: {', '.join(kept)}")
    if len(placed.runs) == 1 and _is_one_of_several(next(iter(placed.runs)), source):
        placed.remarks.warn(
            "its shapes all lie on one plane, so the others are left out; to mask them all, save it without positions"
        )
    return placed.frames(inside, ground=int(not any(inside))), placed.remarks


def _is_one_of_several(plane: Plane, source: Source) -> bool:
    t, z = plane
    return (t is not None and len(source.frames) > 1) or (z is not None and len(source.frames[0].shape) == 3)


def _check_size(found: Shapes, size: tuple[int, ...], source: Source) -> None:
    if not found.size:
        return
    own = (*size[::-1], *source.frames[0].shape[:-2])
    if len(source.frames) > 1:
        own += (len(source.frames),)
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


def _placings(found: Shapes, source: Source) -> Iterator[tuple[np.ndarray, bool, str | None]]:
    """The ways in which the shapes may lie on the image, the likeliest first: their geometries in pixels, whether
    those came from a map, and a warning if it is a guess."""
    drawn = np.array([shape.geometry for shape in found.shapes], object)
    points = shapely.get_coordinates(drawn)
    if not np.isfinite(points).all():
        raise SafError("some of its coordinates are not numbers; export it again")
    fits_globe = bool((np.abs(points) <= (360, 90)).all())
    if found.in_pixels:
        yield drawn, False, None
    elif not (source.is_map and source.frames[0].calibration.affine):
        if source.geo_tags and found.crs:
            raise SafError("it lies on a map, but the image has only control points; warp the image to a grid")
        if points[:, 1].mean() < 0:  # QGIS hangs such an image below the origin, whatever the CRS
            guess = "the image is on no map, so its coordinates are taken for pixels; check the result"
            yield shapely.transform(drawn, lambda xy: xy * (1, -1)), False, guess if fits_globe else None
        elif found.crs:
            raise SafError("it lies on a map, but the image on none; georeference the image, or draw in its pixels")
        else:
            yield drawn, False, None
    elif found.crs and source.crs:
        yield _in_pixels(_projected(drawn, found.crs, source), source), True, None
    else:
        may_be_degrees = found.in_degrees and fits_globe
        if may_be_degrees and source.crs:
            yield _in_pixels(_projected(drawn, _DEGREES, source), source), True, None
        guess = f"only {'it' if found.crs else 'the image'} has a CRS, which is taken for both; check the result"
        yield _in_pixels(drawn, source), True, guess if found.crs or source.crs else None
        if not found.crs and not (may_be_degrees and (points % 0.5).any()):
            yield drawn, False, "it has no CRS and misses the image's map, so it is taken for pixels; check the result"


def _grid(source: Source) -> np.ndarray:
    """2 × 3: from (x, y, 1) in pixels to the map."""
    grid = np.array(source.frames[0].calibration.affine)[:2, [0, 1, 3]]
    grid[:, 2] -= grid[:, :2].sum(axis=1) / 2  # the affine is that of the pixels' centres
    return grid


def _in_pixels(geometries: np.ndarray, source: Source) -> np.ndarray:
    grid = _grid(source)
    return shapely.transform(geometries, lambda xy: (xy - grid[:, 2]) @ np.linalg.inv(grid[:, :2]).T)


def _projected(geometries: np.ndarray, crs: str, source: Source) -> np.ndarray:
    """In the image's CRS. What lies far from the image is cut off first, since it may have no place in that."""
    with needing("geo", "placing it on the image's map"):
        import rasterio
        from rasterio.warp import transform, transform_bounds

    height, width = source.frames[0].shape[-2:]
    corners = np.array([(x, y, 1) for x in (0, width) for y in (0, height)]) @ _grid(source).T
    low, high = corners.min(axis=0), corners.max(axis=0)
    try:
        with rasterio.Env():
            # Unlike from_user_input, these two follow no URL.
            own = rasterio.CRS.from_epsg(int(crs[5:])) if crs.startswith("EPSG:") else rasterio.CRS.from_wkt(crs)
            images = rasterio.CRS.from_wkt(source.crs)
            if own != images:
                near = _near(geometries, transform_bounds(images, own, *low, *high), own.is_geographic)
                geometries = shapely.transform(near, lambda xy: np.column_stack(transform(own, images, *xy.T)))
    except Exception as error:  # GDAL's errors have no public base class
        raise SafError("its CRS is unknown, or cannot be converted to the image's; export it in the image's") from error
    if images.is_geographic and (low[0] < -180 or high[0] > 180):
        turned = shapely.transform(geometries, lambda xy: np.add(xy, (360 if high[0] > 180 else -360, 0)))
        return shapely.geometrycollections(np.column_stack([geometries, turned]))
    return geometries


def _near(geometries: np.ndarray, bounds: tuple[float, ...], in_degrees: bool) -> np.ndarray:
    """Their parts around these bounds, with short edges."""
    left, bottom, right, top = bounds
    if in_degrees and right < left:  # across the antimeridian
        right += 360
    extent = max(right - left, top - bottom)
    windows = [shapely.box(left + turn, bottom, right + turn, top) for turn in ((-360, 0, 360) if in_degrees else (0,))]
    window = shapely.union_all(windows).buffer(_MARGIN * extent, join_style="mitre")
    near = np.where(shapely.intersects(shapely.envelope(geometries), window), geometries, shapely.Polygon())
    sound = shapely.make_valid(near, method="structure", keep_collapsed=False)
    return shapely.segmentize(shapely.intersection(sound, window), extent / _BENDS)


def runs_of(geometries: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Rows of y, the first x, the x after the last, and the geometry's index; within a plane of this `size`.

    They are sorted by y, and then from large geometries to small ones, which so lie on top.
    """
    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, wholes = shapely.get_parts(parts, return_index=True)
        owners = owners[wholes]
    is_area = shapely.get_dimensions(parts) == 2
    inside, along = _runs_inside(parts[is_area], size[0]), _runs_along(parts[~is_area], size)
    inside[:, 3], along[:, 3] = owners[is_area][inside[:, 3]], owners[~is_area][along[:, 3]]
    runs = np.vstack([inside, along])
    runs[:, 1:3] = runs[:, 1:3].clip(0, size[1])
    runs = runs[(runs[:, 1] < runs[:, 2]) & (runs[:, 0] >= 0) & (runs[:, 0] < size[0])].astype(np.int32)
    pixels = np.bincount(runs[:, 3], runs[:, 2] - runs[:, 1])
    return np.asfortranarray(runs[np.lexsort((runs[:, 3], -pixels[runs[:, 3]], runs[:, 0]))])


def _runs_inside(polygons: np.ndarray, height: int) -> np.ndarray:
    """Along the middle of each row, a polygon lies between its first crossing and its second, and so on."""
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    edges = np.flatnonzero(ring_of[:-1] == ring_of[1:])
    below = _next_centre(points[:, 1]).clip(0, height)
    first, counts = np.minimum(below[edges], below[edges + 1]), np.abs(below[edges] - below[edges + 1])
    rows = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    edges = np.repeat(edges, counts)
    (x0, y0), (x1, y1) = points[edges].T, points[edges + 1].T
    columns, owners = _next_centre(x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0)), polygon_of[ring_of[edges]]
    order = np.lexsort((columns, rows, owners))
    enters, leaves = order[::2], order[1::2]
    return np.column_stack([rows[enters], columns[enters], columns[leaves], owners[enters]])


def _next_centre(positions: np.ndarray) -> np.ndarray:
    """The first pixel whose centre lies beyond each position."""
    return np.floor(positions.clip(-1, 2**31) + 0.5).astype(np.int64)


def _runs_along(lines: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Of lines and points."""
    is_line = shapely.length(lines) > 0
    near = shapely.clip_by_rect(lines[is_line], -1, -1, size[1] + 1, size[0] + 1)
    lines[is_line] = shapely.segmentize(near, 0.5)
    points, owners = shapely.get_coordinates(lines, return_index=True)
    x, y = _next_centre(points - 0.5).T
    return np.unique(np.column_stack([y, x, x + 1, owners]), axis=0)


def fill(plane: np.ndarray, box: Box, runs: np.ndarray, values: np.ndarray) -> None:
    """Write each geometry's value into `plane`, which is this `box` of the whole."""
    top, bottom = np.searchsorted(runs[:, 0], np.array([box[0].start, box[0].stop], runs.dtype))
    own = runs[top:bottom] - (box[0].start, box[1].start, box[1].start, 0)
    own[:, 1:3] = own[:, 1:3].clip(0, box_shape(box)[1])
    for y, start, stop, index in own[own[:, 1] < own[:, 2]].tolist():
        plane[y, start:stop] = values[index]
