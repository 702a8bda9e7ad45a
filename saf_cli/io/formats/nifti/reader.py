"""Reading NIfTI-1 and NIfTI-2: one file, gzipped or not, or a header beside its pixels."""

import gzip
import math
import threading
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.axes import Layout, fit_axes
from saf_cli.io.images.colour import Encoding
from saf_cli.io.images.frames import array_frames, cached
from saf_cli.io.images.source import Source
from saf_cli.io.registry import data_file, header_file, read_head
from saf_cli.io.sizes.calibration import Calibration, calibration_from_affine, positive, stated_sizes
from saf_cli.picture import Box

# By the low and the high bits of xyzt_units. Like the field's programs, saf takes a missing unit as millimetres.
_LENGTHS, _TIMES = {1: "m", 3: "µm"}, {8: "s", 16: "ms", 24: "µs"}
_MOST_DEFLATION = 1032
_TEMPLATE_SPACES = (3, 4, 5)  # codes of the sform: Talairach, MNI and any other
_CIFTI_INTENTS = range(3000, 3100)


def open_nifti(path: Path, axes: str | None, resources: ExitStack) -> Source:
    """The axes are in nibabel's order: X, Y and Z, then time, then channels."""
    data, header = _header(path)
    stream = resources.enter_context(_stream(data))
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
    lock = threading.Lock()

    def read(key: Box) -> np.ndarray:
        with lock:
            if not samples:
                return np.array(proxy[key], dtype)
            block = proxy._get_unscaled(key[:-1])
        return np.stack([block[name] for name in stored.names], axis=-1)

    layout = Layout(letters + "C", (*shape, samples)) if samples else Layout(letters, shape)
    encoding = Encoding("rgb", 3 if samples == 4 else None) if samples == layout.length("C") else Encoding()
    frames = array_frames(layout, dtype, read, encoding, _calibration(header, Layout(letters, shape)))
    source = Source(path, [cached(frame, resources) for frame in frames] if is_zipped else frames, "nifti")
    source.layout, source.nifti_header = Layout(letters, shape), header
    source.calibrated = source.rescaled = bool(is_scaled)
    step, unit = positive(header["pixdim"][4]), _TIMES.get(int(header["xyzt_units"]) & 0o70)
    source.time_step = (float(f"{step:.7g}"), unit) if step and unit else None
    return source


def _stream(path: Path) -> Any:
    is_zipped = read_head(path, 3) == b"\x1f\x8b\x08"
    return gzip.open(path) if is_zipped else path.open("rb")


def _header(path: Path) -> tuple[Path, Any]:
    """The file that holds the pixels, and its header."""
    data = data_file(path)
    with _stream(header_file(data) or data) as stream:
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
    placed = replace(placed, in_scanner=bool(header["sform_code"] or header["qform_code"]))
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
