"""From DICOM planes to frames and volumes. Of their headers, only the geometry is passed on."""

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding, naming
from saf_cli.io.formats.dicom.planes import Plane, decode_plane, read_planes, rescaled_type
from saf_cli.io.images.axes import Layout, describe_shape
from saf_cli.io.images.colour import View
from saf_cli.io.images.frames import apply_axes, cached, chunked, stack
from saf_cli.io.images.slice_order import evenly_spaced, in_numeric_order, require_alike
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.sizes.calibration import Calibration, calibration_from_affine
from saf_cli.picture import Box, Picture

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_STEP_TOLERANCE = 0.2  # positions are often rounded to a tenth of a millimetre
_SCANNER_SPACE = 1


def open_dicom(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    """Several frames are a volume if each has its own, evenly spaced position."""
    planes = read_planes(path, indices=view == "stored")
    if not planes:
        raise SafError("this DICOM file holds no image, but a report, a plan or the like; give an image")
    if len(planes) > 1 and not axes and all(plane.position for plane in planes):
        with suppress(SafError):
            return _volume(path, _by_position(planes), resources)
    dtype = rescaled_type(planes)
    frames = [cached(_frame(plane, dtype, path), resources) for plane in planes]
    if spacing := planes[0].spacing:
        calibration = calibration_from_affine("DICOM", _affine(planes[:1]), "mm", "XY")
        calibration = calibration if planes[0].position else Calibration(dict(zip("YX", spacing, strict=True)), "mm")
        frames = [replace(frame, calibration=calibration) for frame in frames]
    return _with_units(Source(path, apply_axes(frames, axes)), planes)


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
    return replace(_volume(folder, planes, resources), notes=notes)


def _by_position(planes: list[Plane]) -> list[Plane]:
    """In ascending order along the normal of the slices."""
    paths = [plane.path for plane in planes]
    for noun, values in {
        "the orientation": [plane.orientation or _AXIAL for plane in planes],
        "the pixel spacing": [plane.spacing or (1.0, 1.0) for plane in planes],
    }.items():
        # Values that differ only by rounding count as the first one.
        rounded = (values[0] if np.allclose(value, values[0], atol=1e-3) else value for value in values)
        require_alike(paths, [f"{noun} {', '.join(f'{n:g}' for n in value)}" for value in rounded], "has")
    normal = np.cross(*np.reshape(planes[0].orientation or _AXIAL, (2, 3)))
    places = [float(np.dot(plane.position or (), normal)) for plane in planes]
    return [planes[index] for index in evenly_spaced(paths, places, "position", _STEP_TOLERANCE)]


def _affine(planes: list[Plane]) -> np.ndarray:
    """From column, row and slice to RAS. A tilted gantry shears it."""
    first, last = planes[0], planes[-1]
    along_row, along_column = np.reshape(first.orientation or _AXIAL, (2, 3))
    between_rows, between_columns = first.spacing or (1.0, 1.0)
    step = np.cross(along_row, along_column) * (first.thickness or 1.0)
    if len(planes) > 1 and first.position and last.position:
        step = np.subtract(last.position, first.position) / (len(planes) - 1)
    affine = np.eye(4)
    columns = (along_row * between_columns, along_column * between_rows, step, first.position or (0, 0, 0))
    affine[:3] = np.column_stack(columns)
    return _LPS_TO_RAS @ affine


def _volume(path: Path, planes: list[Plane], resources: ExitStack) -> Source:
    first, dtype, affine = planes[0], rescaled_type(planes), _affine(planes)
    frames = [_frame(plane, dtype, path) for plane in planes]
    size = frames[0].channels * dtype.itemsize * first.shape[0] * first.shape[1]
    frames = [chunked(frame, frame.shape, size, resources) for frame in frames]
    known = "XY" * bool(first.spacing) + "Z" * bool(first.position or first.thickness)
    calibration = calibration_from_affine("DICOM", affine, "mm", known)
    steps = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    header = nibabel.Nifti1Header()
    header.set_xyzt_units("mm")
    header.set_sform(affine, _SCANNER_SPACE)
    # A quaternion cannot hold a shear.
    header.set_qform(affine, _SCANNER_SPACE if np.allclose(steps.T @ steps, np.eye(3), atol=1e-3) else 0)
    volume = replace(stack(frames) if len(frames) > 1 else frames[0], calibration=calibration)
    layout = Layout("XYZ", (*first.shape[::-1], len(planes)))
    return _with_units(Source(path, [volume], "nifti", layout=layout, nifti_header=header), planes)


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
