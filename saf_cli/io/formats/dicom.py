"""DICOM, through pydicom: each plane's size and place, its pixels in rescaled units, and the volumes that planes form.

Of their headers, only the geometry is passed on.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.encaps import get_frame

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged, decoding, naming
from saf_cli.io.formats.nifti import LPS_TO_RAS, scanner_storage
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.calibration import Calibration, calibration_from_affine, positive
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import apply_axes, cached, chunked, stack
from saf_cli.io.images.source import Frame, Source, check_frame_count
from saf_cli.io.listing import evenly_spaced, in_numeric_order, require_alike
from saf_cli.messages import Remarks
from saf_cli.picture import Box, Picture

_AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_CENTIMETRES = 3  # the code in an ultrasound region

_DEFERRED_BYTES = 4096
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_PHYSICAL_TYPES = ("HU", "HU_MOD", "BQML", "MGML", "Z_EFF", "ED", "EDW")
# pydicom would need further plug-ins for these, and imagecodecs is there already.
_CODECS = {
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGExtended12Bit: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    **dict.fromkeys((uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL), "jpeg2k_decode"),
}
# Pillow, which pydicom takes for these, has no colour of more than 8 bits.
_COLOUR_CODECS = dict.fromkeys((uid.JPEG2000, uid.JPEG2000Lossless), "jpeg2k_decode")

_STEP_TOLERANCE = 0.2  # positions are often rounded to a tenth of a millimetre


class _FrameTags(NamedTuple):
    """The header of one frame of a file."""

    dataset: Any
    frame: int

    def find(self, sequence: str, keyword: str) -> Any:
        """An enhanced file keeps its values in a `sequence` of a group, for each frame or for all."""
        groups = [*self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.frame : self.frame + 1]]
        groups += self.dataset.get("SharedFunctionalGroupsSequence", [])
        holders = [*(item for group in groups for item in group.get(sequence, [])), self.dataset]
        if "SliceVector" in self.dataset:
            holders += self.dataset.get("DetectorInformationSequence", [])[:1]
        return next((value for holder in holders if (value := holder.get(keyword)) not in (None, "")), None)

    def numbers(self, sequence: str, keyword: str, count: int) -> tuple[float, ...] | None:
        values = np.ravel(np.array(self.find(sequence, keyword) or (), float))
        return tuple(values.tolist()) if len(values) == count and np.isfinite(values).all() else None

    def sizes(self, sequence: str, keyword: str) -> tuple[float, ...] | None:
        pair = self.numbers(sequence, keyword, 2)
        return pair if pair and min(pair) > 0 else None


class Spacing(NamedTuple):
    """The `sizes` between rows and between columns, in millimetres, with the `source` and `note` of a Calibration."""

    sizes: tuple[float, ...] | None
    source: str = "DICOM"
    note: str | None = None


def _pixel_spacing(header: _FrameTags) -> Spacing:
    stated = header.sizes("PixelMeasuresSequence", "PixelSpacing")
    at_detector = header.sizes("FramePixelDataPropertiesSequence", "ImagerPixelSpacing")
    # A radiograph that repeats the detector's spacing has not been corrected.
    if stated and (stated != at_detector or header.dataset.get("PixelSpacingCalibrationType")):
        return Spacing(stated)
    if not at_detector:
        return _ultrasound_spacing(header.dataset)
    if factor := positive(header.dataset.get("EstimatedRadiographicMagnificationFactor")):
        return Spacing(tuple(size / factor for size in at_detector), "DICOM detector and magnification")
    note = "its sizes are those at the detector, where the body appears enlarged; for true ones, give --pixel-size"
    return Spacing(at_detector, "DICOM detector", note)


def _ultrasound_spacing(dataset: Any) -> Spacing:
    """Regions whose units are not lengths show a spectrum or a curve."""
    sizes = {
        tuple(10 * abs(region.get(f"PhysicalDelta{axis}") or 0) for axis in "YX")
        for region in dataset.get("SequenceOfUltrasoundRegions", [])
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    }
    if len(sizes) > 1:
        note = "its regions differ in scale, so sizes are in pixels; give --mask and --pixel-size for one of them"
        return Spacing(None, note=note)
    return Spacing(next((pair for pair in sizes if all(map(positive, pair))), None), "DICOM ultrasound region")


def _position(header: _FrameTags, normal: np.ndarray) -> tuple[float, ...] | None:
    """A dose grid and a SPECT volume state only the first frame's, and how far behind it each other lies."""
    dataset, first = header.dataset, header.numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    count = _frame_count(dataset)
    if offsets := header.numbers("", "GridFrameOffsetVector", count):
        depth = offsets[header.frame] - offsets[0]
    elif (slices := header.numbers("", "SliceVector", count)) and (step := dataset.get("SpacingBetweenSlices")):
        depth = (slices[header.frame] - 1) * float(step)
    else:
        return first
    return tuple(np.add(first or (0, 0, 0), depth * normal).tolist())


def _frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


class Plane:
    """What is kept of the header of one frame. With `indices`, no palette applies.

    `position` and `orientation` are in the patient's LPS space. `thickness` is the distance to the next slice, in
    millimetres. `stored` is the least and the greatest value that can be stored.
    """

    def __init__(self, path: Path, header: _FrameTags, indices: bool) -> None:
        dataset, find = header.dataset, header.find
        measures, rescaling = "PixelMeasuresSequence", "PixelValueTransformationSequence"
        has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR" and not indices
        if dataset.get("SamplesPerPixel", 1) not in (1, 3):
            raise SafError("its pixels have neither one sample nor three; convert it to NIfTI or TIFF")
        self.path, self.index = path, header.frame
        self.shape = int(dataset.Rows), int(dataset.Columns)
        self.colour = has_palette or dataset.get("SamplesPerPixel") == 3
        self.stored = _stored_range(dataset, has_palette)
        self.slope = float(find(rescaling, "RescaleSlope") or dataset.get("DoseGridScaling") or 1)
        self.intercept = float(find(rescaling, "RescaleIntercept") or 0)
        self.calibrated = _is_calibrated(dataset, str(find(rescaling, "RescaleType")))
        self.series = str(dataset.get("SeriesInstanceUID", ""))
        self.number = None if dataset.get("InstanceNumber") in (None, "") else int(dataset.InstanceNumber)
        self.time = int(find("FrameContentSequence", "TemporalPositionIndex") or 0)
        self.orientation = header.numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6) or _AXIAL
        self.normal = np.cross(self.orientation[:3], self.orientation[3:])
        self.position = _position(header, self.normal)
        self.spacing = _pixel_spacing(header)
        self.thickness = positive(find(measures, "SpacingBetweenSlices")) or positive(find(measures, "SliceThickness"))


def _read_planes(path: Path, *, indices: bool = False) -> list[Plane]:
    """The headers of a file's planes; none for a report, a plan or the like. With `indices`, no palette applies."""
    dataset = _read(path)
    if not any(keyword in dataset for keyword in _PIXEL_KEYWORDS):
        if "Rows" in dataset or "Image Storage" in uid.UID(dataset.get("SOPClassUID", "")).name:
            raise damaged("it ends before the pixels")
        return []
    count = _frame_count(dataset)
    if count > 1 and "TotalPixelMatrixColumns" in dataset:
        raise SafError("its frames are the tiles of a whole slide; convert it to a tiled TIFF or OME-Zarr")
    if "MOSAIC" in (dataset.get("ImageType") or ()):
        raise SafError("it is a mosaic, with a volume's slices side by side; convert it to NIfTI, as with dcm2niix")
    check_frame_count(count)
    return [Plane(path, _FrameTags(dataset, index), indices) for index in range(count)]


def _read(path: Path) -> Any:
    dataset = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    return dataset


def _is_calibrated(dataset: Any, rescale_type: str) -> bool:
    """CT and PET are. A scout view is a radiograph, and a picture in colour shows no measured values."""
    is_grey = str(dataset.get("PhotometricInterpretation")).startswith("MONOCHROME")
    is_physical = dataset.get("Modality") in ("CT", "PT") or rescale_type.upper() in _PHYSICAL_TYPES
    return is_physical and is_grey and "LOCALIZER" not in str(dataset.get("ImageType"))


def _stored_range(dataset: Any, has_palette: bool) -> tuple[int, int] | None:
    if "PixelData" not in dataset:
        return None
    if has_palette or "ModalityLUTSequence" in dataset:
        return 0, 2 ** (dataset.RedPaletteColorLookupTableDescriptor[2] if has_palette else 16) - 1
    bits = int(dataset.get("BitsStored") or dataset.BitsAllocated)
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dataset.get("PixelRepresentation") else (0, 2**bits - 1)


def _rescaled_type(planes: list[Plane]) -> np.dtype:
    """The narrowest type that holds every value that these planes can have."""
    if not all(plane.stored and plane.slope.is_integer() and plane.intercept.is_integer() for plane in planes):
        return np.dtype(np.float32)
    ends = [end * int(plane.slope) + int(plane.intercept) for plane in planes for end in plane.stored or ()]
    kinds = [np.iinfo(name) for name in ("uint8", "uint16", "int16", "uint32", "int32")]
    return next((kind.dtype for kind in kinds if kind.min <= min(ends) and max(ends) <= kind.max), np.dtype(float))


def _decode_plane(plane: Plane, dtype: np.dtype) -> Picture:
    """The plane's pixels. Padding, such as the corners outside a CT's circle, is excluded."""
    dataset = _read(plane.path)
    stored = _stored_values(plane, dataset)
    if plane.colour:
        values = stored if stored.ndim == 3 else pixels.apply_color_lut(stored, dataset)[..., :3]
        return Picture(values.astype(dtype))
    values = pixels.apply_modality_lut(stored, dataset) if "ModalityLUTSequence" in dataset else stored
    picture = Encoding().decode((values * plane.slope + plane.intercept).astype(dtype)[..., None])
    prefix = next(keyword for keyword in _PIXEL_KEYWORDS if keyword in dataset).removesuffix("Data")
    if not isinstance(first := dataset.get(f"{prefix}PaddingValue"), int | float) or math.isnan(first):
        return picture
    last = first if (limit := dataset.get(f"{prefix}PaddingRangeLimit")) is None else limit
    # Writers often give a signed value the unsigned type.
    low, high = np.sort(np.array([first, last]).astype(stored.dtype))
    return Picture(picture.values, picture.mask & ((stored < low) | (stored > high)))


def _stored_values(plane: Plane, dataset: Any) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    is_colour = dataset.get("SamplesPerPixel") == 3
    if not (codec := _CODECS.get(syntax) or (is_colour and _COLOUR_CODECS.get(syntax))):
        if syntax.is_compressed and not pixels.get_decoder(syntax).is_available:
            raise NotImplementedError(syntax.name)
        count = _frame_count(dataset)
        # From its path, only the one frame of a file is read.
        from_path = count > 1 and dataset.preamble and not syntax.is_deflated
        return pixels.pixel_array(plane.path if from_path else dataset, index=plane.index)
    import imagecodecs

    data = get_frame(dataset.PixelData, plane.index, number_of_frames=_frame_count(dataset))
    if b"\xff\xd9" not in data[-10:]:  # the decoders would invent the rest
        raise damaged("it ends within the pixels")
    values = getattr(imagecodecs, codec)(data)
    if is_colour and values.shape == (3, *plane.shape) != (*plane.shape, 3):
        values = np.moveaxis(values, 0, -1)
    if values.shape[:2] != plane.shape:
        raise damaged("its pixels are not of the size that its header gives")
    # Only the decoder of lossy JPEG converts these colours itself.
    if str(dataset.get("PhotometricInterpretation")).startswith("YBR_FULL") and syntax != uid.JPEGExtended12Bit:
        return Encoding("ycbcr", peak=2**dataset.BitsStored - 1).decode(values).values
    if not dataset.get("PixelRepresentation"):
        return values
    unused = 8 * values.itemsize - dataset.BitsStored
    return (values << unused).view(f"i{values.itemsize}") >> unused


def open_dicom(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """Several frames are a volume if their positions are evenly spaced, and a series of volumes if these repeat."""
    planes = _read_planes(path, indices=view == "stored")
    if not planes:
        raise SafError("this DICOM file holds no image, but a report, a plan or the like; give an image")
    spatial, remarks = axes and axes.removesuffix("C"), Remarks()
    if spatial in (None, "ZYX", "TZYX") and all(plane.position for plane in planes) and len(_places(planes)) > 1:
        if volumes := _volumes_among(planes):
            return _volumes(path, volumes, resources)
        remarks.warn("its frames form no even grid, so each is measured by itself; for a volume, resample it as NIfTI")
    dtype = _rescaled_type(planes)
    frames = [cached(_frame(plane, dtype, path), resources) for plane in planes]
    frames = [replace(frame, calibration=_calibration([plane])) for frame, plane in zip(frames, planes, strict=True)]
    return _with_units(Source(path, apply_axes(frames, axes), remarks=Remarks() if axes else remarks), planes)


def open_series(folder: Path, paths: Sequence[Path], resources: ExitStack) -> Source:
    planes, remarks = [], Remarks()
    for path in paths:
        with naming(path.name), decoding():
            own = _read_planes(path)
            if len(own) > 1:
                raise SafError("it holds more than one slice; leave out --stack")
        planes += own
        if not own:
            remarks.note(f"{path.name} holds no image, and is passed over")
    if not planes:
        raise SafError("its DICOM files hold no images; check the folder")
    paths, series = [plane.path for plane in planes], list(dict.fromkeys(plane.series for plane in planes))
    require_alike(paths, [f"series {series.index(plane.series) + 1} of {len(series)}" for plane in planes], "is in")
    sizes = [describe_shape(plane.shape) + (" in colour" if plane.colour else "") for plane in planes]
    require_alike(paths, sizes, "is")
    require_alike(paths, ["a position" if plane.position else "no position" for plane in planes], "has")
    if len(planes) > 1 and planes[0].position:
        planes = _by_position(planes)
    elif len(planes) > 1 and all(plane.number is not None for plane in planes):
        planes = [planes[i] for i in evenly_spaced(paths, [plane.number or 0 for plane in planes], "instance number")]
    elif len(planes) > 1:
        planes = [planes[paths.index(path)] for path in in_numeric_order(paths)]
    return replace(_volumes(folder, [planes], resources), remarks=remarks)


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
        "the orientation": [plane.orientation for plane in planes],
        "the pixel spacing": [plane.spacing.sizes or (1.0, 1.0) for plane in planes],
    }.items():
        # Values that differ only by rounding count as the first one.
        rounded = (values[0] if np.allclose(value, values[0], atol=1e-3) else value for value in values)
        require_alike(paths, [f"{noun} {', '.join(f'{n:g}' for n in value)}" for value in rounded], "has")
    places = [float(np.dot(plane.position or (), planes[0].normal)) for plane in planes]
    return [planes[index] for index in evenly_spaced(paths, places, "position", _STEP_TOLERANCE)]


def _affine(planes: list[Plane]) -> np.ndarray:
    """From column, row and slice to RAS. A tilted gantry shears it."""
    first, last = planes[0], planes[-1]
    along_row, along_column = np.reshape(first.orientation, (2, 3))
    between_rows, between_columns = first.spacing.sizes or (1.0, 1.0)
    step = first.normal * (first.thickness or 1.0)
    if len(planes) > 1 and first.position and last.position:
        step = np.subtract(last.position, first.position) / (len(planes) - 1)
    affine = np.eye(4)
    columns = (along_row * between_columns, along_column * between_rows, step, first.position or (0, 0, 0))
    affine[:3] = np.column_stack(columns)
    return LPS_TO_RAS @ affine


def _calibration(planes: list[Plane]) -> Calibration:
    first = planes[0]
    sizes, source, note = first.spacing
    is_volume = len(planes) > 1
    if not (is_volume or (sizes and first.position)):
        return Calibration(dict(zip("YX", sizes or (), strict=False)), "mm", source, note=note)
    known = ("XY" if sizes else "") + ("Z" if is_volume and (first.position or first.thickness) else "")
    placed = calibration_from_affine(source, _affine(planes), "mm", known)
    return replace(placed, in_scanner=bool(first.position), note=note)


def _volumes(path: Path, volumes: list[list[Plane]], resources: ExitStack) -> Source:
    """The planes of each volume lie at the same positions."""
    planes = [plane for volume in volumes for plane in volume]
    shape, dtype, affine = planes[0].shape, _rescaled_type(planes), _affine(volumes[0])
    frames = []
    for volume in volumes:
        slices = [_frame(plane, dtype, path) for plane in volume]
        slices = chunked(slices, shape, slices[0].channels * dtype.itemsize * math.prod(shape), resources)
        frames.append(replace(stack(slices) if len(slices) > 1 else slices[0], calibration=_calibration(volume)))
    storage = scanner_storage(affine, (len(volumes[0]), *shape), len(volumes))
    return _with_units(Source(path, frames, "nifti", storage=storage), planes)


def _with_units(source: Source, planes: list[Plane]) -> Source:
    source.calibrated = all(plane.calibrated for plane in planes)
    source.rescaled = any((plane.slope, plane.intercept) != (1, 0) for plane in planes)
    return source


def _frame(plane: Plane, dtype: np.dtype, input_path: Path) -> Frame:
    def decode(box: Box) -> Picture:
        with nullcontext() if plane.path == input_path else naming(plane.path.name), decoding():
            return _decode_plane(plane, dtype).crop(box)

    peak = int(np.iinfo(dtype).max) if dtype.kind == "u" else None
    return Frame(plane.shape, 3 if plane.colour else 1, dtype, plane.colour, decode, peak, piecewise=True)
