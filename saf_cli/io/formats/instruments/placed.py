"""Volumes whose header places them in a scanner. Their results are NIfTI files in the same place."""

from dataclasses import replace

import numpy as np

from saf_cli.io.formats.nifti.writer import scanner_header
from saf_cli.io.images.axes import Layout
from saf_cli.io.images.source import Source
from saf_cli.io.sizes.calibration import calibration_from_affine
from saf_cli.io.sizes.units import length_symbol, ratio

LPS_TO_RAS = np.diag([-1, -1, 1, 1])


def place(source: Source, name: str, affine: np.ndarray, unit: str) -> None:
    """`affine` is 4 × 4, and takes the indices (x, y, z, 1) of a voxel's centre to RAS, in this `unit`."""
    shape, symbol = source.frames[0].shape, length_symbol(unit)
    if len(shape) != 3 or not symbol or not np.isfinite(affine).all() or not np.linalg.det(affine):
        return
    affine = np.diag([*[ratio(symbol, "mm")] * 3, 1]) @ affine
    calibration = replace(calibration_from_affine(name, affine, "mm"), in_scanner=True)
    source.frames = [replace(frame, calibration=calibration) for frame in source.frames]
    count = len(source.frames)
    source.layout = Layout("XYZT", (*shape[::-1], count)) if count > 1 else Layout("XYZ", shape[::-1])
    source.container, source.nifti_header = "nifti", scanner_header(affine)
