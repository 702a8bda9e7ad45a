"""Writing gzipped NIfTI plane by plane, on the source's grid."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from saf_cli.io.images.axes import Layout
from saf_cli.io.images.raster import SOFTWARE, Raster

_LEVEL = 1
_SCANNER_SPACE = 1
_BAND_PIXELS = 2**20
_RGB = np.dtype([("R", "u1"), ("G", "u1"), ("B", "u1")])
# All that is copied. The other fields hold free text, and so perhaps a patient's name.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "toffset", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def save_nifti(path: Path, raster: Raster) -> None:
    assert raster.source.layout
    layout = raster.layout_like(raster.source.layout)
    is_rgb = raster.colour and raster.dtype == np.uint8 and "C" not in layout.axes
    if is_rgb:
        shape, layout = layout.shape, Layout(layout.axes + "C", (*layout.shape, 3))
    else:
        layout = _with_channel_axis(layout, raster.channels)
        shape = layout.shape
    # An output has no axis for the channels or frames that it lacks.
    while len(shape) > 3 and shape[-1] == 1 and shape != raster.source.layout.shape[: len(shape)]:
        shape = shape[:-1]
    header = _header(raster, shape, _RGB if is_rgb else raster.dtype)
    rows, width = max(_BAND_PIXELS // shape[0], 1), slice(0, shape[0])
    samples = (slice(0, 3),) if is_rgb else ()
    outer = layout.shape[2 : len(layout.shape) - is_rgb]
    # No name and no time in the gzip header, so that the same labels give the same bytes.
    with path.open("wb") as file, gzip.GzipFile("", "wb", _LEVEL, file, mtime=0) as stream:
        header.write_to(stream)
        for cell in np.ndindex(outer[::-1]):  # the first axis is the fastest
            for top in range(0, shape[1], rows):
                key = (width, slice(top, min(top + rows, shape[1])), *(slice(i, i + 1) for i in cell[::-1]), *samples)
                stream.write(raster.block(layout, key).swapaxes(0, 1).tobytes())


def scanner_header(affine: np.ndarray) -> Any:
    """For the results of a scan in another format. `affine` is 4 × 4, and leads to RAS in millimetres."""
    header = nibabel.Nifti1Header()
    header.set_xyzt_units("mm")
    header.set_sform(affine, _SCANNER_SPACE)
    # A quaternion cannot hold a shear.
    steps = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    header.set_qform(affine, _SCANNER_SPACE if np.allclose(steps.T @ steps, np.eye(3), atol=1e-3) else 0)
    return header


def _with_channel_axis(layout: Layout, channels: int) -> Layout:
    """NIfTI's channels are its fifth axis."""
    if layout.length("C") == channels:
        return layout
    padding = max(4 - len(layout.axes), 0)
    return Layout(layout.axes + "T" * padding + "C", (*layout.shape, *[1] * padding, channels))


def _header(raster: Raster, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    source = raster.source
    header = type(source.nifti_header)()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    for name in _GEOMETRY:
        header[name] = source.nifti_header[name]
    header["descrip"] = SOFTWARE.encode()
    if raster.holds_ids and not raster.graded:
        header.set_intent("label")
    if source.layout and (affine := source.frames[0].calibration.affine):
        _follow_pixel_size(header, np.linalg.norm(np.array(affine)[:, :3], axis=0), source.layout.axes)
    return header


def _follow_pixel_size(header: Any, steps: np.ndarray, letters: str) -> None:
    """`steps` are along X, Y and Z, and differ from the header's only under --pixel-size."""
    own = np.linalg.norm(header.get_best_affine()[:3, :3], axis=0)
    for place, letter in enumerate(letters[:3]):
        if letter in "XYZ" and own[place] and not np.isclose(step := steps["XYZ".index(letter)], own[place], atol=0):
            header["pixdim"][place + 1] = step
            for row in ("srow_x", "srow_y", "srow_z"):
                header[row][place] *= step / own[place]
