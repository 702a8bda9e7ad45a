"""NIfTI-1 and NIfTI-2: one file, gzipped or not, or a header beside its pixels.

Results are gzipped, and written plane by plane on the source's grid. Those of other scans are NIfTI too.
"""

import gzip
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.axes import Layout, fit_axes
from saf_cli.io.images.calibration import (
    Calibration,
    calibration_from_affine,
    length_symbol,
    positive,
    ratio,
    stated_sizes,
)
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import array_frames, cached, converted, one_at_a_time
from saf_cli.io.images.raster import SOFTWARE, Raster
from saf_cli.io.images.source import Source, Storage
from saf_cli.io.registry import data_file, header_file, open_unzipped
from saf_cli.picture import Box

# By the low and the high bits of xyzt_units. Like the field's programs, saf takes a missing unit as millimetres.
_LENGTHS, _TIMES = {1: "m", 3: "µm"}, {8: "s", 16: "ms", 24: "µs"}
_MOST_DEFLATION = 1032
_TEMPLATE_SPACES = (3, 4, 5)  # codes of the sform: Talairach, MNI and any other
_CIFTI_INTENTS = range(3000, 3100)

_LEVEL = 1
_SCANNER_SPACE = 1
_BAND_PIXELS = 2**20
_RGB = np.dtype([("R", "u1"), ("G", "u1"), ("B", "u1")])
# All that is copied. The other fields hold free text, and so perhaps a patient's name.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "toffset", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)

LPS_TO_RAS = np.diag([-1, -1, 1, 1])


@dataclass(frozen=True)
class _NiftiStorage(Storage):
    header: Any


def open_nifti(path: Path, axes: str | None, resources: ExitStack, view: View) -> Source:
    """The axes are in nibabel's order: X, Y and Z, then time, then channels."""
    data, header = _read_header(path)
    stream = resources.enter_context(open_unzipped(data))
    proxy: Any = ArrayProxy(stream, header, mmap=False)
    shape, stored, is_zipped = proxy.shape, proxy.dtype, isinstance(stream, gzip.GzipFile)
    if len(shape) < 2 or min(shape) < 0:
        raise damaged(f"its size is given as {shape}")
    needed = proxy.offset + math.prod(shape) * stored.itemsize
    require_bytes(needed, data.stat().st_size, _MOST_DEFLATION if is_zipped else 1)
    letters = fit_axes(axes, shape) if axes else "XYZTCCC"[: len(shape)]
    samples = len(stored.names or ())  # of RGB and RGBA
    is_scaled = not samples and (proxy.slope, proxy.inter) != (1, 0) and stored.kind != "c"
    dtype = np.dtype(np.uint8) if samples else np.result_type(stored, np.float32) if is_scaled else stored

    @one_at_a_time
    def read(key: Box) -> np.ndarray:
        if not samples:
            return np.array(proxy[key], dtype)
        block = proxy._get_unscaled(key[:-1])
        return np.stack([block[name] for name in stored.names], axis=-1)

    layout = Layout(letters + "C", (*shape, samples)) if samples else Layout(letters, shape)
    encoding = Encoding("rgb", 3 if samples == 4 else None) if samples == layout.length("C") else Encoding()
    frames = array_frames(layout, dtype, read, encoding, _calibration(header, Layout(letters, shape)))
    if is_zipped:
        frames = [cached(frame, resources) for frame in frames]
    if is_scaled and view != "auto":  # it lies over another image, and so holds ids
        frames = [converted(frame, lambda values: _whole_ids(values, header["scl_slope"])) for frame in frames]
    source = Source(path, frames, "nifti", storage=_NiftiStorage(Layout(letters, shape), header))
    source.calibrated = source.rescaled = bool(is_scaled)
    step, unit = positive(header["pixdim"][4]), _TIMES.get(int(header["xyzt_units"]) & 0o70)
    source.time_step = (float(f"{step:.7g}"), unit) if step and unit else None
    return source


def _whole_ids(values: np.ndarray, slope: float) -> np.ndarray:
    """Ids that are stored with a slope, as nibabel makes it of floats, are off by up to half of that."""
    whole = np.rint(values)
    return np.where(np.abs(values - whole) < min(0.75 * abs(slope), 0.25), whole, values)


def _read_header(path: Path) -> tuple[Path, Any]:
    """The file that holds the pixels, and its header."""
    data = data_file(path)
    with open_unzipped(header_file(data) or data) as stream:
        head = stream.read(nibabel.Nifti2Header.sizeof_hdr)
    kind = nibabel.Nifti2Header if head[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Header
    header = kind(head[: kind.sizeof_hdr], check=False)  # without its extensions, which may hold the patient's data
    if header["magic"].item().startswith(b"n+"):  # the pixels cannot begin within the header
        header["vox_offset"] = max(header["vox_offset"], kind.single_vox_offset)
    header.check_fix()
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        raise SafError("it is CIFTI, which holds surfaces and no grid; give a NIfTI volume")
    if header["magic"].item().startswith(b"ni") and not header_file(data):
        raise SafError("its header and its pixels are two files; put both, as NAME.hdr and NAME.img, in one folder")
    return data, header


def _calibration(header: Any, layout: Layout) -> Calibration:
    affine, unit = header.get_best_affine(), _LENGTHS.get(int(header["xyzt_units"]) & 7, "mm")
    places = {letter: layout.axes.index(letter) for letter in "XYZ" if letter in layout.axes[:3]}
    if not np.isfinite(affine).all() or len(places) < 2:
        return Calibration()
    columns = [*places.values(), *(column for column in range(4) if column not in places.values())]
    placed = calibration_from_affine("NIfTI", affine[:, columns], unit, "".join(places))
    has_place = bool(header["sform_code"] or header["qform_code"])
    placed = replace(placed, in_scanner=has_place, only_scales=not has_place)
    # The sform is a second statement of the voxel's size, beside pixdim.
    voxel = stated_sizes("NIfTI", {axis: (header["pixdim"][place + 1], unit) for axis, place in places.items()})
    own, mapped = voxel.pixel_size(layout.spatial_axes), placed.pixel_size(layout.spatial_axes)
    if not (own and mapped):
        return placed
    sides, steps = np.array([[found.sizes[axis] for axis in layout.spatial_axes] for found in (voxel, placed)])
    if header["qform_code"] and header["sform_code"] in _TEMPLATE_SPACES and not np.allclose(sides, steps, rtol=1e-5):
        note = "its sizes are those in the scanner, and its positions those in the template that its sform leads to"
        return replace(placed, sizes=voxel.sizes, in_template=True, note=note)
    # A sheared volume may give the distance between its planes.
    if np.allclose(sides, steps, rtol=0.01) or np.isclose(abs(np.linalg.det(affine)), sides.prod(), rtol=0.01, atol=0):
        return placed
    return replace(
        placed,
        warning=f"its sform gives voxels of {mapped.flag}, which count, but its pixdim says {own.flag}; "
        "if that is right, give it as --pixel-size",
    )


def save_nifti(path: Path, raster: Raster) -> None:
    storage = raster.source.storage
    assert isinstance(storage, _NiftiStorage)
    layout = raster.layout_like(storage.layout)
    is_rgb = raster.colour and raster.dtype == np.uint8 and "C" not in layout.axes
    if not is_rgb and layout.length("C") != raster.channels:  # NIfTI's channels are its fifth axis
        padding = max(4 - len(layout.axes), 0)
        layout = Layout(layout.axes + "T" * padding + "C", (*layout.shape, *[1] * padding, raster.channels))
    shape, outer = layout.shape, layout.shape[2:]
    if is_rgb:
        layout = Layout(layout.axes + "C", (*shape, 3))
    # An output has no axis for the channels or frames that it lacks.
    while len(shape) > 3 and shape[-1] == 1 and shape != storage.layout.shape[: len(shape)]:
        shape = shape[:-1]
    header = _new_header(raster, storage, shape, _RGB if is_rgb else raster.dtype)
    rows, width = max(_BAND_PIXELS // shape[0], 1), slice(0, shape[0])
    samples = (slice(0, 3),) if is_rgb else ()
    # No name and no time in the gzip header, so that the same labels give the same bytes.
    with path.open("wb") as file, gzip.GzipFile("", "wb", _LEVEL, file, mtime=0) as stream:
        header.write_to(stream)
        for cell in np.ndindex(outer[::-1]):  # the first axis is the fastest
            for top in range(0, shape[1], rows):
                key = (width, slice(top, min(top + rows, shape[1])), *(slice(i, i + 1) for i in cell[::-1]), *samples)
                stream.write(raster.block(layout, key).swapaxes(0, 1).tobytes())


def _new_header(raster: Raster, storage: _NiftiStorage, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    header = type(storage.header)()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    for name in _GEOMETRY:
        header[name] = storage.header[name]
    header["descrip"] = SOFTWARE.encode()
    if raster.holds_ids and not raster.graded:
        header.set_intent("label")
    if affine := raster.source.frames[0].calibration.affine:
        _follow_pixel_size(header, np.linalg.norm(np.array(affine)[:, :3], axis=0), storage.layout.axes)
    return header


def _follow_pixel_size(header: Any, steps: np.ndarray, letters: str) -> None:
    """`steps` are along X, Y and Z, and differ from the header's only under --pixel-size."""
    own = np.linalg.norm(header.get_best_affine()[:3, :3], axis=0)
    for place, letter in enumerate(letters[:3]):
        if letter in "XYZ" and own[place] and not np.isclose(step := steps["XYZ".index(letter)], own[place], atol=0):
            header["pixdim"][place + 1] = step
            for row in ("srow_x", "srow_y", "srow_z"):
                header[row][place] *= step / own[place]


def place_in_scanner(source: Source, name: str, affine: np.ndarray, unit: str) -> None:
    """Put a volume of the format `name` in a scanner, so that its results are NIfTI files in the same place.

    `affine` is 4 × 4, and takes the indices (x, y, z, 1) of a voxel's centre to RAS, in this `unit`.
    """
    shape, symbol = source.frames[0].shape, length_symbol(unit)
    if len(shape) != 3 or not symbol or not np.isfinite(affine).all() or not np.linalg.det(affine):
        return
    affine = np.diag([*[ratio(symbol, "mm")] * 3, 1]) @ affine
    calibration = replace(calibration_from_affine(name, affine, "mm"), in_scanner=True)
    source.frames = [replace(frame, calibration=calibration) for frame in source.frames]
    source.container, source.storage = "nifti", scanner_storage(affine, shape, len(source.frames))


def scanner_storage(affine: np.ndarray, shape: tuple[int, ...], frames: int) -> Storage:
    """For the results of a scan in another format. `affine` is 4 × 4, and leads to RAS in millimetres."""
    header = nibabel.Nifti1Header()
    header.set_xyzt_units("mm")
    header.set_sform(affine, _SCANNER_SPACE)
    # A quaternion cannot hold a shear.
    steps = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    header.set_qform(affine, _SCANNER_SPACE if np.allclose(steps.T @ steps, np.eye(3), atol=1e-3) else 0)
    return _NiftiStorage(Layout("XYZT", (*shape[::-1], frames)) if frames > 1 else Layout("XYZ", shape[::-1]), header)
