"""One plane of a DICOM file: what its header says, and its pixels in rescaled units."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.encaps import get_frame

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.images.colour import Encoding
from saf_cli.io.images.limits import check_frame_count
from saf_cli.io.sizes.calibration import positive
from saf_cli.picture import Picture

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
}


@dataclass(frozen=True)
class Plane:
    """`position` and `orientation` are in the patient's LPS space. `spacing` is between rows, then columns, and
    `thickness` to the next slice, in millimetres. `stored` is the least and the greatest value that can be stored."""

    path: Path
    index: int
    shape: tuple[int, int]
    colour: bool
    stored: tuple[int, int] | None
    slope: float
    intercept: float
    calibrated: bool
    series: str
    number: int | None
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    spacing: tuple[float, ...] | None
    thickness: float | None


def read_planes(path: Path, *, indices: bool = False) -> list[Plane]:
    """The headers of a file's planes; none for a report, a plan or the like. With `indices`, no palette applies."""
    dataset = _read(path)
    if not any(keyword in dataset for keyword in _PIXEL_KEYWORDS):
        if "Rows" in dataset or "Image Storage" in uid.UID(dataset.get("SOPClassUID", "")).name:
            raise damaged("it ends before the pixels")
        return []
    count = int(dataset.get("NumberOfFrames") or 1)
    if count > 1 and "TotalPixelMatrixColumns" in dataset:
        raise SafError("its frames are the tiles of a whole slide; convert it to a tiled TIFF or OME-Zarr")
    check_frame_count(count)
    return [_plane(path, dataset, index, indices) for index in range(count)]


def _read(path: Path) -> Any:
    dataset = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    return dataset


def _plane(path: Path, dataset: Any, index: int, indices: bool) -> Plane:
    # An enhanced file keeps these in groups, for each frame or for all.
    groups = [*dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]]
    groups += dataset.get("SharedFunctionalGroupsSequence", [])

    def find(sequence: str, keyword: str) -> Any:
        holders = [*(item for group in groups for item in group.get(sequence, [])), dataset]
        return next((value for holder in holders if (value := holder.get(keyword)) not in (None, "")), None)

    def numbers(sequence: str, keyword: str, count: int) -> tuple[float, ...] | None:
        values = np.ravel(np.array(find(sequence, keyword) or (), float))
        return tuple(values.tolist()) if len(values) == count and np.isfinite(values).all() else None

    measures, rescaling = "PixelMeasuresSequence", "PixelValueTransformationSequence"
    has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR" and not indices
    if dataset.get("SamplesPerPixel", 1) not in (1, 3):
        raise SafError("its pixels have neither one sample nor three; convert it to NIfTI or TIFF")
    spacing = numbers(measures, "PixelSpacing", 2) or numbers(measures, "ImagerPixelSpacing", 2)
    return Plane(
        path,
        index,
        (int(dataset.Rows), int(dataset.Columns)),
        colour=has_palette or dataset.get("SamplesPerPixel") == 3,
        stored=_stored_range(dataset, has_palette),
        slope=float(find(rescaling, "RescaleSlope") or dataset.get("DoseGridScaling") or 1),
        intercept=float(find(rescaling, "RescaleIntercept") or 0),
        calibrated=_is_calibrated(dataset, str(find(rescaling, "RescaleType"))),
        series=str(dataset.get("SeriesInstanceUID", "")),
        number=None if dataset.get("InstanceNumber") in (None, "") else int(dataset.InstanceNumber),
        position=numbers("PlanePositionSequence", "ImagePositionPatient", 3),
        orientation=numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6),
        spacing=spacing if spacing and min(spacing) > 0 else None,
        thickness=positive(find(measures, "SpacingBetweenSlices")) or positive(find(measures, "SliceThickness")),
    )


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


def rescaled_type(planes: list[Plane]) -> np.dtype:
    """The narrowest type that holds every value that these planes can have."""
    if not all(plane.stored and plane.slope.is_integer() and plane.intercept.is_integer() for plane in planes):
        return np.dtype(np.float32)
    ends = [end * int(plane.slope) + int(plane.intercept) for plane in planes for end in plane.stored or ()]
    kinds = [np.iinfo(name) for name in ("uint8", "uint16", "int16", "uint32", "int32")]
    return next((kind.dtype for kind in kinds if kind.min <= min(ends) and max(ends) <= kind.max), np.dtype(float))


def decode_plane(plane: Plane, dtype: np.dtype) -> Picture:
    """The plane's pixels. Padding, such as the corners outside a CT's circle, is excluded."""
    dataset = _read(plane.path)
    stored = _stored_values(plane, dataset)
    if plane.colour:
        values = stored if stored.ndim == 3 else pixels.apply_color_lut(stored, dataset)[..., :3]
        return Picture(values.astype(dtype))
    values = pixels.apply_modality_lut(stored, dataset) if "ModalityLUTSequence" in dataset else stored
    picture = Encoding().decode((values * plane.slope + plane.intercept).astype(dtype)[..., None])
    if not isinstance(first := dataset.get("PixelPaddingValue"), int):
        return picture
    # Writers often give a signed value the unsigned type.
    low, high = np.sort(np.array([first, dataset.get("PixelPaddingRangeLimit", first)]).astype(stored.dtype))
    return Picture(picture.values, picture.mask & ((stored < low) | (stored > high)))


def _stored_values(plane: Plane, dataset: Any) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in _CODECS:
        if syntax.is_compressed and not pixels.get_decoder(syntax).is_available:
            raise NotImplementedError(syntax.name)
        count = int(dataset.get("NumberOfFrames") or 1)
        # From its path, only the one frame of a file is read.
        from_path = count > 1 and dataset.preamble and not syntax.is_deflated
        return pixels.pixel_array(plane.path if from_path else dataset, index=plane.index)
    import imagecodecs

    data = get_frame(dataset.PixelData, plane.index, number_of_frames=int(dataset.get("NumberOfFrames") or 1))
    if b"\xff\xd9" not in data[-10:]:  # the decoders would invent the rest
        raise damaged("it ends within the pixels")
    values = getattr(imagecodecs, _CODECS[syntax])(data)
    if values.shape[:2] != plane.shape:
        raise damaged("its pixels are not of the size that its header gives")
    if not dataset.get("PixelRepresentation"):
        return values
    unused = 8 * values.itemsize - dataset.BitsStored
    return (values << unused).view(f"i{values.itemsize}") >> unused
