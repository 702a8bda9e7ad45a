"""How large the pixels of a DICOM plane are and where it lies, as each kind of device states it."""

from typing import Any, NamedTuple

import numpy as np

from saf_cli.io.sizes.calibration import positive

AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_CENTIMETRES = 3  # the code in an ultrasound region


class Header(NamedTuple):
    """That of one frame of a file."""

    dataset: Any
    frame: int

    def find(self, sequence: str, keyword: str) -> Any:
        """An enhanced file keeps its values in a `sequence` of a group, for each frame or for all."""
        groups = [*self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.frame : self.frame + 1]]
        groups += self.dataset.get("SharedFunctionalGroupsSequence", [])
        holders = [*(item for group in groups for item in group.get(sequence, [])), self.dataset]
        holders += self.dataset.get("DetectorInformationSequence", [])[:1] * ("SliceVector" in self.dataset)
        return next((value for holder in holders if (value := holder.get(keyword)) not in (None, "")), None)

    def numbers(self, sequence: str, keyword: str, count: int) -> tuple[float, ...] | None:
        values = np.ravel(np.array(self.find(sequence, keyword) or (), float))
        return tuple(values.tolist()) if len(values) == count and np.isfinite(values).all() else None


class Spacing(NamedTuple):
    """The `sizes` between rows and between columns, in millimetres, with the `source` and `note` of a Calibration."""

    sizes: tuple[float, ...] | None
    source: str = "DICOM"
    note: str | None = None


def pixel_spacing(header: Header) -> Spacing:
    stated, at_detector = (
        sizes if (sizes := header.numbers(sequence, keyword, 2)) and min(sizes) > 0 else None
        for sequence, keyword in (
            ("PixelMeasuresSequence", "PixelSpacing"),
            ("FramePixelDataPropertiesSequence", "ImagerPixelSpacing"),
        )
    )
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


def orientation(header: Header) -> tuple[float, ...] | None:
    return header.numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)


def position(header: Header) -> tuple[float, ...] | None:
    """A dose grid and a SPECT volume state only the first frame's, and how far behind it each other lies."""
    dataset, first = header.dataset, header.numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    count = int(dataset.get("NumberOfFrames") or 1)
    if offsets := header.numbers("", "GridFrameOffsetVector", count):
        depth = offsets[header.frame] - offsets[0]
    elif (slices := header.numbers("", "SliceVector", count)) and (step := dataset.get("SpacingBetweenSlices")):
        depth = (slices[header.frame] - 1) * float(step)
    else:
        return first
    normal = np.cross(*np.reshape(orientation(header) or AXIAL, (2, 3)))
    return tuple(np.add(first or (0, 0, 0), depth * normal).tolist())
