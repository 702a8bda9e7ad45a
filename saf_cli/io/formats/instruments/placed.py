"""Volumes whose header places them in a scanner. Their results are NIfTI files in the same place."""

from dataclasses import replace

import nibabel
import numpy as np

from saf_cli.io.images.axes import Layout
from saf_cli.io.images.source import Source
from saf_cli.io.sizes.calibration import calibration_from_affine

LPS_TO_RAS = np.diag([-1, -1, 1, 1])
_SCANNER_SPACE = 1


def place(source: Source, name: str, affine: np.ndarray) -> None:
    """`affine` is 4 × 4, and takes the indices (x, y, z, 1) of a voxel's centre to RAS, in millimetres."""
    shape = source.frames[0].shape
    if len(shape) != 3 or not np.isfinite(affine).all() or not np.linalg.det(affine):
        return
    calibration = replace(calibration_from_affine(name, affine, "mm"), in_scanner=True)
    source.frames = [replace(frame, calibration=calibration) for frame in source.frames]
    steps = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    header = nibabel.Nifti1Header()
    header.set_xyzt_units("mm")
    header.set_sform(affine, _SCANNER_SPACE)
    # A quaternion cannot hold a shear.
    header.set_qform(affine, _SCANNER_SPACE if np.allclose(steps.T @ steps, np.eye(3), atol=1e-3) else 0)
    count = len(source.frames)
    source.layout = Layout("XYZT", (*shape[::-1], count)) if count > 1 else Layout("XYZ", shape[::-1])
    source.container, source.nifti_header = "nifti", header
