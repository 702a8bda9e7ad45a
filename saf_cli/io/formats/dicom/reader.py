"""From DICOM planes to frames and volumes. Of their headers, only the geometry is passed on."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.formats.dicom.places import AXIAL
from saf_cli.io.formats.dicom.planes import Plane, decode_plane, read_planes, rescaled_type
from saf_cli.io.formats.nifti.writer import scanner_header
from saf_cli.io.images.axes import Layout, describe_shape
from saf_cli.io.images.colour import View
from saf_cli.io.images.frames import apply_axes, cached, chunked, stack
from saf_cli.io.images.slice_order import evenly_spaced, in_numeric_order, require_alike
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.sizes.calibration import Calibration, calibration_from_affine
from saf_cli.picture import Box, Picture

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_STEP_TOLERANCE = 0.2  # positions are often rounded to a tenth of a millimetre


def open_dicom(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    """Several frames are a volume if their positions are evenly spaced, and a series of volumes if these repeat."""
    planes = read_planes(path, indices=view == "stored")
    if not planes:
        raise SafError("this DICOM file holds no image, but a report, a plan or the like; give an image")
    spatial, warnings = axes and axes.removesuffix("C"), []
    if spatial in (None, "ZYX", "TZYX") and all(plane.position for plane in planes) and len(_places(planes)) > 1:
        if volumes := _volumes_among(planes):
            return _volumes(path, volumes, resources)
        warnings.append(
            "its frames form no even grid, so each is measured by itself; for a volume, resample it as NIfTI"
        )
    dtype = rescaled_type(planes)
    frames = [cached(_frame(plane, dtype, path), resources) for plane in planes]
    frames = [replace(frame, calibration=_calibration([plane])) for frame, plane in zip(frames, planes, strict=True)]
    return _with_units(Source(path, apply_axes(frames, axes), warnings=[] if axes else warnings), planes)


def open_series(folder: Path, paths: Sequence[Path], resources: ExitStack) -> Source:
    planes, notes = [], []
    for path in paths:
        with naming(path.name), decoding():
            own = read_planes(path)
            if len(own) > 1:
                raise SafError("it holds more than one slice; leave out --stack")
        planes += own
        notes += [f"{path.name} holds no image, and is passed over"] * (not own)
    if not planes:
        raise SafError("its DICOM files hold no images; check the folder")
    paths, series = [plane.path for plane in planes], list(dict.fromkeys(plane.series for plane in planes))
    require_alike(paths, [f"series {series.index(plane.series) + 1} of {len(series)}" for plane in planes], "is in")
    require_alike(paths, [describe_shape(plane.shape) + " in colour" * plane.colour for plane in planes], "is")
    require_alike(paths, ["a position" if plane.position else "no position" for plane in planes], "has")
    if len(planes) > 1 and planes[0].position:
        planes = _by_position(planes)
    elif len(planes) > 1 and all(plane.number is not None for plane in planes):
        planes = [planes[i] for i in evenly_spaced(paths, [plane.number or 0 for plane in planes], "instance number")]
    elif len(planes) > 1:
        planes = [planes[paths.index(path)] for path in in_numeric_order(paths)]
    return replace(_volumes(folder, [planes], resources), notes=notes)


def _places(planes: list[Plane]) -> list[list[Plane]]:
    """The planes at each position, in the order of time."""
    places: dict[tuple[float, ...], list[Plane]] = {}
    for plane in sorted(planes, key=lambda plane: plane.time):
        places.setdefault(tuple(round(value, 2) for value in plane.position or ()), []).append(plane)
    return list(places.values())


def _volumes_among(planes: list[Plane]) -> list[list[Plane]]:
    """Empty unless each position has as many planes as the others, and all lie on one even grid."""
    places = _places(planes)
    if len(set(map(len, places))) > 1:
        return []
    try:
        return [_by_position(list(volume)) for volume in zip(*places, strict=True)]
    except SafError:
        return []


def _by_position(planes: list[Plane]) -> list[Plane]:
    """In ascending order along the normal of the slices."""
    paths = [plane.path for plane in planes]
    for noun, values in {
        "the orientation": [plane.orientation or AXIAL for plane in planes],
        "the pixel spacing": [plane.spacing.sizes or (1.0, 1.0) for plane in planes],
    }.items():
        # Values that differ only by rounding count as the first one.
        rounded = (values[0] if np.allclose(value, values[0], atol=1e-3) else value for value in values)
        require_alike(paths, [f"{noun} {', '.join(f'{n:g}' for n in value)}" for value in rounded], "has")
    normal = np.cross(*np.reshape(planes[0].orientation or AXIAL, (2, 3)))
    places = [float(np.dot(plane.position or (), normal)) for plane in planes]
    return [planes[index] for index in evenly_spaced(paths, places, "position", _STEP_TOLERANCE)]


def _affine(planes: list[Plane]) -> np.ndarray:
    """From column, row and slice to RAS. A tilted gantry shears it."""
    first, last = planes[0], planes[-1]
    along_row, along_column = np.reshape(first.orientation or AXIAL, (2, 3))
    between_rows, between_columns = first.spacing.sizes or (1.0, 1.0)
    step = np.cross(along_row, along_column) * (first.thickness or 1.0)
    if len(planes) > 1 and first.position and last.position:
        step = np.subtract(last.position, first.position) / (len(planes) - 1)
    affine = np.eye(4)
    columns = (along_row * between_columns, along_column * between_rows, step, first.position or (0, 0, 0))
    affine[:3] = np.column_stack(columns)
    return _LPS_TO_RAS @ affine


def _calibration(planes: list[Plane]) -> Calibration:
    first = planes[0]
    sizes, source, note = first.spacing
    is_volume = len(planes) > 1
    if not (is_volume or (sizes and first.position)):
        return Calibration(dict(zip("YX", sizes or (), strict=False)), "mm", source, note=note)
    known = "XY" * bool(sizes) + "Z" * bool(is_volume and (first.position or first.thickness))
    placed = calibration_from_affine(source, _affine(planes), "mm", known)
    return replace(placed, in_scanner=bool(first.position), note=note)


def _volumes(path: Path, volumes: list[list[Plane]], resources: ExitStack) -> Source:
    """The planes of each volume lie at the same positions."""
    planes = [plane for volume in volumes for plane in volume]
    shape, dtype, affine = planes[0].shape, rescaled_type(planes), _affine(volumes[0])
    frames = []
    for volume in volumes:
        slices = [_frame(plane, dtype, path) for plane in volume]
        slices = [chunked(one, shape, one.channels * dtype.itemsize * math.prod(shape), resources) for one in slices]
        frames.append(replace(stack(slices) if len(slices) > 1 else slices[0], calibration=_calibration(volume)))
    times = (len(volumes),) if len(volumes) > 1 else ()
    layout = Layout("XYZ" + "T" * len(times), (*shape[::-1], len(volumes[0]), *times))
    return _with_units(Source(path, frames, "nifti", layout=layout, nifti_header=scanner_header(affine)), planes)


def _with_units(source: Source, planes: list[Plane]) -> Source:
    source.calibrated = all(plane.calibrated for plane in planes)
    source.rescaled = any((plane.slope, plane.intercept) != (1, 0) for plane in planes)
    return source


def _frame(plane: Plane, dtype: np.dtype, input_path: Path) -> Frame:
    def decode(box: Box) -> Picture:
        with nullcontext() if plane.path == input_path else naming(plane.path.name), decoding():
            return decode_plane(plane, dtype).crop(box)

    peak = int(np.iinfo(dtype).max) if dtype.kind == "u" else None
    return Frame(plane.shape, 3 if plane.colour else 1, dtype, plane.colour, decode, peak, piecewise=True)
