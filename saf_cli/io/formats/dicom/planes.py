"""One plane of a DICOM file: what its header says, and its pixels in rescaled units."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.encaps import get_frame

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats.dicom import places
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
    **dict.fromkeys((uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL), "jpeg2k_decode"),
}
# Pillow, which pydicom takes for these, has no colour of more than 8 bits.
_COLOUR_CODECS = dict.fromkeys((uid.JPEG2000, uid.JPEG2000Lossless), "jpeg2k_decode")


@dataclass(frozen=True)
class Plane:
    """`position` and `orientation` are in the patient's LPS space. `thickness` is the distance to the next slice, in
    millimetres. `stored` is the least and the greatest value that can be stored."""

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
    time: int
    position: tuple[float, ...] | None
    orientation: tuple[float, ...] | None
    spacing: places.Spacing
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
    if "MOSAIC" in (dataset.get("ImageType") or ()):
        raise SafError("it is a mosaic, with a volume's slices side by side; convert it to NIfTI, as with dcm2niix")
    check_frame_count(count)
    return [_plane(path, dataset, index, indices) for index in range(count)]


def _read(path: Path) -> Any:
    dataset = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    return dataset


def _plane(path: Path, dataset: Any, index: int, indices: bool) -> Plane:
    header = places.Header(dataset, index)
    find = header.find
    measures, rescaling = "PixelMeasuresSequence", "PixelValueTransformationSequence"
    has_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR" and not indices
    if dataset.get("SamplesPerPixel", 1) not in (1, 3):
        raise SafError("its pixels have neither one sample nor three; convert it to NIfTI or TIFF")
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
        time=int(find("FrameContentSequence", "TemporalPositionIndex") or 0),
        position=places.position(header),
        orientation=places.orientation(header),
        spacing=places.pixel_spacing(header),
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
        count = int(dataset.get("NumberOfFrames") or 1)
        # From its path, only the one frame of a file is read.
        from_path = count > 1 and dataset.preamble and not syntax.is_deflated
        return pixels.pixel_array(plane.path if from_path else dataset, index=plane.index)
    import imagecodecs

    data = get_frame(dataset.PixelData, plane.index, number_of_frames=int(dataset.get("NumberOfFrames") or 1))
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
