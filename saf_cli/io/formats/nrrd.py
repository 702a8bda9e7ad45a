"""NRRD, through pynrrd. The header's lists begin with the fastest axis."""

import bz2
import gzip
import io
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from saf_cli.files.guard import damaged, decoded_line
from saf_cli.io.formats.arrays import Array, Read, read_once, unpacked
from saf_cli.io.formats.nifti import place_in_scanner
from saf_cli.io.images.axes import FEW_CHANNELS
from saf_cli.io.images.calibration import length_symbol, ratio, time_symbol
from saf_cli.io.images.scratch import RawArray
from saf_cli.io.images.source import Source
from saf_cli.io.sidecars import detached_pixels

_UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "gz": gzip.open, "bzip2": bz2.open, "bz2": bz2.open}
_TEXTS = ("ascii", "text", "txt")
# The signs that take each anatomical space to RAS.
_SPACES = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
_LETTERS = {"rgb-color": "S", "rgba-color": "S", "time": "T"}  # by an axis' kind


def open_nrrd(path: Path, axes: str | None, resources: ExitStack) -> Source:
    with path.open("rb") as file:
        # From bytes pynrrd would drop all but ASCII, and µm would become m.
        header = nrrd.read_header(map(decoded_line, file))
        end = file.tell()
    if missing := [name for name in ("type", "sizes", "encoding") if name not in header]:
        raise damaged(f"its header lacks the field {missing[0]}")
    shape, dtype = tuple(map(int, header["sizes"][::-1])), _dtype(header)
    data = detached_pixels(path)
    read = _pixels(header, data or path, 0 if data else end, shape, dtype, resources)
    steps, letters = dict(enumerate(_steps(header)[::-1])), _letters(header)
    is_whole = header["encoding"].lower() != "raw"
    array = Array("NRRD", letters[::-1], shape, dtype, read, steps, is_whole=is_whole, from_microscope=False)
    source = array.source(path, axes, resources)
    signs = _SPACES.get(header.get("space", "").lower())
    if signs and not axes and "Z" in letters and "space directions" in header:
        directions, origin, unit = _grid(header)
        affine = np.eye(4)
        affine[:3] = np.diag(signs) @ np.column_stack([*(directions[letters.index(axis)] for axis in "XYZ"), origin])
        place_in_scanner(source, "NRRD", affine, unit)
    return source


def _dtype(header: Any) -> np.dtype:
    """pynrrd tells the type only of values that it has read, so it is given one zero."""
    single = {name: header[name] for name in ("type", "endian") if name in header}
    single |= {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
    if header["encoding"].lower() in _TEXTS:
        single.setdefault("endian", "little")
    return nrrd.read_data(single, io.BytesIO(bytes(8))).dtype


def _pixels(header: Any, path: Path, start: int, shape: tuple[int, ...], dtype: np.dtype, resources: ExitStack) -> Read:
    """pynrrd would read raw values whole, and unpack the others without a bound."""
    encoding = header["encoding"].lower()
    lines, skipped = (header.get(f"{what} skip", header.get(f"{what}skip", 0)) for what in ("line", "byte"))
    file = resources.enter_context(path.open("rb"))
    file.seek(start)
    for _ in zip(range(lines), file, strict=False):
        pass
    start = file.tell()
    if encoding == "raw":
        at_end = max(path.stat().st_size - math.prod(shape) * dtype.itemsize, start)
        return RawArray(path, at_end if skipped == -1 else start + skipped, shape, dtype).read
    if encoding not in (*_UNPACKERS, *_TEXTS) or skipped < 0:
        raise NotImplementedError(f"NRRD in {encoding}" + (" with a byte skip of -1" if skipped < 0 else ""))

    def load() -> np.ndarray:
        file.seek(start)
        if encoding in _TEXTS:
            return np.array(file.read()[skipped:].replace(b",", b" ").split()).astype(dtype)
        with _UNPACKERS[encoding](file) as stream:
            stream.seek(skipped)
            return unpacked(stream, shape, dtype)

    return read_once(load, shape, dtype, resources)


def _has_step(header: Any) -> list[bool]:
    steps = header.get("space directions", header.get("spacings", [math.nan] * len(header["sizes"])))
    return [bool(np.isfinite(step).all()) for step in steps]


def _steps(header: Any) -> list[tuple[float, str]]:
    """For each axis; NaN where it has none."""
    if "space directions" in header:
        directions, _, unit = _grid(header)
        return [(size, unit) for size in np.linalg.norm(directions, axis=1)]
    sizes = header.get("spacings", [math.nan] * len(header["sizes"]))
    return list(zip(sizes, _units(header), strict=True))


def _units(header: Any) -> list[str]:
    """For each axis. Like the field's programs, saf takes millimetres if the header names no unit but that of time."""
    of_space = iter(header.get("space units", ()))
    units = header.get("units") or [next(of_space, "") if has else "" for has in _has_step(header)]
    return units if any(unit and not time_symbol(unit) for unit in units) else [unit or "mm" for unit in units]


def _grid(header: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """The step along each axis and the origin, in one unit; and that unit. NaN stands for an unknown length.

    `space units` belong to the coordinates of the space, and `units` to the axes of the array.
    """
    directions = np.array(header["space directions"])[:, :3]
    origin = header.get("space origin", np.zeros(3))[: directions.shape[1]]
    by_coordinate = any(header.get("space units", ()))
    units = header["space units"][:3] if by_coordinate else _units(header)
    unit = units[0 if by_coordinate else _has_step(header).index(True)]
    factors = np.array([ratio(own, length_symbol(unit)) if own else math.nan for own in map(length_symbol, units)])
    if by_coordinate:
        return directions * factors, origin * factors, unit
    return directions * factors[:, None], origin, unit


def _letters(header: Any) -> str:
    """The first three spatial axes are X, Y and Z. Other axes are channels before these, and frames after."""
    lengths = header["sizes"]
    kinds = [kind.lower() for kind in header.get("kinds", ["none"] * len(lengths))]
    has_step = _has_step(header)
    if "space directions" in header or (sum(has_step) >= 2 and "kinds" not in header):
        is_spatial = has_step
    else:
        is_spatial = [kind in ("domain", "space", "none", "???") for kind in kinds]
        is_spatial[0] &= "kinds" in header or len(lengths) < 3 or lengths[0] > FEW_CHANNELS
    letters, spatial = "", iter("XYZ")
    for kind, is_space in zip(kinds, is_spatial, strict=True):
        is_channel = "X" not in letters or kind.endswith(("vector", "color"))
        letters += next(spatial, "T") if is_space else _LETTERS.get(kind, "C" if is_channel else "T")
    return letters
