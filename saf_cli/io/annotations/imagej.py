"""ImageJ's regions of interest (ROIs): one in a .roi file, or a set of them in a .zip."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from roifile import ROI_COLOR_NONE, ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from saf_cli.errors import SafError
from saf_cli.io.annotations import DrawnClass, Shape, Shapes, as_text, drawn_class, without_serial_number

_AUTOMATIC_NAME = re.compile(r"(?:(\d{4,})-)?\d{4,}-\d{4,}(?:-\d{1,3})*")  # the slice, and the centre's y and x
_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE, ROI_TYPE.ANGLE)
_CAPTIONS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_MOST_BYTES = 2**28  # of a set, unpacked
_ARC_STEPS = 256  # in a quarter of a circle


class _Marks(NamedTuple):
    """All that may tell a shape's class."""

    group: str
    name: str
    counter: str
    colour: tuple[int, ...] | None


def read_rois(path: Path) -> Shapes:
    shapes, marks = [], []
    for roi in _rois(path):
        automatic = _AUTOMATIC_NAME.fullmatch(roi.name)
        name = "" if automatic else without_serial_number(as_text(roi.name))
        page = roi.position or (int(automatic[1] or 0) if automatic else 0)
        colour = next((tuple(argb[1:]) for argb in (roi.stroke_color, roi.fill_color) if argb != ROI_COLOR_NONE), None)
        for geometry, counter, own_page in _parts(roi):
            place = (0, 0, own_page) if own_page else (roi.z_position, roi.t_position, page)
            z, t, at = (number - 1 if number > 0 else None for number in place)
            shapes.append(Shape(geometry, None, z, t, at))
            marks.append(_Marks(str(roi.group or ""), name, counter, colour))
    classes = _classes(marks)
    return Shapes([shape._replace(class_=own) for shape, own in zip(shapes, classes, strict=True)], in_pixels=True)


def _rois(path: Path) -> Iterator[ImagejRoi]:
    if path.suffix.lower() == ".roi":
        yield ImagejRoi.frombytes(path.read_bytes())
        return
    with zipfile.ZipFile(path) as archive:
        members = {member: PurePosixPath(member.filename) for member in archive.infolist()}
        # macOS adds a hidden file beside each.
        members = {one: name for one, name in members.items() if name.suffix == ".roi" and name.name[0] != "."}
        if not members:
            raise SafError("it holds no ROIs of ImageJ; unpack it, and give the file that has the shapes")
        if sum(member.file_size for member in members) > _MOST_BYTES:
            raise SafError("its ROIs are too large to read; save them as a label image")
        for member, name in members.items():
            roi = ImagejRoi.frombytes(archive.read(member))
            if not (roi.name and name.stem.isdigit()):
                roi.name = name.stem  # as in the ROI Manager
            yield roi


def _classes(marks: list[_Marks]) -> list[DrawnClass | None]:
    """By the first of the groups, names, counters of points and colours that tells any two apart."""
    groups, names, counters = ([own[field] for own in marks] for field in range(3))
    colours = ["#" + bytes(own.colour).hex() if own.colour else "" for own in marks]
    telling = [column for column in (groups, names, counters, colours) if len(set(column) - {""}) > 1]
    telling += [column for column in (names, groups) if any(column)]
    if not telling:
        return [None] * len(marks)
    # A group has the name of its ROIs, if they all have the same and no others have that.
    are_named = len(set(zip(groups, names, strict=True))) == len(set(groups)) == len(set(names))
    columns = [groups, names] if are_named and telling[0] in (groups, names) else telling[:1]
    return [drawn_class(*map(str, texts), colour=own.colour) for own, *texts in zip(marks, *columns, strict=True)]


def _parts(roi: ImagejRoi) -> Iterator[tuple[Any, str, int]]:
    """Its geometry; or each of its points, with its counter and its page, which is 0 if it has none."""
    if roi.roitype == ROI_TYPE.POINT:
        points = shapely.points(np.add(roi.coordinates(), 0.5))
        if roi.counters is None or roi.counter_positions is None:
            yield shapely.multipoints(points), "", 0
        else:
            counters = (f"counter {counter}" for counter in roi.counters)
            yield from zip(points, counters, roi.counter_positions.tolist(), strict=True)
    elif roi.subtype not in _CAPTIONS:
        yield _line(roi) if roi.roitype in _LINES else _area(roi), "", 0


def _line(roi: ImagejRoi) -> Any:
    # Unlike those of areas, the coordinates of lines and points are whole at a pixel's centre.
    points = _vertices(roi, closed=False) + 0.5
    line, width = shapely.linestrings([*points, points[-1]]), roi.float_stroke_width or roi.stroke_width
    if width <= 1:
        return line
    # It ends square, half a pixel beyond its last point.
    return line.buffer(width / 2 - 0.5, cap_style="flat").buffer(0.5, join_style="mitre") or line.buffer(width / 2)


def _area(roi: ImagejRoi) -> Any:
    if roi.composite:
        try:
            outer, *others = roi.coordinates(multi=True)
        except NotImplementedError as error:
            raise SafError(
                f"the ROI {roi.name!r} has curves that saf cannot follow; use Edit > Selection > Create Mask"
            ) from error
        # Each outline flips between inside and outside, as a hole does.
        return shapely.Polygon(outer, [ring for ring in others if len(ring) > 2])
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        points = _vertices(roi, closed=True)
        return shapely.Polygon(points if len(points) > 2 else None)
    corner, size = np.array([roi.left, roi.top]), np.array([roi.right - roi.left, roi.bottom - roi.top])
    # An oval is a rectangle whose corners are rounded all the way.
    radii = (size if roi.roitype == ROI_TYPE.OVAL else np.minimum(size, roi.rounded_rect_arc_size)) / 2
    angles = np.linspace(0, np.pi / 2, _ARC_STEPS if radii.any() else 1)
    arc = size / 2 - radii + radii * np.column_stack([np.cos(angles), np.sin(angles)])
    half = np.vstack([arc, arc[::-1] * (-1, 1)])
    return shapely.Polygon(corner + size / 2 + np.vstack([half, -half]))


def _vertices(roi: ImagejRoi, closed: bool) -> np.ndarray:
    """Of a spline the file has only the knots."""
    points = np.array(roi.coordinates(), float)
    if not (roi.options & ROI_OPTIONS.SPLINE_FIT and len(points) > 2):
        return points
    from scipy.interpolate import CubicSpline

    knots = np.vstack([points, points[: int(closed)]])
    steps = np.sqrt(np.linalg.norm(np.diff(knots, axis=0), axis=1)).clip(min=1e-3)
    times = np.r_[0, np.cumsum(steps)]
    spline = CubicSpline(times, knots, bc_type="periodic" if closed else "natural")
    return spline(np.linspace(0, times[-1], 32 * len(knots)))
